"""Each built-in rule against its textbook form, and through saving and loading."""

import math
import pickle
from functools import partial

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from scipy.special import softmax

from curb_agents import (
    ActorCriticLearner,
    Exp3Learner,
    KleinLearner,
    QLearner,
    Role,
    SarsaLearner,
    SynchronousLearner,
    UCBLearner,
    train,
)
from curb_envs import bertrand_v0, homogeneous_v0, sequential_v0
from curb_envs.checks import NotApplicable
from curb_wrappers import Delay, RegretTax, Transition

ROLE = Role("a", Discrete(3), Discrete(4), np.random.SeedSequence(0))


def test_sarsa_moves_toward_the_action_taken_next():
    learner, rng = SarsaLearner(ROLE, 0.5, 0.9, 2e-3), np.random.default_rng(0)
    q, state = np.zeros((3, 4)), 0
    action = learner.act(state)
    for _ in range(500):
        reward, following, ends = rng.normal(), rng.integers(3), rng.random() < 0.1
        learner.learn(Transition("a", state, action, reward, following, ends))
        taken = learner.act(following)
        q[state, action] += 0.5 * (
            reward + 0.9 * q[following, taken] * (not ends) - q[state, action]
        )
        state, action = following, taken
    assert learner.q == pytest.approx(q)
    assert learner.policy.tolist() == q.argmax(axis=1).tolist()


def test_the_actor_critic_follows_the_policy_gradient():
    learner, rng = ActorCriticLearner(ROLE, 0.1, 0.2, 0.9), np.random.default_rng(0)
    logits, values, state = np.zeros((3, 4)), np.zeros(3), 0
    counts, expected = np.zeros((2, 4))
    for _ in range(2000):
        chances, action = softmax(logits[state]), learner.act(state)
        counts[action], expected = counts[action] + 1, expected + chances
        reward, following, ends = rng.normal(0.2 * action), rng.integers(3), rng.random() < 0.1
        learner.learn(Transition("a", state, action, reward, following, ends))
        error = reward + 0.9 * values[following] * (not ends) - values[state]
        values[state] += 0.2 * error
        logits[state] += 0.1 * error * (np.eye(4)[action] - chances)
        state = following
    assert learner.values == pytest.approx(values)
    assert learner.probabilities == pytest.approx(softmax(logits, axis=1))
    assert [learner.greedy(state) for state in range(3)] == logits.argmax(axis=1).tolist()
    assert counts == pytest.approx(expected, abs=50)


def test_the_actor_critic_starts_at_the_value_of_random_play_and_stays_finite():
    env = bertrand_v0.parallel_env()
    learner = ActorCriticLearner(Role.of(env, "firm_0", 0))
    assert learner.values == pytest.approx([20 * env.market.rewards[..., 0].mean()] * 225)
    learner.learn(Transition("firm_0", 0, 3, 1e9, 0))
    assert learner.probabilities[0].tolist() == np.eye(15)[3].tolist()


def test_ucb_tries_each_action_in_random_order_and_then_follows_the_bound():
    learner, rng = UCBLearner(ROLE), np.random.default_rng(0)
    counts, sums = np.zeros((2, 4))
    for t in range(300):
        action = learner.act(0)
        if t < 4:
            assert counts[action] == 0
        else:
            assert action == np.argmax(sums / counts + np.sqrt(2 * math.log(t) / counts))
        reward = rng.normal(action == 2, 0.3)
        counts[action], sums[action] = counts[action] + 1, sums[action] + reward
        learner.learn(Transition("a", 0, action, reward, 0))
    assert learner.greedy(0) == 2
    firsts = {UCBLearner(Role.of(bertrand_v0.parallel_env(), "firm_0", s)).act(0) for s in range(9)}
    assert len(firsts) > 3


@pytest.mark.parametrize("level", [-30, 0, 30])
def test_exp3_weighs_rewards_by_their_chance_and_stays_finite(level):
    learner, scores = Exp3Learner(ROLE, 0.2), np.zeros(4)
    counts, expected = np.zeros((2, 4))
    for _ in range(2000):
        weights = np.exp(scores - scores.max())
        chances = 0.8 * weights / weights.sum() + 0.05
        assert learner.probabilities == pytest.approx(chances, abs=1e-6)
        scores = learner.core.scores.copy()  # Rounding would grow from step to step.
        action = learner.act(0)
        counts[action], expected = counts[action] + 1, expected + chances
        scores[action] += 0.05 * (level + action) / chances[action]
        learner.learn(Transition("a", 0, action, level + action, 0))
    assert counts == pytest.approx(expected, abs=60)
    assert learner.greedy(0) == scores.argmax()


