"""Stable-Baselines3 with the wrappers, models and callbacks that its users bring."""

import copy
from functools import partial

import gymnasium
import numpy as np
import pytest
import supersuit
import torch
from gymnasium import wrappers
from gymnasium.spaces import Discrete
from sb3_contrib import RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecNormalize,
)

from curb_agents import Frozen, InjectionCallback, QLearner, diagnose, sb3, train
from curb_envs import bertrand_v0
from curb_wrappers import CURB

pytestmark = pytest.mark.slow

PLAIN, SEAT = "curb_envs:curb/Bertrand-v0", "curb_agents:curb/BertrandCURB-v1"
SMALL = {"buffer_size": 500, "policy_kwargs": {"net_arch": [16]}}
DEFECTION = bertrand_v0.parallel_env().market.rewards[1, 13, 0]
SCALED = partial(bertrand_v0.parallel_env, observation="scaled")
STATES = np.array([SCALED().observe("firm_0", state) for state in range(225)])


def seat(**curb):
    return gymnasium.make(SEAT, observation="scaled", curb={"inject_every": 10, **curb})


def filled(env, steps=20):
    model = DQN("MlpPolicy", env, learning_starts=10**6, seed=0, **SMALL)
    return model.learn(steps, InjectionCallback()).replay_buffer


def rescaled(env):
    return wrappers.RescaleObservation(env, np.float32(10), np.float32(20))


class Remote(DummyVecEnv):
    """Like SubprocVecEnv, it does not show its environments."""

    @property
    def unwrapped(self):
        return object()


