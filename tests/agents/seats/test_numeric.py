import pickle
from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from stable_baselines3 import DQN
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

from curb_agents import InjectionCallback, QLearner, injected_in
from curb_envs.play.env import layers
from curb_envs.registry import MARKETS, env_id
from curb_wrappers.registry import REMEDIES

V1 = "curb_agents:curb/BertrandCURB-v1"
OFTEN = {"curb": {"inject_every": 10}, "max_cycles": 10}
SMALL = {"buffer_size": 500, "learning_starts": 500, "policy_kwargs": {"net_arch": [8]}}


def form(info):
    return {key: (type(v), np.shape(v), np.asarray(v).dtype) for key, v in info.items()}


@pytest.mark.parametrize("market", MARKETS)
def test_infos_are_numbers_of_one_form(market, no_warnings):
    name = "curb_agents:" + env_id(market, "CURB-v1")
    with no_warnings():
        gymnasium.make(name)
        curb = {"inject_every": 2, "injection": "observed", "warn_unread": False}
        env = gymnasium.make(name, rivals=QLearner, curb=curb, max_cycles=8)
        check_env(env.unwrapped, skip_render_check=True)
    env.action_space.seed(0)
    first, count = form(env.reset(seed=0)[1]), 0
    assert {kind.kind for *_, kind in first.values()} <= set("bif")
    for _ in range(40):
        *_, truncated, info = env.step(env.action_space.sample())
        count += info["injected_count"]
        assert form(info) == first
        assert not truncated or form(env.reset()[1]) == first
    assert count


@pytest.mark.parametrize("every", [1, 3])
@pytest.mark.parametrize("length", [1, 6])
def test_the_infos_hold_what_a_callback_hears(every, length):
    heard, made = [], []
    curb = {"inject_every": every, "injection": "literal", "callbacks": [heard.append]}
    env = gymnasium.make(V1, rivals=QLearner, observation="scaled", curb=curb, max_cycles=length)
    env.reset(seed=0)
    for action in range(12):
        *_, truncated, info = env.step(action)
        made += injected_in(pickle.loads(pickle.dumps(info)))
        if truncated:
            env.reset()
    made += env.unwrapped.held
    assert len(made) >= 55 // every
    np.testing.assert_equal([e[1:] for e in made], [e[1:] for e in heard if e.agent == "firm_0"])


def test_gymnasium_knows_the_latest_version():
    with pytest.warns(UserWarning, match="latest"):
        assert gymnasium.make(V1.removesuffix("-v1")).spec.id == "curb/BertrandCURB-v1"
    with pytest.raises(gymnasium.error.DeprecatedEnv, match="use `curb/BertrandCURB-v1`"):
        gymnasium.spec("curb/BertrandCURB-v0")


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("limit", ["max_cycles", "max_episode_steps"])
def test_no_autoreset_mode_hides_a_transition(mode, limit):
    options = {"curb": {"inject_every": 10}, limit: 10}
    envs = gymnasium.make_vec(V1, 2, "sync", {"autoreset_mode": mode}, **options)
    envs.reset(seed=0)
    counts = np.zeros(2)
    for _ in range(57):
        *_, ended, infos = envs.step(np.array([9, 9]))
        counts += [len(injected_in(infos, copy)) for copy in range(2)]
        if mode == AutoresetMode.DISABLED and ended.any():
            envs.reset(options={"reset_mask": ended})
    assert counts.tolist() == [25, 25]


def test_the_reader_finds_what_an_outer_limit_sets_aside():
    limit = partial(gymnasium.wrappers.TimeLimit, max_episode_steps=10)
    same_step = {"autoreset_mode": AutoresetMode.SAME_STEP}
    envs = gymnasium.make_vec(V1, 2, "sync", same_step, [limit], curb={"inject_every": 10})
    envs.reset(seed=0)
    assert sum(len(injected_in(envs.step(np.array([9, 9]))[4], 1)) for _ in range(20)) == 10
    with pytest.raises(ValueError, match="index"):
        injected_in(envs.step(np.array([9, 9]))[4])


def test_an_array_converter():
    pytest.importorskip("numpy", "2.1", "Gymnasium converts arrays only from NumPy 2.1 on")
    import torch

    env = gymnasium.wrappers.NumpyToTorch(gymnasium.make(V1, observation="scaled", **OFTEN))
    env.reset(seed=0)
    for _ in range(10):
        env.step(torch.tensor(9))
    env.reset()
    assert [each.action for each in injected_in(env.step(torch.tensor(9))[4])] == [1] * 5


