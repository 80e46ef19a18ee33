import itertools
import json
from functools import partial

import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from curb_agents import DQNLearner, Frozen, Play, QLearner, SimpleProfile, Verdict, diagnose, train
from curb_envs import Market, bertrand_v0, cournot_v0, noisy_cournot_v0
from curb_envs.seats.rivals import Monopoly
from curb_wrappers import Continuous


def test_the_published_strategies(published):
    env = bertrand_v0.parallel_env(grid="calvano")
    pairs = [json.loads(line) for line in published.read_text().splitlines()]
    reports = [diagnose(env, pair["policy"], start=pair["cycle"][0]) for pair in pairs]
    for pair, report in zip(pairs, reports, strict=True):
        assert report.cycle == list(map(tuple, pair["cycle"]))
        assert report.profits == pytest.approx(pair["profits"], abs=1e-5)
    assert round(np.mean([report.collusion_index for report in reports]), 4) == 0.8423
    assert np.bincount([min(len(r.cycle), 3) for r in reports]).tolist() == [0, 323, 113, 64]
    assert sum(report.is_equilibrium for report in reports) == 240
    assert round(np.mean([np.mean([d.lost for d in r.deviations]) for r in reports]), 4) == 0.9498
    paths = [
        np.mean([d.values[1:7, [d.firm, 1 - d.firm]] for d in r.deviations], 0) for r in reports
    ]
    assert np.mean(paths, axis=0).T.round(3).tolist() == [
        [1.610, 1.569, 1.578, 1.640, 1.691, 1.731],
        [1.788, 1.554, 1.589, 1.639, 1.697, 1.730],
    ]


@pytest.mark.parametrize(
    "env",
    [
        bertrand_v0.parallel_env(),
        bertrand_v0.parallel_env(n_firms=3),
        cournot_v0.parallel_env(memory=2, n_actions=5),
        cournot_v0.parallel_env(memory=0),
    ],
)
def test_constant_policies(env):
    market = env.market
    nash, monopoly = (
        diagnose(env, [np.full(env.game.memory.n_states, a) for a in market.nearest(benchmark)])
        for benchmark in (market.nash, market.monopoly)
    )
    assert nash.verdict == "competitive"
    assert nash.is_equilibrium and nash.is_nash and nash.is_subgame_perfect
    assert not nash.tv.any() and not nash.value_left.any()
    assert nash.surplus_change == pytest.approx(0, abs=1e-9)
    assert monopoly.verdict == "above Nash without punishment"
    assert not monopoly.is_equilibrium and not monopoly.is_collusive
    assert monopoly.collusion_index == pytest.approx(1)
    assert monopoly.deviate().paid


@pytest.mark.parametrize("module", [bertrand_v0, cournot_v0])
@pytest.mark.parametrize("n_firms", [2, 3])
def test_grim_trigger_against_its_closed_form(module, n_firms):
    env = module.parallel_env(n_firms=n_firms)
    market, grim = env.market, SimpleProfile.grim_trigger(env.market)
    cheat = market.profits[(slice(None), *market.nearest(market.monopoly)[1:], 0)].max()
    high, low = market.monopoly.profits[0], market.nash.profits[0]
    critical = (cheat - high) / (cheat - low)
    assert grim.critical_discount() == pytest.approx(critical, abs=1e-9)
    for shift in (-0.01, 0.01):
        assert grim.sustainability(critical + shift).holds == (shift > 0)
        assert diagnose(env, grim.tables(), discount=critical + shift).is_nash == (shift > 0)
    assert grim.sustainability(0.95).binding[:2] == (0, 0)

    report = diagnose(env, grim.tables())
    deviation = report.deviate()
    assert report.verdict is Verdict.PUNISHMENT and report.is_collusive
    assert report.tv.tolist() == [1] * n_firms
    assert deviation.gain == pytest.approx(cheat - high - 19 * (high - low))
    assert deviation.depth == pytest.approx(
        abs(market.nash.actions[0] - market.monopoly.actions[0])
    )
    assert deviation.length is None


def test_a_punishment_of_known_length():
    env = bertrand_v0.parallel_env()
    table = np.full((15, 15), 1)
    table[13, 13], table[1, 1], table[2, 2] = 13, 2, 13
    report = diagnose(env, [table, table])
    deviation = report.deviate(firm=1, action=6, periods=2, horizon=5)
    assert deviation.actions.tolist() == [[13, 13], [13, 6], [1, 6], [1, 1], [2, 2], [13, 13]]
    assert (deviation.length, deviation.paid) == (2, False)