class Doubled(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        seen, rewards, dones, infos = self.venv.step_wait()
        return seen, 2 * rewards, dones, infos


@pytest.mark.parametrize(
    "wrap",
    [
        rescaled,
        wrappers.NormalizeObservation,
        lambda env: wrappers.TimeAwareObservation(wrappers.TimeLimit(env, 50)),
        partial(wrappers.FrameStackObservation, stack_size=3),
        partial(wrappers.DelayObservation, delay=2),
        lambda env: rescaled(wrappers.TimeLimit(env, 10)),
        lambda env: VecFrameStack(DummyVecEnv([lambda: env]), 2),
        lambda env: VecNormalize(DummyVecEnv([lambda: rescaled(env)])),
        lambda env: Remote([lambda: rescaled(env)]),
    ],
)
def test_synthetic_rows_start_where_the_real_row_ended(wrap):
    buffer = filled(wrap(seat(injection="nash")))
    assert buffer.size() == 30
    for rows, real in ((slice(10, 15), 9), (slice(25, 30), 24)):
        for table in (buffer.observations, buffer.next_observations):
            np.testing.assert_allclose(table[rows], [buffer.next_observations[real]] * 5, 1e-6)
        np.testing.assert_allclose(buffer.rewards[rows], DEFECTION, 1e-6)


def test_a_next_state_passes_through_wrappers_or_is_refused():
    bare, wrapped = (filled(wrap(seat(injection="literal"))) for wrap in (lambda e: e, rescaled))
    assert (bare.observations[10:15] != bare.next_observations[10:15]).any()
    np.testing.assert_allclose(
        wrapped.next_observations[:30], 10 + 10 * bare.next_observations[:30]
    )
    with pytest.raises(ValueError, match="makes up"):
        filled(wrappers.DelayObservation(seat(injection="literal"), 2))


def columns(buffer):
    tables = buffer.observations, buffer.actions, buffer.rewards, buffer.next_observations
    return [table[[*range(10, 15), *range(25, 30)]] for table in tables]


@pytest.mark.parametrize(
    ("wrap", "shown"),
    [
        (lambda env: env, lambda state: state),
        (rescaled, lambda state: 10 + 10 * state),
        (lambda env: VecNormalize(DummyVecEnv([lambda: rescaled(env)])), lambda s: 10 + 10 * s),
    ],
)
def test_the_papers_states_pass_through_wrappers(papers_rows, wrap, shown):
    papers_rows(*columns(filled(wrap(seat(preset="paper")))), shown)


@pytest.mark.parametrize("limit", ["max_cycles", "max_episode_steps"])
def test_made_up_states_pass_wrappers_that_a_reset_changes(limit):
    def episodes(wrap):
        options = {"observation": "scaled", limit: 10, "curb": {"inject_every": 10}}
        return wrap(gymnasium.make(SEAT, **options))

    assert filled(episodes(wrappers.NormalizeObservation), 24).size() == 24 + 10
    timed = filled(episodes(lambda e: wrappers.TimeAwareObservation(wrappers.TimeLimit(e, 10))), 24)
    np.testing.assert_allclose(timed.next_observations[11:16, 0], [[0.1, 0.9, 1]] * 5, 1e-6)
    for length in (1, 10):
        with pytest.raises(ValueError, match="makes up"):
            filled(episodes(lambda env, n=length: Halved(wrappers.TimeLimit(env, n))), 24)


def stacked(env):
    return wrappers.FrameStackObservation(env, 3)


@pytest.mark.parametrize(
    "wrap",
    [
        stacked,
        lambda env: stacked(wrappers.TimeLimit(env, 10)),
        lambda env: wrappers.FlattenObservation(stacked(env)),
        lambda env: supersuit.frame_stack_v1(env, 3),
        lambda env: Remote([lambda: stacked(env)]),
        lambda env: VecFrameStack(DummyVecEnv([lambda: wrappers.TimeLimit(env, 10)]), 3),
        lambda env: VecNormalize(VecFrameStack(DummyVecEnv([lambda: env]), 3)),
    ],
)
def test_a_frame_stack_is_filled_with_the_made_up_state(papers_rows, wrap):
    seen, actions, paid, following = columns(filled(wrap(seat())))
    seen, following = seen.reshape(10, 3, 2), following.reshape(10, 3, 2)
    assert (seen == seen[:, :1]).all() and (following[:, :2] == seen[:, 1:]).all()
    papers_rows(seen[:, -1], actions, paid, following[:, -1])


class Halved(gymnasium.Wrapper):
    def step(self, action):
        seen, *rest = self.env.step(action)
        return seen / 2, *rest


def test_the_papers_states_reach_a_bridged_model(papers_rows):
    env, model = CURB.paper(SCALED(), inject_every=10), sb3(DQN, learning_starts=99, **SMALL)
    papers_rows(*columns(train(env, model, 20).learners["firm_0"].model.replay_buffer))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: Remote([lambda: rescaled(env)]),
        lambda env: wrappers.FrameStackObservation(Halved(env), 3),
        # At fixed prices it seems to change nothing.
        lambda env: wrappers.DelayObservation(
            wrappers.TransformAction(env, lambda action: 1, None), delay=2
        ),
    ],
)
def test_the_papers_states_are_refused_where_wrappers_cannot_show_them(wrap):
    with pytest.raises(ValueError, match=r"injection='paper'.*injection=\"nash\""):
        filled(wrap(seat(preset="paper")), steps=10)


def test_rewards_and_actions_pass_through_wrappers():
    env = wrappers.TransformReward(wrappers.ClipReward(seat(), 0, 0.9), lambda r: 10 * r - 1)
    buffer = filled(wrappers.TransformAction(env, lambda a: 14 - a, Discrete(15)))
    np.testing.assert_allclose(buffer.rewards[10:15], 10 * min(DEFECTION, 0.9) - 1, 1e-6)
    assert (buffer.actions[10:15] == 13).all()
    env = wrappers.NormalizeReward(seat())
    rewards = filled(env).rewards[25:30]
    np.testing.assert_allclose(rewards, DEFECTION / np.sqrt(env.return_rms.var), 1e-5)
    assert round(env.return_rms.count) == 20


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (lambda env: Doubled(DummyVecEnv([lambda: env])), "turned the reward"),
        (lambda env: wrappers.MaxAndSkipObservation(env, 2), "turned the reward"),
        (lambda env: Remote([lambda: wrappers.ClipReward(env, 0, 5)]), "another process"),
        (lambda env: wrappers.TransformAction(env, lambda a: a + 5, Discrete(9)), "action 1"),
    ],
)
def test_wrappers_that_cannot_be_followed_are_refused(wrap, message):
    with pytest.raises(ValueError, match=message):
        filled(wrap(seat()))


