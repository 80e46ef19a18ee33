"""The fast CURB against the plain one in `reference.py`, step by step."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo.utils import BaseParallelWrapper

from curb_agents import LearningSeat, QLearner, injected_in, train
from curb_envs import bertrand_v0
from curb_envs.registry import make_env
from curb_wrappers import CURB, RegretTax
from curb_wrappers.curb.reference import ReferenceCURB

MARKETS = [
    ("bertrand", {"n_actions": 5}),
    ("bertrand", {"n_actions": 4, "n_firms": 3, "cost": [1, 0.9, 1.1]}),
    ("bertrand", {"n_actions": 20, "memory": 2, "shock": 0.1}),
    ("cournot", {"n_actions": 6, "memory": 0}),
    ("noisy_cournot", {}),
    ("platform", {"n_actions": 5}),
]


@settings(max_examples=60)
@given(
    market=st.sampled_from(MARKETS),
    penalty=st.floats(0, 2),
    window=st.integers(2, 40),
    every=st.integers(1, 12),
    count=st.integers(0, 3),
    length=st.none() | st.integers(1, 30),
    stickiness=st.floats(0, 0.95),
    seed=st.integers(0, 999),
)
def test_every_step_agrees(market, penalty, window, every, count, length, stickiness, seed):
    bare = [make_env(market[0], max_cycles=length, **market[1]) for _ in range(2)]
    plain = ReferenceCURB(bare[0], penalty, window, every, count)
    fast = CURB(bare[1], penalty, window=window, inject_every=every, inject_count=count)
    assert plain.reset(seed=seed)[0] == fast.reset(seed=seed)[0]
    rng, shape = np.random.default_rng(seed), bare[0].market.shape
    joint = rng.integers(shape)
    for _ in range(100):
        joint = np.where(rng.random(len(shape)) < stickiness, joint, rng.integers(shape))
        actions = dict(zip(plain.agents, joint.tolist(), strict=True))
        expected, found = plain.step(actions), fast.step(actions)
        assert (found[0], *found[2:4]) == (expected[0], *expected[2:4])
        assert found[1] == pytest.approx(expected[1], abs=1e-12)
        for agent in actions:
            assert found[4][agent] == pytest.approx(expected[4][agent], abs=1e-12)
        made = plain.injected
        assert [tuple(each) for each in fast.injected] == [pytest.approx(each) for each in made]
        if not plain.agents:
            assert plain.reset()[0] == fast.reset()[0]


def test_learners_learn_the_same_under_both():
    plain, fast = (
        train(wrap(bertrand_v0.parallel_env(n_actions=5)), QLearner, 1500, seed=3)
        for wrap in (ReferenceCURB, CURB)
    )
    assert fast.engine == "compiled" and fast.curves.tv.max(axis=0).min() > 0
    for agent, learner in fast.learners.items():
        assert learner.q == pytest.approx(plain.learners[agent].q, abs=1e-9)


def test_a_plain_wrappers_transitions_reach_a_seat_or_are_refused():
    seat = LearningSeat(ReferenceCURB(bertrand_v0.parallel_env(), every=1))
    seat.reset(seed=0)
    assert [each.action for each in injected_in(seat.step(9)[4])] == [1] * 5
    with pytest.raises(ValueError, match="only if it is the outermost"):
        train(RegretTax(ReferenceCURB(bertrand_v0.parallel_env())), QLearner, 5)
    (copied := BaseParallelWrapper(bertrand_v0.parallel_env())).synthetic = {}
    with pytest.raises(ValueError, match="set `injected`"):
        train(copied, QLearner, 5)