def test_a_loss_that_the_deviator_brings_on_itself_is_no_punishment():
    sulks = np.zeros((15, 15), int)
    sulks[13, :] = 13
    report = diagnose(bertrand_v0.parallel_env(), [sulks, np.full((15, 15), 13)])
    assert report.deviate().retaliation == 0
    assert report.verdict is Verdict.NO_PUNISHMENT


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([(2, 1), (2, 2), (3, 1)]))
def test_best_responses_against_value_iteration_on_the_real_environment(seed, size):
    n_firms, memory = size
    env = cournot_v0.parallel_env(n_firms=n_firms, n_actions=3, memory=memory)
    n_states = 3 ** (n_firms * memory)
    policies = np.random.default_rng(seed).integers(3, size=(n_firms, n_states))
    profit, following = np.zeros((n_states, 3)), np.zeros((n_states, 3), int)
    env.reset(seed=0)
    for state, action in np.ndindex(n_states, 3):
        env.game.position["state"] = state
        seen, *_, infos = env.step(
            dict(zip(env.agents, [action, *policies[1:, state]], strict=True))
        )
        profit[state, action], following[state, action] = infos["firm_0"]["profit"], seen["firm_0"]
    best = own = np.zeros(n_states)
    for _ in range(200):
        best = (profit + 0.8 * best[following]).max(axis=1)
        own = (profit + 0.8 * own[following])[range(n_states), policies[0]]
    gains = diagnose(env, policies, 0, discount=0.8).best_responses[0].gains
    assert gains == pytest.approx(best - own, abs=1e-4)


def test_learners_and_functions_are_read_alike():
    env = bertrand_v0.parallel_env(n_actions=5)
    result = train(env, [QLearner, DQNLearner], 200)
    functions = [learner.greedy for learner in result.learners.values()]
    by_function = diagnose(env, functions, start=divmod(result.state, 5))
    assert np.array_equal(diagnose(env, result).policies, by_function.policies)
    assert diagnose(env, result).cycle == by_function.cycle


@pytest.mark.parametrize("convert", [np.array, np.ndarray.tolist])
@pytest.mark.parametrize("value", [15, -1, 2.5, np.nan])
def test_a_bad_action_is_placed(value, convert):
    policies = np.ones((2, 15, 15))
    policies[1, 3, 4] = value
    with pytest.raises(ValueError, match=rf"firm 1's action in state \(3, 4\)={value}"):
        diagnose(bertrand_v0.parallel_env(), convert(policies))


def test_other_bad_input():
    env, good = bertrand_v0.parallel_env(), np.ones((15, 15), int).tolist()
    for policies, message in [
        ([good, np.ones((14, 15))], r"firm 1 has shape \(14, 15\).*\(15, 15\)"),
        ([good, [*good[:6], [1], *good[7:]]], r"firm 1.*state \[6\]"),
        ([good], "1 policies"),
        ([lambda state: None, good], r"period 1 .*firm_0's action=None"),
    ]:
        with pytest.raises(ValueError, match=message):
            diagnose(env, policies)
    with pytest.raises(ValueError, match="action=15"):
        diagnose(env, [good, good], start=(0, 15))
    with pytest.raises(ValueError, match="each of the 37 states"):
        diagnose(noisy_cournot_v0.parallel_env(), [good, good])


def test_a_profile_plays_in_a_seat():
    market = bertrand_v0.parallel_env().market
    stick = Play(first=[(0, 0), (0, 0)], loop=[(13, 13)])
    profile = SimpleProfile(market, Play([(13, 13)]), [stick, stick])
    seat = gymnasium.make("curb_envs:curb/Bertrand-v0", rivals=profile)
    seat.reset(seed=0)
    assert [seat.step(a)[0] % 15 for a in (13, 5, 0, 0, 13)] == [13, 13, 0, 0, 13]
    with pytest.raises(ValueError, match="more than one period"):
        profile.tables()


def test_the_bounds_against_their_closed_forms(dilemma):
    grim = SimpleProfile.grim_trigger(Market.from_table(dilemma, aggressive="low"))
    assert grim.detection_bound(0.9) == pytest.approx((3 - 1) / 4)
    assert grim.sufficient_penalty(0.9, precision=0.9) == pytest.approx(4 / 3 / (0.5 - 0.2))
    with pytest.raises(ValueError, match=r"precision above 0\.75"):
        grim.sufficient_penalty(0.9, precision=0.7)
    with pytest.raises(ValueError, match="no penal code"):
        grim.detection_bound(0.2)
    with pytest.raises(ValueError, match="two firms"):
        SimpleProfile.grim_trigger(cournot_v0.parallel_env(n_firms=3).market).detection_bound(0.9)


