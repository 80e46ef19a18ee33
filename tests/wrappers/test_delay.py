import gymnasium
import numpy as np
import pytest
from pettingzoo.test import parallel_api_test
from pettingzoo.utils import BaseParallelWrapper

from curb_envs import bertrand_v0, cournot_v0, noisy_cournot_v0, sequential_v0
from curb_envs.checks import NotApplicable
from curb_wrappers import CURB, Defection, Delay, find_curb


@pytest.mark.parametrize("periods", [0, 1, 3])
@pytest.mark.parametrize("memory", [1, 2])
def test_each_firm_sees_its_own_actions_at_once_and_the_others_late(periods, memory):
    market = cournot_v0.parallel_env(n_firms=3, n_actions=4, memory=memory)
    env, rng = Delay(market, periods), np.random.default_rng(0)
    for seed in (0, None):
        env.reset(seed=seed, options={"start": (1, 2, 3)})
        history = [(1, 2, 3)] * (periods + memory)
        for joint in rng.integers(4, size=(20, 3)).tolist():
            history.append(joint)
            seen, rewards, *_ = env.step(dict(zip(env.agents, joint, strict=True)))
            assert [*rewards.values()] == market.market.rewards[tuple(joint)].tolist()
            for firm, state in enumerate(seen.values()):
                assert list(np.unravel_index(state, (4,) * 3 * memory)) == [
                    history[t - periods * (other != firm)][other]
                    for t in range(-memory, 0)
                    for other in range(3)
                ]


def test_scaled_observations_are_late_too():
    env = Delay(bertrand_v0.parallel_env(observation="scaled"))
    env.reset(seed=0, options={"start": (0, 14)})
    seen = env.step({"firm_0": 7, "firm_1": 7})[0]
    assert seen["firm_0"] == pytest.approx([0.5, 14.5 / 15])


@pytest.mark.parametrize("recipe", ["nash", "literal", lambda _: Defection((1, 13), advance=True)])
@pytest.mark.parametrize("inside", [False, True])
def test_injection_starts_from_the_state_that_the_firm_is_shown(inside, recipe):
    market = bertrand_v0.parallel_env()
    env = CURB(Delay(market), injection=recipe) if inside else Delay(CURB(market, injection=recipe))
    env.reset(seed=0)
    for step in range(100):
        env.step({"firm_0": 3, "firm_1": step % 15})
    assert find_curb(env).injected[0].observation == 3 * 15 + 98 % 15


@pytest.mark.parametrize("module", [bertrand_v0, sequential_v0])
def test_conformance(module, no_warnings):
    with no_warnings():
        parallel_api_test(Delay(module.parallel_env(max_cycles=30), 2), 50)


def test_what_cannot_be_delayed_is_refused(foreign, dilemma):
    for env, message in [
        (foreign(dilemma), "Market.from_table"),
        (noisy_cournot_v0.parallel_env(), "nothing to delay"),
        (bertrand_v0.parallel_env(memory=0), "nothing to delay"),
        (BaseParallelWrapper(bertrand_v0.parallel_env()), "other wrappers outside"),
    ]:
        with pytest.raises(NotApplicable, match=message):
            Delay(env)
    with pytest.raises(ValueError, match="periods=-1"):
        Delay(bertrand_v0.parallel_env(), -1)


@pytest.mark.parametrize("rival", ["tit_for_tat", "grim_trigger", "best_response"])
@pytest.mark.parametrize(("name", "n_actions"), [("Bertrand", 15), ("Sequential", 7)])
def test_a_named_rival_answers_a_cut_as_much_later(rival, name, n_actions):
    def wait(periods):
        options = {"rivals": rival, "curb": False, "delay": {"periods": periods}}
        seat = gymnasium.make(f"curb_agents:curb/{name}CURB-v1", **options)
        seats = gymnasium.make_vec(f"curb_agents:curb/{name}CURB-v1", 1, **options)
        for each in (seat, seats):
            each.reset(seed=0, options={"start": (n_actions - 2,) * 2})
        answers = []
        for action in [n_actions - 2] * 8 + [2] * 10:
            assert seat.step(action)[1] == seats.step([action])[1][0]
            answers.append(seat.unwrapped.market_env.last_actions[1])
        return next(k for k, answer in enumerate(answers[8:]) if answer != answers[7])

    assert (wait(0), wait(4)) == (1, 5)