def test_the_callback_fills_a_buffer_alike_whichever_limit_ends_an_episode():
    outer = {"curb": OFTEN["curb"], "max_episode_steps": 10}
    by_market, by_wrapper = (
        DQN("MlpPolicy", make_vec_env(V1, 2, 0, env_kwargs=options), seed=0, **SMALL)
        .learn(80, InjectionCallback())
        .replay_buffer
        for options in (OFTEN, outer)
    )
    assert by_market.size() == 60
    for table in ("observations", "actions", "rewards", "next_observations", "dones"):
        np.testing.assert_array_equal(getattr(by_market, table), getattr(by_wrapper, table))


def test_a_model_without_the_callback_is_warned():
    with pytest.warns(UserWarning, match="InjectionCallback") as told:
        DQN("MlpPolicy", gymnasium.make(V1, curb={"inject_every": 10}), **SMALL).learn(100)
    assert len(told) == 1


@pytest.mark.parametrize("vector", [DummyVecEnv, partial(SubprocVecEnv, start_method="fork")])
def test_the_callback_takes_transitions_from_any_process(vector):
    seats = vector([partial(gymnasium.make, V1, curb={"inject_every": 10})])
    model = DQN("MlpPolicy", seats, **SMALL).learn(100, InjectionCallback())
    assert model.replay_buffer.size() == 150
    seats.close()


def test_only_a_loop_that_reads_nothing_is_warned():
    def loop(read):
        env = gymnasium.make(V1, curb={"inject_every": 2})
        env.reset(seed=0)
        for _ in range(20):
            read(env.step(3)[4])

    with pytest.warns(UserWarning, match="injected_in"):
        loop(lambda info: info["profit"])
    for read in (injected_in, dict, dict.copy, lambda info: info.get("injected_reward")):
        loop(read)


def test_each_remedy_is_a_keyword():
    def remedies(**options):
        env = gymnasium.make(V1, **options).unwrapped.env
        return [key for key, kind in REMEDIES.items() if any(type(e) is kind for e in layers(env))]

    assert remedies() == remedies(curb={}) == remedies(curb=None) == ["curb"]
    assert remedies(curb=False) == []
    assert remedies(regret_tax=True) == ["curb", "regret_tax"]
    assert remedies(curb=False, delay={"periods": 2}) == ["delay"]
    with pytest.raises(ValueError, match="delay=2 is not valid"):
        remedies(delay=2)
    with pytest.raises(ValueError, match="Did you mean 'penalty'"):
        remedies(curb={"penalti": 1})


def test_held_and_new_transitions_fit_where_firms_take_turns():
    options = {"firm": 1, "max_cycles": 5, "curb": {"inject_every": 5}}
    env = gymnasium.make("curb_agents:curb/SequentialCURB-v1", **options)
    env.reset(seed=0)
    for _ in range(5):
        env.step(3)
    env.reset()
    assert len(injected_in(env.step(3)[4])) == 10


@pytest.mark.parametrize("name", ["curb_envs:curb/Bertrand-v0", V1])
def test_frames_are_collected_in_a_list_mode(name):
    seat = gymnasium.make(name, render_mode="ansi_list")
    seats = gymnasium.make_vec(name, 2, render_mode="ansi_list")
    one_by_one = gymnasium.make(name, render_mode="ansi")
    for env in (seat, seats, one_by_one):
        env.reset(seed=0)
    frames = [one_by_one.render()]
    for action in (3, 4):
        for env in (seat, seats, one_by_one):
            env.step(np.full(env.action_space.shape, action))
        frames.append(one_by_one.render())
    assert seat.render() == seats.render()[0] == frames
    assert seat.render_mode == seats.render_mode == "ansi_list"


@pytest.mark.parametrize("engine", ["compiled", "python"])
def test_what_skrl_asks_of_an_environment(engine):
    seats = gymnasium.make_vec(V1, 2, engine=engine)
    assert gymnasium.vector.VectorEnv in type(seats).__bases__
    assert gymnasium.Env in type(gymnasium.make(V1).unwrapped).__bases__
    assert seats.call("render") == (None, None)
    with pytest.raises(ValueError, match="sync"):
        seats.call("take_held")
