"""CURB says so when it is only half on, and is silent otherwise."""

import copy
import pickle

import numpy as np
import pytest
import supersuit
from pettingzoo.test import parallel_api_test

from curb_envs import bertrand_v0
from curb_wrappers import CURB, Transition
from curb_wrappers.curb.unread import UnreadCheck, WatchedTransitions

PLAY = {"firm_0": 9, "firm_1": 9}


def loop(env, after=lambda: None, steps=1000):
    env.reset(seed=0)
    for _ in range(steps):
        env.step(PLAY)
        after()


def test_a_loop_that_never_reads_is_told_once():
    with pytest.warns(UserWarning, match="Nothing reads.*env.injected.*RegretTax") as told:
        loop(CURB(bertrand_v0.parallel_env()))
    assert len(told) == 1


def test_supersuits_vector_environment_is_told():
    vector = supersuit.pettingzoo_env_to_vec_env_v1(CURB(bertrand_v0.parallel_env()))
    vector.reset(seed=0)
    with pytest.warns(UserWarning, match="Nothing reads"):
        for _ in range(500):
            vector.step(np.array([9, 9]))


def test_readers_and_checkers_are_not_told(no_warnings):
    def market(**options):
        return CURB(bertrand_v0.parallel_env(), **options)

    with no_warnings():
        loop(env := market(), lambda: env.injected)
        loop(env := market(), lambda: env.injected_for("firm_1", env.state_index))
        loop(market(callbacks=[id]))
        loop(market(injection=None))
        loop(market(firms=[]))
        parallel_api_test(market(), 1000)


def sent(watched):
    return pickle.loads(pickle.dumps(watched))


@pytest.mark.parametrize("carry", [lambda watched: watched, copy.deepcopy, sent])
def test_an_offer_counts_as_lost_only_when_it_is_dropped_unread(carry, no_warnings):
    def offers():
        unread = UnreadCheck("Read them.")
        return (
            carry(WatchedTransitions.of([Transition(0, 0, 1, 0.5, 0)], unread)) for _ in range(10)
        )

    with no_warnings():
        kept = list(offers())
    assert sum(len(list(watched)) for watched in kept) == 10
    with pytest.warns(UserWarning, match="Read them") as told:
        assert sum(map(len, offers())) == 10
    assert len(told) == 1


@pytest.mark.parametrize(("length", "options"), [(50, {}), (120, {"start": 150})])
def test_seeding_every_short_episode_is_told(length, options, no_warnings):
    def episodes(seeds):
        env = CURB(bertrand_v0.parallel_env(max_cycles=length), callbacks=[id], **options)
        for seed in seeds:
            env.reset(seed=seed)
            while env.agents:
                env.step(PLAY)

    with pytest.warns(UserWarning, match="seed the first reset only"):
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