@pytest.fixture
def normalised():
    vector = VecNormalize(make_vec_env(PLAIN, seed=0, env_kwargs={"observation": "scaled"}))
    return DQN("MlpPolicy", vector, seed=0, **SMALL).learn(60)


def test_a_normalised_model_plays_and_trains_normalised(normalised):
    vector = normalised.get_vec_normalize_env()
    right = normalised.predict(vector.normalize_obs(STATES), deterministic=True)[0]
    assert (right != normalised.predict(STATES, deterministic=True)[0]).any()
    assert (diagnose(SCALED(), [normalised, Frozen(normalised)]).policies == right).all()
    env = gymnasium.make(PLAIN, rivals=normalised)
    state, _ = env.reset(seed=0)
    for action in range(15):
        expected, state = right[state], env.step(action)[0]
        assert state % 15 == expected
    before = vector.obs_rms.count
    learner = train(SCALED(), [sb3(normalised), Frozen(lambda seen: 3)], 20).learners["firm_0"]
    assert round(vector.obs_rms.count - before) == 21
    right = normalised.predict(vector.normalize_obs(STATES), deterministic=True)[0]
    assert [learner.greedy(state) for state in STATES] == right.tolist()


def test_a_model_loaded_without_its_statistics_is_refused(normalised, tmp_path):
    normalised.save(tmp_path / "model")
    with pytest.raises(ValueError, match=r"VecNormalize.load"):
        Frozen(DQN.load(tmp_path / "model")).act(STATES[0])


def test_a_model_plays_through_its_own_wrappers():
    env = gymnasium.make(PLAIN, observation="scaled")
    env = wrappers.TransformObservation(env, lambda seen: 1 - seen, None)
    model = DQN("MlpPolicy", wrappers.TransformAction(env, lambda a: 14 - a, None), seed=0, **SMALL)
    right = 14 - model.predict(1 - STATES, deterministic=True)[0]
    exact = diagnose(SCALED(), [model, model], method="exact")
    assert (exact.policies == right).all()
    assert set(diagnose(SCALED(), [model, model], max_periods=700).cycle) == set(exact.cycle)
    with pytest.raises(ValueError, match="TransformObservation and TransformAction"):
        train(SCALED(), [sb3(model), Frozen(lambda seen: 3)], 4)


def test_a_recurrent_model_keeps_its_state_for_an_episode():
    env = gymnasium.make(PLAIN, observation="scaled")
    model = RecurrentPPO("MlpLstmPolicy", env, seed=0, policy_kwargs={"lstm_hidden_size": 16})
    for rival, options in (
        (model, {}),
        (Frozen(model), {}),
        (Frozen(model), {"keep_learning": True}),
    ):
        env = gymnasium.make(SEAT, rivals=rival, observation="scaled", **options)
        differs = 0
        for _ in range(2):
            (seen, _), state = env.reset(options={"start": (3, 9)}), None
            for action in range(15):
                right, state = model.predict(seen, state, deterministic=True)
                differs += right != model.predict(seen, deterministic=True)[0]
                seen = env.step(action)[0]
                assert env.unwrapped.market_env.last_actions[1] == right
        assert differs
    for player in (model, Frozen(model)):
        with pytest.raises(ValueError, match="recurrent"):
            diagnose(SCALED(), [player, player], method="exact")


@pytest.mark.parametrize(
    ("options", "limit"), [({"max_cycles": 10}, 99), ({"max_episode_steps": 10}, 99), ({}, 10)]
)
def test_an_on_policy_rival_learns_under_any_time_limit(options, limit):
    rival = sb3(PPO, n_steps=16, batch_size=16, n_epochs=1)
    env = gymnasium.make(SEAT, rivals=rival, curb={"injection": None}, **options)
    env = wrappers.TimeLimit(env, limit)
    env.reset(seed=0)
    for _ in range(70):
        if env.step(5)[3]:
            env.reset()
    model = env.unwrapped.learners["firm_1"].model
    assert model._n_updates == 70 // 16
    assert {episode["l"] for episode in model.ep_info_buffer} == {10}
    env.close()


def rival_actions(env, seed=None, steps=30):
    env.reset(seed=seed)
    played = [env.step(5)[0] % 15 for _ in range(steps)]
    env.close()
    return played


