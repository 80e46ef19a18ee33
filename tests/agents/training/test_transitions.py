"""Synthetic transitions that would reach a learner in the wrong terms, or seem not to reach it."""

import gymnasium
import pytest
import supersuit

from curb_agents import QLearner, train
from curb_envs import bertrand_v0
from curb_wrappers import CURB, RegretTax


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: supersuit.reward_lambda_v0(env, lambda reward: 9 * reward),
        lambda env: supersuit.action_lambda_v1(env, lambda a, _: 14 - a, lambda space: space),
    ],
)
def test_a_wrapper_outside_curb_that_changes_the_terms_is_refused(wrap):
    with pytest.raises(ValueError, match="put it inside CURB"):
        train(wrap(CURB(bertrand_v0.parallel_env())), QLearner, 300)


def test_one_that_changes_nothing_is_not(no_warnings):
    with no_warnings():
        env = supersuit.clip_reward_v0(RegretTax(CURB(bertrand_v0.parallel_env())), -9, 9)
        train(env, QLearner, 300)


def test_a_refused_reset_leaves_the_rival_learning():
    seat = gymnasium.make("curb/BertrandCURB-v1", rivals=QLearner).unwrapped
    seat.reset(seed=0)
    rival = seat.learners["firm_1"]
    with pytest.raises(ValueError, match="action=15"):
        seat.reset(seed=5, options={"start": [1, 15]})
    assert seat.learners["firm_1"] is rival
