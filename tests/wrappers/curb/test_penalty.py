"""The rolling counts against a recount that follows the method's wording, anew each step."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import jensenshannon

from curb_envs import bertrand_v0, cournot_v0
from curb_wrappers import CURB, ActionCriterion, OffPath, Recorded, RewardPercentile, StepCriterion

DISTANCES = {
    "tv": lambda p, q: np.abs(p - q).sum() / 2,
    "js": lambda p, q: np.nan_to_num(jensenshannon(p, q)) ** 2,
    "js_normalized": lambda p, q: np.nan_to_num(jensenshannon(p, q, base=2)) ** 2,
}


def median_split(steps, i, side):
    played = [step["actions"][i] for step in steps if i in step["actions"]]
    median = np.median(played) if played else 0
    sign = 1 if side == "high" else -1
    return [sign * (step["actions"].get(i, median) - median) > 0 for step in steps]


def recount(steps, j, sides, classify=median_split, distance="tv", filtered=True):
    largest = 0.0
    for i in set(range(len(sides))) - {j}:
        answers = {True: [], False: []}
        labels = classify(steps, i, sides[i])
        for (before, after), label in zip(itertools.pairwise(steps), labels, strict=False):
            if (
                before["episode"] == after["episode"]
                and i in before["actions"]
                and j in after["actions"]
            ):
                answers[bool(label)].append(after["actions"][j])
        defect, cooperate = answers[True], answers[False]
        if defect and cooperate:
            shift = sum(defect) * len(cooperate) - sum(cooperate) * len(defect)
            if not filtered or (shift > 0 if sides[j] == "high" else shift < 0):
                p, q = (np.bincount(side, minlength=20) / len(side) for side in (defect, cooperate))
                largest = max(largest, DISTANCES[distance](p, q))
    return largest


def compare(env, play, window, sides, resets=(), **how):
    """Returns the largest TV seen."""
    env.reset(seed=0)
    steps, episode, period, largest = [], 0, 0, 0.0
    for t, joint in enumerate(play):
        if t in resets or not env.agents:
            env.reset()
            episode, period = episode + 1, 0
        live = {i: agent for i, agent in enumerate(env.possible_agents) if agent in env.agents}
        actions = {agent: joint[i] + env.action_space(agent).start for i, agent in live.items()}
        _, rewards, _, _, infos = env.step(actions)
        raw = [rewards[agent] + infos[agent]["penalty"] for agent in live.values()]
        played = {i: joint[i] for i in live}
        steps.append({"actions": played, "episode": episode, "period": period, "rewards": raw})
        steps[-1]["history"], period = steps[:], period + 1
        for j, agent in live.items():
            expected = recount(steps[-window:], j, sides, **how)
            assert infos[agent]["tv"] == pytest.approx(expected, abs=1e-12)
            largest = max(largest, expected)
    return largest


@st.composite
def plays(draw, counts):
    """Random play, cycles and long constant stretches, one after another."""
    joint = st.tuples(*(st.integers(0, count - 1) for count in counts))
    stretches = st.tuples(st.lists(joint, min_size=1, max_size=6), st.integers(1, 8))
    return [
        a
        for cycle, times in draw(st.lists(stretches, min_size=2, max_size=6))
        for a in cycle * times
    ]


@given(st.data(), st.integers(2, 12), st.sampled_from(list(DISTANCES)), st.booleans())
def test_any_play_matches_the_recount(foreign, data, window, distance, filtered):
    counts = data.draw(st.lists(st.integers(2, 6), min_size=2, max_size=4))
    sides = [data.draw(st.sampled_from(["low", "high"])) for _ in counts]
    starts = [data.draw(st.integers(-3, 3)) for _ in counts]
    leaves = data.draw(st.sampled_from([{}, {}, {"player_0": 9}]))
    game = foreign(np.zeros((*counts, len(counts))), starts, leaves)
    env = CURB(
        game, 1, window, None, aggressive=sides, divergence=distance, direction_filter=filtered
    )
    resets = data.draw(st.sets(st.integers(0, 60), max_size=4))
    compare(
        env, data.draw(plays(counts)), window, sides, resets, distance=distance, filtered=filtered
    )


def random_play(n_firms, steps=250):
    return np.random.default_rng(n_firms).integers(15, size=(steps, n_firms)).tolist()


@pytest.mark.parametrize(("module", "side"), [(bertrand_v0, "low"), (cournot_v0, "high")])
@pytest.mark.parametrize("n_firms", [2, 3])
def test_markets_know_their_aggressive_side(module, side, n_firms):
    env = CURB(module.parallel_env(n_firms=n_firms), window=50)
    assert compare(env, random_play(n_firms), 50, [side] * n_firms) > 0


def off_path(steps, i, side):
    return [step["actions"][i] != [(3, 4), (5, 6)][step["period"] % 2][i] for step in steps]


def top_advantage(steps, i, side):
    def advantage(step):
        return round(step["rewards"][i] - step["rewards"][1 - i], 12)

    return [
        advantage(step)
        >= np.quantile(list(map(advantage, step["history"])), 0.75, method="inverted_cdf")
        for step in steps
    ]


def below_nash(steps, i, side):
    market = bertrand_v0.parallel_env(grid=np.linspace(1, 2, 15)).market
    best = np.moveaxis(market.profits[..., i], i, 0).max(axis=1)
    return [best[step["actions"][i]] <= market.nash.profits[i] for step in steps]


class OwnMedian(ActionCriterion):
    def defections(self, firm, counts):
        actions = np.arange(len(counts))
        return actions > np.median(np.repeat(actions, counts))


class Undercuts(StepCriterion):
    def defected(self, firm, actions, rewards):
        return actions[firm] < actions[1 - firm]


def undercuts(steps, i, side):
    return [step["actions"][i] < step["actions"][1 - i] for step in steps]


@pytest.mark.parametrize(
    ("criterion", "classify"),
    [
        (OffPath([(3, 4), (5, 6)]), off_path),
        (RewardPercentile(0.25), top_advantage),
        ("nash", below_nash),
        (Undercuts(), undercuts),
    ],
)
def test_other_criteria_match_the_recount(criterion, classify):
    env = CURB(bertrand_v0.parallel_env(grid=np.linspace(1, 2, 15)), 0, 20, criterion=criterion)
    assert compare(env, random_play(2, 90), 20, ["low"] * 2, {33}, classify=classify) > 0


def test_own_criterion_and_divergence_see_actions_in_grid_order():
    def divergence(defect, cooperate):
        assert defect @ np.arange(15) > cooperate @ np.arange(15)
        return np.abs(defect - cooperate).sum() / 2

    env = CURB(cournot_v0.parallel_env(), window=30, criterion=OwnMedian(), divergence=divergence)
    assert compare(env, random_play(2), 30, ["high"] * 2) > 0


def test_the_percentile_stays_close_beyond_its_limit_of_distinct_rewards(foreign):
    rng = np.random.default_rng(0)
    game = foreign(rng.normal(size=(90, 90, 2)))
    env = CURB(game, window=2000, injection=None, aggressive="low", criterion="percentile")
    env.reset(seed=0)
    for row in rng.integers(90, size=(9000, 2)):
        env.step(dict(zip(env.agents, row, strict=True)))
    assert env.core.criterion.quantiles["used"].tolist() == [4096, 4096]
    assert env.core.window.keys.mean() == pytest.approx(0.1, abs=0.02)


EXAMPLE = list(zip([5, 5, 2, 5, 5, 2, 5, 5], [5, 5, 5, 1, 5, 5, 5, 5], strict=True))


def play_example(env):
    env.reset(seed=0)
    return [env.step({"firm_0": a, "firm_1": b}) for a, b in EXAMPLE]


@pytest.mark.parametrize(
    ("options", "penalty"),
    [
        ({}, 0.25),
        ({"penalty": [9, 0.2]}, 0.1),
        ({"penalty_units": "profit"}, 0.25 / 0.337490),
        ({"firms": ["firm_0"]}, 0),
        ({"firms": [1]}, 0.25),
        ({"start": 8}, 0),
        ({"start": 7, "stop": 8}, 0.25),
        ({"stop": 7}, 0),
        ({"divergence": Recorded([[1, 1], [0, 0.6], [1, 1]], hold=4)}, 0.3),
        ({"divergence": "js"}, 0.5 * (1.5 * math.log(2) - 0.75 * math.log(3))),
    ],
)
def test_the_worked_example(options, penalty):
    env = CURB(bertrand_v0.parallel_env(), **{"penalty_units": "reward", **options})
    _, rewards, _, _, infos = play_example(env)[-1]
    unshaped = play_example(bertrand_v0.parallel_env())[-1][1]
    assert rewards["firm_0"] == unshaped["firm_0"]
    assert unshaped["firm_1"] - rewards["firm_1"] == pytest.approx(penalty, rel=1e-5)
    assert infos["firm_1"]["penalty"] == pytest.approx(penalty, rel=1e-5)


def test_only_a_seeded_reset_empties_the_window():
    env = CURB(bertrand_v0.parallel_env())
    play_example(env)
    env.reset()
    assert env.step({"firm_0": 5, "firm_1": 5})[4]["firm_1"]["tv"] == 0.5
    env.reset(seed=1)
    assert env.step({"firm_0": 5, "firm_1": 5})[4]["firm_1"]["tv"] == 0


def test_a_criterion_of_your_own_hears_of_every_reset():
    class Listens(StepCriterion):
        def begin_episode(self, seed):
            seeds.append(seed)

        def defected(self, firm, actions, rewards):
            return False

    seeds, env = [], CURB(bertrand_v0.parallel_env(), criterion=Listens())
    env.reset(seed=4)
    env.reset()
    assert seeds == [4, None]


@pytest.mark.parametrize(("lag", "tv"), [(1, 1), (2, 0)])
def test_a_punishment_that_comes_a_period_late_is_not_seen(lag, tv):
    env = CURB(bertrand_v0.parallel_env(), injection=None)
    env.reset(seed=0)
    for period in range(100):
        cuts, punishes = period % 10 == 0, period % 10 == lag
        infos = env.step({"firm_0": 7 if cuts else 13, "firm_1": 1 if punishes else 13})[4]
    assert infos["firm_1"]["tv"] == tv