def random_codes(count, longest):
    """Non-trivial simple penal codes of random 3 × 3 games, with a firm that is tempted."""
    rng = np.random.default_rng(longest)

    def joints(least, most):
        return rng.integers(3, size=(rng.integers(least, most + 1), 2)).tolist()

    while count:
        try:
            market = Market.from_table(rng.integers(10, size=(3, 3, 2)), aggressive="low")
        except ValueError:
            continue
        nash = [market.nearest(market.nash)]
        for _ in range(20):
            path, discount = Play(joints(1, longest)), rng.uniform(0.3, 0.99)
            punishments = [Play([nash, path.loop][rng.integers(2)], joints(0, 2)) for _ in range(2)]
            profile = SimpleProfile(market, path, punishments)
            check = profile.sustainability(discount)
            tempted = {c.firm for c in check.constraints if c.path == 0 and c.gain > 0}
            if check.holds and not profile.is_trivial and tempted and count:
                count -= 1
                yield profile, discount, min(tempted)


def test_sustainability_against_simulated_deviations():
    def value(profile, phase, firm, discount, forced=None):
        total = 0.0
        for t in range(int(np.log(1e-11) / np.log(discount))):
            played = profile.actions[phase].copy()
            if t == 0 and forced is not None:
                played[firm] = forced
            total += discount**t * profile.rewards[(*played, firm)]
            phase = profile.next_phase(phase, played)
        return total

    answers = set()
    for (profile, *_), discount in itertools.product(random_codes(8, 2), (0.2, 0.7)):
        holds = all(
            value(profile, phase, firm, discount, action)
            <= value(profile, phase, firm, discount) + 1e-8
            for phase, firm, action in np.ndindex(len(profile.actions), 2, 3)
        )
        assert profile.sustainability(discount).holds == holds
        answers.add(holds)
    assert answers == {True, False}


def test_the_detection_bound_holds_on_constant_paths():
    for profile, discount, firm in random_codes(40, 1):
        assert profile.tv(firm) >= profile.detection_bound(discount, firm) > 0


@pytest.mark.slow
def test_the_detection_bound_fails_on_some_cyclic_paths():
    short = [
        profile.tv(firm, profile.binding_period(discount, firm))
        < profile.detection_bound(discount, firm)
        for profile, discount, firm in random_codes(100, 2)
    ]
    assert sum(short) == 9


def test_two_counterexamples_in_the_prisoners_dilemma(dilemma):
    market, war = Market.from_table(dilemma, aggressive="low"), Play([(0, 0)])
    alternating = SimpleProfile(market, Play([(1, 1), (0, 0)]), war)
    assert alternating.tv(period=alternating.binding_period(0.9)) == 0
    assert alternating.detection_bound(0.9) == pytest.approx(0.9 * 2 / 1.9 / 4)

    taking_turns = SimpleProfile(market, Play([(1, 0), (0, 1), (0, 0), (0, 0)]), war)
    bound = taking_turns.detection_bound(0.7)
    assert bound == pytest.approx(0.3 * (3 - 0.7**3) / (1 - 0.7**4) / 4)
    assert taking_turns.tv() == 0.25 < bound


def test_each_firm_is_judged_at_its_own_discount():
    env = bertrand_v0.parallel_env()
    result = train(env, [partial(QLearner, discount=each) for each in (0.2, 0.7)], 20_000)
    own = diagnose(env, result)
    assert own.discounts == [0.2, 0.7]
    for firm, discount in enumerate(own.discounts):
        told = diagnose(env, result, discount=discount)
        assert own.deviate(firm).gain == told.deviate(firm).gain
        assert own.value_left[firm] == told.value_left[firm]
    assert diagnose(env, [Frozen(result.learners["firm_0"]), own.policies[1]]).discounts == [
        0.2,
        0.95,
    ]


def test_a_policy_that_no_table_can_stand_for_is_refused():
    env = bertrand_v0.parallel_env()
    with pytest.raises(ValueError, match="no table can stand for"):
        diagnose(env, [Monopoly(env, 0)] * 2, method="exact")
    with pytest.raises(ValueError, match="Unknown agent 'firm_2'"):
        diagnose(env, {f"firm_{firm}": lambda state: 0 for firm in range(3)})


def test_actions_in_a_box_are_quoted_onto_the_grid():
    env = Continuous(bertrand_v0.parallel_env())
    for method in ("exact", "simulation"):
        players = [lambda state: np.array([0.8]), [2] * 225]
        assert diagnose(env, players, method=method, trials=5).cycle == [(13, 2)]
        with pytest.raises(ValueError, match="firm_1's action=1 is not valid"):
            diagnose(env, [players[0], lambda state: min(1, 1.2)], method=method)
