import os
import pickle
import signal
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv

from curb_agents import DQNLearner, InjectionCallback, QLearner, diagnose, injected_in, sb3, train
from curb_envs import bertrand_v0
from curb_wrappers import CURB

pytestmark = pytest.mark.slow

SEAT = "curb_agents:curb/BertrandCURB-v1"
SMALL = {"buffer_size": 2000, "policy_kwargs": {"net_arch": [16]}}
DEFECTION = bertrand_v0.parallel_env().market.rewards[1, 13, 0]


def no_threads_left():
    return not any(thread.name == "curb-sb3" for thread in threading.enumerate())


@pytest.mark.parametrize(
    "learners",
    [
        [sb3(DQN, **SMALL)] * 2,
        [sb3(PPO, n_steps=64, n_epochs=1), sb3(A2C)],
        [sb3(DQN, **SMALL), QLearner, sb3(A2C)],
    ],
)
def test_models_learn_against_each_other_deterministically(learners):
    env = CURB(bertrand_v0.parallel_env(n_firms=len(learners), n_actions=5, max_cycles=70))
    outside = torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    a, b, other = (train(env, learners, 200, seed) for seed in (0, 0, 1))
    np.testing.assert_array_equal(a.curves.actions, b.curves.actions)
    assert not np.array_equal(a.curves.actions, other.curves.actions)
    assert not np.array_equal(a.curves.actions[:, 0], a.curves.actions[:, -1])
    model = a.learners["firm_0"].model
    assert model.num_timesteps == 200
    assert model._n_updates > 0
    assert torch.equal(torch.get_rng_state(), outside[0])
    assert np.array_equal(np.random.get_state()[1], outside[1])  # noqa: NPY002
    assert no_threads_left()
    assert diagnose(env, a).policies[0, 7] == model.predict(np.int64(7), deterministic=True)[0]


def assert_injected(buffer, real, count):
    size = buffer.size()
    assert size * buffer.n_envs == real + count
    seen, following = buffer.observations[:size], buffer.next_observations[:size]
    found = (buffer.actions[:size, :, 0] == 1) & (buffer.rewards[:size] == np.float32(DEFECTION))
    found &= (seen == following).all(axis=-1)
    assert found.sum() == count
    assert not buffer.dones[:size][found].any()
    return np.flatnonzero(found.any(axis=1))


def test_the_bridge_injects_after_the_real_transition():
    result = train(CURB(bertrand_v0.parallel_env(), injection="nash"), sb3(DQN, **SMALL), 320)
    buffer = result.learners["firm_0"].model.replay_buffer
    assert assert_injected(buffer, 320, 15).tolist()[:6] == [100, 101, 102, 103, 104, 205]
    assert buffer.observations[100] == buffer.next_observations[99]


@pytest.mark.parametrize("n_envs", [1, 3])
def test_the_seat_injects(n_envs):
    options = {"rivals": QLearner, "observation": "scaled", "curb": {"injection": "nash"}}
    env = make_vec_env(SEAT, n_envs, env_kwargs=options)
    model = DQN("MlpPolicy", env, seed=0, **SMALL).learn(300 * n_envs, InjectionCallback())
    rows = assert_injected(model.replay_buffer, 300 * n_envs, 15 * n_envs)
    assert rows[0] == 100
    assert (
        model.replay_buffer.observations[100, 0] == model.replay_buffer.next_observations[99, 0]
    ).all()


def test_a_dqn_in_the_seat_learns_the_static_best_response():
    env = gymnasium.make("curb_envs:curb/Bertrand-v0", rivals=3, n_actions=5, observation="scaled")
    options = {
        "learning_rate": 2e-3,
        "gamma": 0.5,
        "exploration_fraction": 1,
        "target_update_interval": 100,
    }
    model = DQN("MlpPolicy", env, seed=0, **options, **SMALL).learn(8000)
    seen, _ = env.reset(seed=0)
    for _ in range(3):
        action = model.predict(seen, deterministic=True)[0]
        seen = env.step(action)[0]
    assert action == env.unwrapped.market.profits[:, 3, 0].argmax()


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_in_one_model_stops_all_with_its_traceback(error):
    class Failing(DQN):
        def train(self, *args, **kwargs):
            raise error

    with pytest.raises(error) as caught:
        train(CURB(bertrand_v0.parallel_env()), [sb3(DQN, **SMALL), sb3(Failing, **SMALL)], 500)
    assert traceback.extract_tb(caught.tb)[-1].name == "train"
    assert no_threads_left()


def test_ctrl_c_while_a_model_has_the_turn():
    class Interrupted(DQN):
        def train(self, *args, **kwargs):
            if self._n_updates == 0:
                os.kill(os.getpid(), signal.SIGINT)
            super().train(*args, **kwargs)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            train(bertrand_v0.parallel_env(), [sb3(DQN, **SMALL), sb3(Interrupted, **SMALL)], 5000)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert no_threads_left()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_steps": 3}, "NStepReplayBuffer"),
        (
            {
                "optimize_memory_usage": True,
                "replay_buffer_kwargs": {"handle_timeout_termination": False},
            },
            "optimize_memory_usage",
        ),
    ],
)
def test_unsafe_buffers_are_refused_only_where_they_would_be_injected(options, message):
    learner = sb3(DQN, **SMALL, **options)
    with pytest.raises(ValueError, match=message):
        train(CURB(bertrand_v0.parallel_env()), learner, 10)
    with pytest.raises(ValueError, match=message):
        DQN("MlpPolicy", gymnasium.make(SEAT), **SMALL, **options).learn(10, InjectionCallback())
    assert train(CURB(bertrand_v0.parallel_env(), injection=None), learner, 10).steps == 10


