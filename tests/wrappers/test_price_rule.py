"""Rules on prices, and remedies of your own that change actions."""

from functools import partial
from typing import NamedTuple

import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo.test import parallel_api_test

from curb_agents import (
    QLearner,
    SarsaLearner,
    SynchronousLearner,
    Verdict,
    diagnose,
    position_of,
    train,
    train_many,
)
from curb_agents.engines import choice
from curb_agents.training.run import Run
from curb_envs import auction_v0, bertrand_v0, cournot_v0, sequential_v0
from curb_wrappers import CURB, Delay, PriceRule, Remedy, rules
from curb_wrappers.registry import REMEDIES

GRID = [1.4, 1.5, 1.6, 1.7, 1.8, 1.9]
RULES = [{"rise_every": 3}, {"hold_cuts": 4}, {"cap": 1.7}, {"rise_every": 2, "hold_cuts": 2}]


def in_force(asked, start=3, **rule):
    env = PriceRule(bertrand_v0.parallel_env(grid=GRID), **rule)
    env.reset(options={"start": (start, 0)})
    found = []
    for action in asked:
        seen, _, _, _, infos = env.step({"firm_0": action, "firm_1": 0})
        found.append(played := GRID.index(infos["firm_0"]["price"]))
        assert seen["firm_1"] == 6 * played
        assert infos["firm_0"]["profit"] == env.market.profits[played, 0, 0]
    return found


def test_a_rise_waits_for_every_third_period():
    assert in_force([5, 2, 4, 5, 1, 5, 3], rise_every=3) == [3, 2, 4, 4, 1, 5, 3]


def test_a_cut_is_held_and_a_further_cut_starts_the_hold_again():
    assert in_force([4, 2, 5, 5, 5, 3, 5, 1, 5, 5, 5], hold_cuts=2) == [
        4,
        2,
        2,
        2,
        5,
        3,
        3,
        1,
        1,
        1,
        5,
    ]


def test_a_cap_gives_the_highest_price_that_is_not_above_it():
    assert in_force([5, 1, 3, 2], start=5, cap=1.69) == [2, 1, 2, 2]
    assert in_force([5], cap=1.7) == [3] and in_force([5], cap=[1.8, 1.4]) == [4]


def test_the_rules_together():
    assert in_force([1, 5, 5, 5, 5], rise_every=2, hold_cuts=2, cap=1.8) == [1, 1, 1, 4, 4]


def test_a_learner_learns_about_the_action_that_it_asked_for():
    env = PriceRule(bertrand_v0.parallel_env(grid=GRID, memory=0), cap=1.5)
    myopic = partial(QLearner, learning_rate=1, discount=0, exploration_decay=0)
    values = train(env, [myopic, 1], 300, engine="python").learners["firm_0"].q[0]
    assert values.tolist() == env.market.rewards[[0, 1, 1, 1, 1, 1], 1, 0].tolist()


@pytest.mark.parametrize(
    ("make", "learner"),
    [
        *((partial(PriceRule, **rule), QLearner) for rule in RULES),
        (lambda env: PriceRule(env, 3, 2, 1.8), SarsaLearner),
        (lambda env: PriceRule(CURB.paper(env), 3, 2), QLearner),
    ],
)
@pytest.mark.parametrize("max_cycles", [None, 70])
def test_the_engines_and_a_resumed_checkpoint_agree(make, learner, max_cycles):
    learner = partial(learner, exploration_decay=3e-3)  # So that play settles, and repeats.
    fast, slow, resumed = (
        Run(make(bertrand_v0.parallel_env(grid=GRID, max_cycles=max_cycles)), learner, 6000, 2)
        for _ in range(3)
    )
    choice.advance([fast], 1001, "compiled")
    resumed.restore(fast.snapshot())
    choice.advance([fast, resumed], engine="compiled")
    choice.advance([slow], engine="python")
    for other in (slow, resumed):
        np.testing.assert_equal(other.snapshot(), fast.snapshot())


def test_in_turns_only_the_firm_that_moves_is_ruled():
    env = PriceRule(sequential_v0.parallel_env(), cap=0.5)
    env.reset(options={"start": (6, 6)})
    assert [info["price"] for info in env.step({"firm_0": 5})[4].values()] == [0.5, 1.0]


def test_conformance_and_vector_seats():
    parallel_api_test(PriceRule(bertrand_v0.parallel_env(max_cycles=20), 3, 2, 1.8), 100)
    options = {"curb": False, "price_rule": {"rise_every": 3, "cap": 1.8}, "max_cycles": 7}
    seats = [
        gymnasium.make_vec("curb_agents:curb/BertrandCURB-v1", 3, engine=engine, **options)
        for engine in ("compiled", "python")
    ]
    np.testing.assert_equal(*(each.reset(seed=0)[0] for each in seats))
    for actions in np.random.default_rng(0).integers(15, size=(30, 3)):
        np.testing.assert_equal(*(each.step(actions)[:4] for each in seats))


