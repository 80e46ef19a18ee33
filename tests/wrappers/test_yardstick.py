import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo.test import parallel_api_test

from curb_agents import QLearner, SarsaLearner, train, train_many
from curb_envs import bertrand_v0
from curb_wrappers import CURB, Yardstick


@settings(max_examples=15)
@given(st.lists(st.floats(0.7, 1.2), min_size=2, max_size=4), st.floats(0, 20), st.integers(0, 99))
def test_transfers_sum_to_zero_and_match_a_recount(costs, strength, seed):
    market = bertrand_v0.parallel_env(n_firms=len(costs), cost=costs, n_actions=5)
    env, profits = Yardstick(market, strength), []
    env.reset(seed=seed)
    for actions in np.random.default_rng(seed).integers(5, size=(40, len(costs))).tolist():
        _, rewards, _, _, infos = env.step(dict(zip(env.agents, actions, strict=True)))
        profits.append([info["profit"] for info in infos.values()])
        transfers = np.array([info["transfer"] for info in infos.values()])
        gains = profits[-1] - np.mean(profits, axis=0)
        owed = np.subtract.outer(gains, gains) * (np.outer(gains, gains) < 0)
        assert transfers.sum() == pytest.approx(0, abs=1e-12)
        assert transfers == pytest.approx(strength * owed.sum(axis=1) / (len(costs) - 1), abs=1e-9)
        paid = np.array(list(rewards.values())) * market.market.reward_scale
        assert paid == pytest.approx(profits[-1] + transfers)


def test_a_synthetic_reward_has_the_transfer_that_the_same_actions_would_bring():
    env = CURB(Yardstick(bertrand_v0.parallel_env(), 2), 0, inject_every=3)
    env.reset(seed=0)
    for _ in range(3):
        env.step({"firm_0": 9, "firm_1": 9})
    gains = env.market.rewards[1, 13] - env.market.rewards[9, 9]
    expected = env.market.rewards[1, 13, 0] + 2 * (gains[0] - gains[1]) * (gains.prod() < 0)
    assert gains.prod() < 0 and env.injected[0].reward == pytest.approx(expected)


def test_in_a_foreign_game_an_agent_that_has_left_pays_nothing(foreign):
    table = np.random.default_rng(0).random((2, 2, 2, 3))
    env = Yardstick(foreign(table, leaves={"player_1": 3}))
    env.reset(seed=0)
    for period in range(8):
        infos = env.step({agent: (period >> k) % 2 for k, agent in enumerate(env.agents)})[4]
        assert sum(info["transfer"] for info in infos.values()) == pytest.approx(0, abs=1e-12)
    with pytest.raises(ValueError, match="cannot make its transfers"):
        CURB(env, injection="observed", aggressive="low")


def test_the_engines_agree_and_it_conforms():
    env = Yardstick(bertrand_v0.parallel_env(cost=[1, 0.8], max_cycles=300))
    fast, slow = (train(env, QLearner, 2000, 0, engine) for engine in ("compiled", "python"))
    assert np.array_equal(fast.learners["firm_1"].q, slow.learners["firm_1"].q)
    parallel_api_test(env, 100)


@pytest.mark.parametrize("learner", [QLearner, SarsaLearner])
def test_it_holds_learners_near_nash(learner):
    runs = train_many(Yardstick(bertrand_v0.parallel_env()), learner, 3_000_000, seeds=5)
    assert abs(np.mean([run.collusion_index for run in runs])) < 0.15
