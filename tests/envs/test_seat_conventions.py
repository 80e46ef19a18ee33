"""A seat keeps the conventions of `gymnasium.Env` and of its spec."""

import gymnasium
import numpy as np
import pytest

from curb_agents import QLearner, injected_in

IDS = "curb_envs:curb/Bertrand-v0", "curb_agents:curb/BertrandCURB-v1"
QUIET = {"warn_unread": False}


def make(name, **options):
    return gymnasium.make(name, **options, **({"curb": QUIET} if "CURB" in name else {}))


def length(seat):
    seat.reset(seed=0)
    return next((step for step in range(1, 1300) if seat.step(3)[3]), None)


@pytest.mark.parametrize("name", IDS)
@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({}, 1000),
        ({"max_cycles": 7}, 7),
        ({"max_episode_steps": 1200}, 1200),
        ({"max_episode_steps": -1}, None),
    ],
)
def test_the_spec_makes_the_same_seat(name, options, steps):
    seat = make(name, **options)
    assert length(seat) == length(gymnasium.make(seat.spec)) == steps


@pytest.mark.parametrize("name", IDS)
@pytest.mark.parametrize("cycles", [1001, None])
def test_an_episode_that_the_registered_limit_would_cut_is_refused(name, cycles):
    with pytest.raises(ValueError, match=f"max_episode_steps={cycles or -1} in its place"):
        make(name, max_cycles=cycles)


@pytest.mark.parametrize("name", IDS)
def test_the_market_draws_from_np_random(name):
    def start(seed):
        seat = make(name, memory=2).unwrapped
        seat.np_random = np.random.default_rng(seed)
        return [seat.reset()[0] for _ in range(3)]

    assert start(0) == start(0) != start(1)


def test_infos_are_plain_dicts_with_the_same_keys():
    seat = gymnasium.make(IDS[1])
    infos = [seat.reset(seed=0)[1], *(seat.step(3)[4] for _ in range(200))]
    assert sum(len(injected_in(info)) for info in infos) == 10
    assert {(type(info), *sorted(info)) for info in infos} == {(dict, *sorted(infos[0]))}


def test_a_rival_hears_of_the_end_that_a_time_limit_makes():
    heard = []

    class Rival:
        def __init__(self, role):
            pass

        def act(self, observation):
            return 3

        def learn(self, transition):
            heard.append(transition.truncated)

    seat = gymnasium.make(IDS[1], rivals=Rival, curb=False, max_episode_steps=3)
    for seed in (0, None):
        seat.reset(seed=seed)
        for _ in range(3):
            seat.step(3)
    seat.reset()
    assert heard == [False, False, True] * 2


def test_a_loop_that_makes_its_learning_rival_anew_for_every_episode_is_refused():
    seat = gymnasium.make(IDS[1], rivals=QLearner, curb=False)
    with pytest.raises(ValueError, match=r"a rival that learns forget.*seed the first reset only"):
        for seed in range(11):
            seat.reset(seed=seed)
            for _ in range(1000):
                seat.step(3)