@pytest.mark.parametrize("kind", ["model", "learner", "wide"])
def test_keep_learning_trains_a_copy_of_a_model(kind):
    options = {"learning_starts": 8, "exploration_final_eps": 0.9, **SMALL}
    rival = train(bertrand_v0.parallel_env(), sb3(DQN, **options), 20).learners["firm_1"]
    model = DQN("MlpPolicy", make_vec_env(PLAIN, 2), **options).learn(24)
    model = model if kind == "wide" else rival.model
    steps, weights = model.num_timesteps, copy.deepcopy(model.q_net.q_net[0].weight)
    env = gymnasium.make(SEAT, rivals=rival if kind == "learner" else model, keep_learning=True)
    assert rival_actions(env, 0) == rival_actions(env, 0) != rival_actions(env, 1)
    own = env.unwrapped.learners["firm_1"].model
    assert own.num_timesteps == own.replay_buffer.size() == steps + 30
    assert sorted(own.replay_buffer.rewards[:steps].flat) == sorted(
        model.replay_buffer.rewards[: model.replay_buffer.size()].flat
    )
    assert not torch.equal(own.q_net.q_net[0].weight, weights)
    assert torch.equal(model.q_net.q_net[0].weight, weights)


def test_copies_of_seats_and_rivals_have_chance_of_their_own():
    trained = train(bertrand_v0.parallel_env(), QLearner, 10).learners["firm_1"]
    env = gymnasium.make(SEAT, rivals=trained, keep_learning=True)
    assert rival_actions(env, 0) == rival_actions(env, 0) != rival_actions(env, 1)
    for rival in (QLearner, sb3(DQN, **SMALL)):
        env = gymnasium.make(SEAT, rivals=rival)
        assert rival_actions(copy.deepcopy(env)) != rival_actions(copy.deepcopy(env))


def test_one_model_cannot_learn_in_two_seats():
    rival = sb3(DQN("MlpPolicy", gymnasium.make(PLAIN), **SMALL))
    vector = make_vec_env(SEAT, 2, env_kwargs={"rivals": rival})
    vector.reset()
    vector.step([0, 0])
    with pytest.raises(ValueError, match="two places at once"):
        vector.step([0, 0])
    vector.close()


class StopAt(BaseCallback):
    def __init__(self, steps):
        super().__init__()
        self.steps, self.starts, self.ends = steps, 0, 0

    def _on_training_start(self):
        self.starts += 1

    def _on_training_end(self):
        self.ends += 1

    def _on_step(self):
        return self.num_timesteps < self.steps


@pytest.mark.parametrize(("stop", "learned"), [(20, 20), (99, 61)])
def test_a_callback_starts_stops_and_ends_once(stop, learned):
    callback = StopAt(stop)
    learner = sb3(DQN, learn_options={"callback": callback}, **SMALL)
    result = train(bertrand_v0.parallel_env(), [learner, QLearner], 61)
    assert result.learners["firm_0"].model.num_timesteps == learned
    assert (result.steps, callback.starts, callback.ends) == (61, 1, 1)


def test_arguments_that_would_do_nothing_are_not_taken_in_silence():
    model = DQN("MlpPolicy", gymnasium.make(PLAIN), **SMALL)
    with pytest.raises(ValueError, match="gamma, policy would have no effect"):
        sb3(model, "CnnPolicy", gamma=0.5)
    with pytest.raises(ValueError, match="total_timesteps"):
        sb3(DQN, learn_options={"total_timesteps": 5})
    with pytest.raises(ValueError, match="share one StopAt"):
        train(SCALED(), sb3(DQN, learn_options={"callback": StopAt(9)}, **SMALL), 4)
    with pytest.warns(UserWarning, match="keep_learning=True does nothing"):
        gymnasium.make(SEAT, rivals="nash", keep_learning=True)


@pytest.mark.parametrize("vector", [DummyVecEnv, partial(SubprocVecEnv, start_method="fork")])
def test_a_model_with_the_callback_is_not_warned(vector):
    seats = vector([lambda: rescaled(seat(injection="nash"))])
    assert filled(seats, 100).observations[:150].min() > 10
    seats.close()
