"""Synthetic transitions arrive. In a user's own loop, CURB says so if they seem not to."""

import copy

import gymnasium
import numpy as np
import pytest
import supersuit

from curb_agents import injected_in
from curb_agents.adapters.parallel import InjectedInfos
from curb_envs import bertrand_v0
from curb_wrappers import CURB

PLAY = {"firm_0": 9, "firm_1": 9}


def loop(env, after=lambda: None, steps=1000):
    env.reset(seed=0)
    for _ in range(steps):
        env.step(PLAY)
        after()


def test_a_loop_that_never_reads_is_told_once():
    with pytest.warns(UserWarning, match="Nothing reads.*env.injected.*warn_unread=False") as told:
        loop(CURB(bertrand_v0.parallel_env()))
    assert len(told) == 1


def test_supersuits_vector_environment_is_told():
    vector = supersuit.pettingzoo_env_to_vec_env_v1(CURB(bertrand_v0.parallel_env()))
    vector.reset(seed=0)
    with pytest.warns(UserWarning, match="Nothing reads"):
        for _ in range(500):
            vector.step(np.array([9, 9]))


def test_readers_are_not_told(no_warnings):
    def market(**options):
        return CURB(bertrand_v0.parallel_env(), **options)

    with no_warnings():
        loop(env := market(), lambda: env.injected)
        loop(env := market(), lambda: env.injected_for("firm_1", env.state_index))
        loop(market(callbacks=[id]))
        loop(market(injection=None))
        loop(market(firms=[]))
        loop(market(warn_unread=False))


@pytest.mark.parametrize(("length", "options"), [(50, {}), (120, {"start": 150})])
def test_seeding_every_short_episode_is_refused(length, options, no_warnings):
    def episodes(seeds):
        env = CURB(bertrand_v0.parallel_env(max_cycles=length), callbacks=[id], **options)
        for seed in seeds:
            env.reset(seed=seed)
            while env.agents:
                env.step(PLAY)

    with pytest.raises(ValueError, match="seed the first reset only"):
        episodes(range(12))
    with no_warnings():
        episodes([0] + [None] * 11)


def test_unseeded_copies_inject_differently():
    def injected(env):
        env.reset()
        env.step(PLAY)
        return [transition.action for transition in env.injected]

    env = CURB(bertrand_v0.parallel_env(), injection="median", inject_every=1, inject_count=50)
    assert injected(copy.deepcopy(env)) != injected(copy.deepcopy(env))


def test_an_episodes_last_figures_survive_an_automatic_reset():
    vector = supersuit.pettingzoo_env_to_vec_env_v1(CURB(bertrand_v0.parallel_env(max_cycles=8)))
    vector.reset(seed=0)
    for joint in zip([5, 5, 2, 5, 5, 2, 5, 5], [5, 5, 5, 1, 5, 5, 5, 5], strict=True):
        infos = vector.step(np.array(joint))[4]
    assert (infos[1]["tv"], infos[1]["penalty"]) == pytest.approx((0.5, 0.25 / 0.337490), 1e-5)


@pytest.mark.parametrize("length", [None, 100, 50, 1])
def test_a_reset_within_a_step_loses_no_transition(length):
    market = bertrand_v0.parallel_env(observation="scaled", max_cycles=length)
    vector = supersuit.pettingzoo_env_to_vec_env_v1(InjectedInfos(CURB(market)))
    vector.reset(seed=0)
    infos = [info for _ in range(301) for info in vector.step(np.array([3, 3]))[4]]
    assert sum(len(injected_in(info)) for info in infos) == 3 * 5 * 2


@pytest.mark.parametrize("copies", [None, 2])
def test_a_seat_is_told_unless_injected_in_is_called(copies, no_warnings):
    def play(read=lambda info: None, **curb):
        name = "curb/BertrandCURB-v1"
        make = {"curb": {"inject_every": 5, **curb}}
        seat = gymnasium.make_vec(name, copies, **make) if copies else gymnasium.make(name, **make)
        seat.reset(seed=0)
        for _ in range(40):
            read(seat.step(seat.action_space.sample())[4])

    with pytest.warns(UserWarning, match="Nothing reads") as told:
        play()
    assert len(told) == 1
    with no_warnings():
        play(warn_unread=False)
        play(lambda info: injected_in(info, 0 if copies else None))
