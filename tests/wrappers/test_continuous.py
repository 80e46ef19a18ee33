import copy

import gymnasium
import numpy as np
import pytest
from pettingzoo.test import parallel_api_test
from stable_baselines3 import SAC, TD3

from curb_agents import Frozen, InjectionCallback, QLearner, sb3, train
from curb_envs import bertrand_v0
from curb_wrappers import CURB, Continuous, RegretTax

SEAT = "curb_agents:curb/BertrandCURB-v1"
REWARDS = bertrand_v0.parallel_env().market.rewards
SMALL = {
    "buffer_size": 99,
    "learning_starts": 16,
    "batch_size": 8,
    "policy_kwargs": {"net_arch": [8]},
}


def market():
    return bertrand_v0.parallel_env(observation="scaled")


def test_each_action_has_an_equal_part_in_order(foreign):
    env = Continuous(foreign(np.zeros((4, 2000, 2)), starts=[-2, 0]))
    quotes = [env.quote("player_0", [x]) for x in np.linspace(-1, 1, 400)]
    assert quotes == [-2] * 100 + [-1] * 100 + [0] * 100 + [1] * 100
    assert all(env.quote("player_1", env.unquote("player_1", a)) == a for a in range(2000))


def test_it_conforms(no_warnings):
    with no_warnings():
        parallel_api_test(Continuous(CURB(bertrand_v0.parallel_env(max_cycles=30))), 50)


@pytest.mark.parametrize("bad", [[1.01], [np.nan], -np.inf, [0.1, 0.2], [], 1, True, "0.5", None])
def test_a_bad_action_changes_nothing(bad):
    env = Continuous(CURB(market()))
    seat = gymnasium.make(SEAT, rivals=QLearner, continuous=True).unwrapped
    env.reset(seed=0)
    seat.reset(seed=0)
    with pytest.raises(ValueError, match="firm_1's action"):
        env.step({"firm_0": [0.0], "firm_1": bad})
    with pytest.raises(ValueError, match="firm_0's action"):
        seat.step(bad)
    assert env.unwrapped.game.position["periods"] == 0
    assert seat.learners["firm_1"].epsilon == 1


def test_what_cannot_be_wrapped():
    with pytest.raises(ValueError, match="needs a Discrete grid"):
        Continuous(Continuous(market()))
    with pytest.raises(ValueError, match="continuous=True"):
        Continuous(gymnasium.make(SEAT))
    with pytest.raises(ValueError, match="injects nothing"):
        Continuous(market()).on_injection(print)


def test_every_way_of_reading_maps_actions_back():
    env, heard = Continuous(CURB(market(), inject_every=1, inject_count=1)), []
    env.on_injection(heard.append)
    env.reset(seed=0)
    seen = env.step({"firm_0": [0.5], "firm_1": [0.5]})[0]
    found = heard + env.injected + env.injected_for("firm_0", seen["firm_0"])
    np.testing.assert_allclose([each.action for each in found], [[-0.8]] * 5)


def check(buffer, firm, remedy):
    """Twenty real steps, and under CURB an injection after each ten."""
    assert buffer.size() == (30 if remedy is CURB else 20)
    real = np.r_[:20]
    if remedy is CURB:
        real, made = np.r_[:10, 15:25], np.r_[10:15, 25:30]
        np.testing.assert_allclose(buffer.actions[made], -0.8, 1e-6)
        np.testing.assert_allclose(buffer.rewards[made], REWARDS[1, 13, 0], 1e-6)
    joint = (buffer.next_observations[real, 0] * 15).astype(int)
    assert (joint[:, firm] == ((buffer.actions[real, 0, 0] + 1) * 7.5).astype(int)).all()
    assert remedy is CURB or not np.allclose(buffer.rewards[real, 0], REWARDS[*joint.T, firm])


@pytest.mark.parametrize("remedy", [CURB, RegretTax])
def test_sac_and_td3_learn_against_each_other(remedy):
    env = Continuous(remedy(market(), **({"inject_every": 10} if remedy is CURB else {})))
    learners = train(env, [sb3(SAC, **SMALL), sb3(TD3, **SMALL)], 20).learners
    for firm, learner in enumerate(learners.values()):
        assert learner.model._n_updates == 4
        check(learner.model.replay_buffer, firm, remedy)
    frozen = train(env, [Frozen(each) for each in learners.values()], 5)
    assert np.isfinite(frozen.collusion_index)


@pytest.mark.parametrize("remedy", [CURB, RegretTax])
def test_sac_and_td3_on_a_seat(remedy):
    asked = (
        {"curb": {"inject_every": 10}} if remedy is CURB else {"curb": False, "regret_tax": True}
    )
    options = {"observation": "scaled", "continuous": [0, 1], **asked}
    env = gymnasium.make(SEAT, rivals=sb3(TD3, **SMALL), **options)
    model = SAC("MlpPolicy", env, seed=0, **copy.deepcopy(SMALL)).learn(20, InjectionCallback())
    check(model.replay_buffer, 0, remedy)
    env.close()
    check(env.unwrapped.learners["firm_1"].model.replay_buffer, 1, remedy)
    for rival in (model, "nash"):
        env = gymnasium.make(SEAT, rivals=rival, **options)
        seen, _ = env.reset(seed=0)
        env.step(np.array([1.0], np.float32))
        theirs = int((model.predict(seen, deterministic=True)[0][0] + 1) * 7.5)
        assert env.unwrapped.market_env.last_actions == (14, 1 if rival == "nash" else theirs)


def test_a_rescaled_box_is_followed():
    env = gymnasium.make(SEAT, observation="scaled", continuous=True, curb={"inject_every": 10})
    env = gymnasium.wrappers.RescaleAction(env, np.float32(1), np.float32(2))
    model = TD3("MlpPolicy", env, seed=0, **SMALL).learn(20, InjectionCallback())
    check(model.replay_buffer, 0, CURB)


@pytest.mark.parametrize("engine", [None, "auto"])
@pytest.mark.parametrize("bounds", [(1.4, 2.0), (1.1, 1.2)])
def test_the_ends_of_a_box_rescaled_in_float32_are_the_ends_of_the_grid(engine, bounds):
    name, options = "curb_agents:curb/BertrandCURB-v1", {"continuous": True, "curb": False}
    if engine:
        seats = gymnasium.make_vec(name, 2, engine=engine, **options)
        env = gymnasium.wrappers.vector.RescaleAction(seats, *np.float32(bounds))
    else:
        env = gymnasium.wrappers.RescaleAction(gymnasium.make(name, **options), *np.float32(bounds))
    env.reset(seed=0)
    grid = env.unwrapped.market.grids[0]
    assert np.all(env.step(env.action_space.low)[4]["price"] == grid[0])
    assert np.all(env.step(env.action_space.high)[4]["price"] == grid[-1])