def test_a_model_built_by_the_user():
    model = DQN("MlpPolicy", gymnasium.make("curb_envs:curb/Bertrand-v0"), **SMALL)
    with pytest.raises(ValueError, match=r"Discrete\(225\).*Discrete\(49\)"):
        train(bertrand_v0.parallel_env(n_actions=7), [sb3(model), QLearner], 10)
    with pytest.raises(ValueError, match="same learner"):
        train(bertrand_v0.parallel_env(), sb3(model), 10)
    with pytest.raises(ValueError, match=r"curb_agents\.sb3"):
        train(bertrand_v0.parallel_env(), DQN, 10)
    learners = train(bertrand_v0.parallel_env(), [sb3(model), QLearner], 40).learners
    train(bertrand_v0.parallel_env(), learners, 20)
    assert model.num_timesteps == 60


@pytest.mark.parametrize("rivals", ["grim_trigger", QLearner, DQNLearner, sb3(DQN, **SMALL)])
def test_the_curb_seat_conforms(rivals, no_warnings):
    seat = gymnasium.make(
        SEAT, rivals=rivals, curb={"inject_every": 1, "warn_unread": False}
    ).unwrapped
    with no_warnings():
        check_env(seat, skip_render_check=rivals != "grim_trigger")
    seat.close()
    assert no_threads_left()


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_vector_environments_carry_injection(mode):
    options = {"vector_kwargs": {"context": "spawn"}} if mode == "async" else {}
    envs = gymnasium.make_vec(SEAT, 2, mode, rivals=QLearner, max_cycles=60, **options)
    envs.reset(seed=0)
    counts = np.zeros(2)
    for _ in range(210):
        infos = envs.step(np.array([3, 9]))[4]
        counts += [len(injected_in(infos, copy)) for copy in range(2)]
    envs.close()
    assert counts.tolist() == [10, 10]


def test_rivals_learn_or_stay_frozen_as_asked():
    quick = partial(QLearner, exploration_decay=1e-3)
    trained = train(bertrand_v0.parallel_env(), quick, 3000).learners["firm_1"]
    before = trained.q.copy()
    frozen = gymnasium.make(SEAT, rivals=trained, observation=["scaled", "scaled"]).unwrapped
    learning = gymnasium.make(SEAT, rivals=trained, keep_learning=True).unwrapped
    for seat in (frozen, learning):
        seat.reset(seed=0, options={"start": (2, 3)})
        seat.step(5)
    assert frozen.market_env.last_actions == (5, trained.greedy(33))
    assert np.array_equal(trained.q, before)
    assert (learning.learners["firm_1"].q != before).sum() == 1


V1 = "curb_agents:curb/BertrandCURB-v1"
TINY = {"buffer_size": 500, "learning_starts": 10, "policy_kwargs": {"net_arch": [8]}}


def seat_with_a_model():
    return gymnasium.make(V1, rivals=sb3(DQN, **TINY), curb=False, max_cycles=30)


def test_threads_change_no_result_and_no_global_generator():
    def run(seed):
        if seed % 2:
            result = train(bertrand_v0.parallel_env(), sb3(DQN, **TINY), steps=100, seed=seed)
            return result.learners["firm_0"].model.replay_buffer.actions.tolist()
        with seat_with_a_model() as seat:
            seat.reset(seed=seed)
            return [seat.step(3)[0] for _ in range(30)]

    alone, before = list(map(run, range(4))), torch.get_rng_state()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(4))) == alone
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.filterwarnings("ignore:Evaluation environment is not wrapped")
def test_a_model_may_be_evaluated_against_another_during_its_turn():
    with seat_with_a_model() as inner:
        callback = EvalCallback(inner, eval_freq=5, n_eval_episodes=1, verbose=0)
        rival = sb3(DQN, learn_options={"callback": callback}, **TINY)
        with gymnasium.make(V1, rivals=rival, curb=False) as seat:
            seat.reset(seed=0)
            for _ in range(6):
                seat.step(3)
    assert callback.last_mean_reward > 0


def test_a_seat_is_pickled_while_its_rival_learns():
    with seat_with_a_model() as seat:
        seat.reset(seed=0)
        for _ in range(12):
            seat.step(3)
        with pickle.loads(pickle.dumps(seat)) as loaded:
            for _ in range(8):
                loaded.step(3)
            # It lost the twelfth step, and is yet to be given the last.
            assert loaded.unwrapped.learners["firm_1"].model.replay_buffer.pos == 18


def test_no_synthetic_transition_is_lost_between_a_save_and_a_load(tmp_path):
    def seats():
        made = [partial(gymnasium.make, V1, curb={"inject_every": n}) for n in (10, 1000)]
        return DummyVecEnv(made)

    model = DQN("MlpPolicy", seats(), seed=0, **TINY | {"train_freq": 1})
    model.learn(20, InjectionCallback()).save(tmp_path / "model")
    model.save_replay_buffer(tmp_path / "buffer")
    model = DQN.load(tmp_path / "model", seats())
    model.load_replay_buffer(tmp_path / "buffer")
    model.learn(20, InjectionCallback(), reset_num_timesteps=False)
    assert 2 * model.replay_buffer.pos == 40 + 2 * 5