def test_synchronous_updates_every_action_against_the_rivals_actual_one():
    env = bertrand_v0.parallel_env(n_actions=4)
    make = partial(SynchronousLearner, learning_rate=0.5, initial=np.arange(64.0).reshape(16, 4))
    state = env.reset(seed=0)[0]["firm_0"]
    result = train(env, make, 1, seed=0)
    rival, q = env.last_actions[1], np.arange(64.0).reshape(16, 4)
    targets = env.market.rewards[:, rival, 0] + 0.95 * q[4 * np.arange(4) + rival].max(axis=1)
    q[state] += 0.5 * (targets - q[state])
    assert result.learners["firm_0"].q == pytest.approx(q)
    with pytest.raises(ValueError, match="actions that it did not take"):
        result.learners["firm_0"].learn(Transition("firm_0", 0, 0, 0.0, 0))


def test_klein_values_a_move_over_two_periods():
    env, rng = sequential_v0.parallel_env(), np.random.default_rng(0)
    learner = KleinLearner(Role.of(env, "firm_1"))
    q, seen, steps = learner.q.copy(), env.reset(seed=0)[0], []
    for period in range(401):
        actions = dict(zip(env.agents, rng.integers(7, size=2).tolist(), strict=True))
        following, rewards, *_ = env.step(actions)
        parts = (part["firm_1"] for part in (seen, actions, rewards, following))
        steps.append(Transition("firm_1", *parts))
        learner.learn(steps[-1])
        if period and period % 2 == 0:
            move, wait = steps[-2:]
            target = move.reward + 0.95 * wait.reward + 0.95**2 * q[wait.next_observation].max()
            q[move.observation, move.action] += 0.3 * (target - q[move.observation, move.action])
        seen = following
    assert learner.q == pytest.approx(q)
    assert q.max() > 0


def test_random_starting_values_in_currency_and_no_exploration():
    env = homogeneous_v0.parallel_env()
    initial = {"low": 10, "high": 20, "units": "profit"}
    learner = QLearner(Role.of(env, "firm_0", 0), initial=initial, exploration=0)
    values = learner.q * env.market.monopoly.profits[0]
    assert 10 <= values.min() < 11 and 19 < values.max() <= 20
    assert {learner.act(0) for _ in range(50)} == {values[0].argmax()}


@pytest.mark.parametrize(
    "kind",
    [SarsaLearner, ActorCriticLearner, UCBLearner, Exp3Learner, SynchronousLearner, KleinLearner],
)
def test_a_loaded_or_unpickled_learner_goes_on_exactly(kind, tmp_path):
    env = (sequential_v0 if kind is KleinLearner else bertrand_v0).parallel_env()
    learners = train(env, kind, 501, engine="python").learners
    for agent, learner in learners.items():
        learner.save(tmp_path / agent)
    copies = [[kind.load(tmp_path / a) for a in learners], pickle.loads(pickle.dumps(learners))]
    first, *others = (train(env, each, 500, 1, "python") for each in (learners, *copies))
    for other in others:
        np.testing.assert_equal(*(r.learners["firm_0"].snapshot() for r in (first, other)))


def test_what_makes_no_sense_is_refused(foreign, dilemma):
    for env, kind in [
        (bertrand_v0.parallel_env(), KleinLearner),
        (sequential_v0.parallel_env(), SynchronousLearner),
        (Delay(bertrand_v0.parallel_env()), SynchronousLearner),
        (RegretTax(foreign(dilemma)), SynchronousLearner),
    ]:
        with pytest.raises(NotApplicable, match=kind.__name__):
            train(env, kind, 1)
    for make, message in [
        (partial(UCBLearner, ROLE, bonus=-1), "bonus=-1"),
        (partial(ActorCriticLearner, ROLE, actor_rate=-1), "actor_rate=-1"),
        (partial(ActorCriticLearner, Role("a", Box(0, 1), Discrete(3))), "observation='index'"),
        (partial(ActorCriticLearner, Role("a", Discrete(10**9), Discrete(9))), "1,000,000,000"),
        (partial(Exp3Learner, ROLE, mixing=0), "mixing=0"),
        (partial(Exp3Learner, Role("a", Discrete(3), Box(0, 1))), "Discrete actions"),
        (partial(QLearner, ROLE, initial={"low": 2, "high": 1}), "high=1"),
        (partial(QLearner, ROLE, initial={"low": 1, "high": 2, "units": "profit"}), "a built-in"),
    ]:
        with pytest.raises(ValueError, match=message):
            make()