@settings(max_examples=25)
@given(st.sampled_from(RULES), st.integers(0, 1), st.integers(0, 999), st.integers(0, 5))
def test_a_diagnosis_is_what_play_under_the_rule_gives(rule, delay, seed, forced):
    env = PriceRule(Delay(bertrand_v0.parallel_env(grid=GRID), delay), **rule)
    tables = np.random.default_rng(seed).integers(6, size=(2, 36))

    def play(periods, first=None):
        """Firm 0's profits from the same start, if its action in one period is replaced."""
        seen, profits = env.reset(seed=seed)[0], []
        for period in range(periods):
            actions = {agent: int(tables[firm, seen[agent]]) for firm, agent in enumerate(seen)}
            actions |= {"firm_0": forced} if period == first else {}
            seen, *_, infos = env.step(actions)
            profits.append(infos["firm_0"]["profit"])
        return np.array(profits)

    play(300)
    report = diagnose(env, tables, position_of(env), discount=0.9)
    usual = play(600 + len(report.states))
    assert report.profits[0] == pytest.approx(usual[600:].mean())
    gain = (play(600, first=300) - usual[:600])[300:] @ 0.9 ** np.arange(300)
    assert report.deviate(0, forced).gain == pytest.approx(gain, abs=1e-9)


@pytest.mark.parametrize("rule", [*RULES, {"rise_every": 10}, {"hold_cuts": 20}], ids=str)
def test_firms_that_make_no_threat_are_not_called_punishers(rule):
    env = PriceRule(bertrand_v0.parallel_env(), **rule)
    ignoring = diagnose(env, [13, 13])
    assert ignoring.verdict is Verdict.NO_PUNISHMENT and not ignoring.tv.any()
    responding = train(env, "best_response", 100, engine="python")
    assert diagnose(env, responding).verdict is Verdict.COMPETITIVE
    for myopic in train_many(env, partial(QLearner, discount=0), 1_000_000, seeds=3):
        assert diagnose(env, myopic).verdict is not Verdict.PUNISHMENT


def test_a_threat_is_still_found_and_a_missing_rule_is_refused():
    env = PriceRule(bertrand_v0.parallel_env(), rise_every=3)
    result = train(env, [13, "grim_trigger"], 10, engine="python")
    assert env.unwrapped.last_actions == (13, 13)  # A late rise is not taken for a cut.
    grim = [lambda state: 13 if state == 13 * 16 else 1] * 2
    assert diagnose(env, grim).verdict is Verdict.PUNISHMENT
    with pytest.raises(ValueError, match=r"played under PriceRule\(rise_every=3\)"):
        diagnose(env.unwrapped, result)


@pytest.mark.parametrize(
    ("env", "rule", "message"),
    [
        (bertrand_v0, {"cap": 1.0}, "cap=1.0 is not valid.*lowest price, 1.435"),
        (bertrand_v0, {"cap": float("nan")}, "cap=nan"),
        (bertrand_v0, {"rise_every": 0}, "rise_every=0"),
        (bertrand_v0, {"hold_cuts": 1.5}, "hold_cuts=1.5"),
        (bertrand_v0, {}, "has no rule"),
        (sequential_v0, {"rise_every": 4}, "always the same firm's turn"),
        (cournot_v0, {"cap": 60}, "chooses a quantity.*market in prices"),
        (auction_v0, {"rise_every": 2}, "chooses a bid"),
    ],
)
def test_bad_input(env, rule, message):
    with pytest.raises(ValueError, match=message):
        PriceRule(env.parallel_env(), **rule)


def test_a_refused_step_or_learner_changes_nothing():
    env = PriceRule(bertrand_v0.parallel_env(), cap=1.6)
    env.reset(seed=0)
    before = position_of(env)
    with pytest.raises(ValueError, match="action=99"):
        env.step({"firm_0": 99, "firm_1": 0})
    assert position_of(env) == before
    with pytest.raises(ValueError, match="play what they ask for"):
        train(env, SynchronousLearner, 10)


class Shift(NamedTuple):
    steps: int


@rules.allow.case(Shift)
def _lower(shift, firm, action):
    return max(action - shift.steps, 0)


class Discount(Remedy):
    def __init__(self, env, steps=2):
        super().__init__(env)
        self.steps = steps
        self.install()

    def make_core(self):
        return Shift(self.steps)


def test_your_own_rule_on_actions(monkeypatch):
    monkeypatch.setitem(REMEDIES, "discount", Discount)
    env = Discount(bertrand_v0.parallel_env())
    fast, slow = (train(env, QLearner, 500, 0, engine) for engine in ("compiled", "python"))
    assert np.array_equal(fast.learners["firm_0"].q, slow.learners["firm_0"].q)
    assert diagnose(env, [lambda state: 13] * 2).cycle == [(11, 11)]
    for engine in ("compiled", "python"):
        with pytest.raises(ValueError, match="an action that the firm lacks"):
            train(Discount(bertrand_v0.parallel_env(), -2), QLearner, 500, 0, engine)


def test_a_rise_that_no_episode_reaches_is_noted():
    with pytest.warns(UserWarning, match="no price can rise"):
        PriceRule(bertrand_v0.parallel_env(max_cycles=5), rise_every=6)
