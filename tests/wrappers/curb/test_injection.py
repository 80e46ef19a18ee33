import numpy as np
import pettingzoo
import pytest
import supersuit
from gymnasium.spaces import Box, Discrete
from pettingzoo.test import parallel_api_test

from curb_envs import bertrand_v0, cournot_v0
from curb_wrappers import CURB, Defection, find_curb


def injected_after(env, play):
    got = []
    find_curb(env).on_injection(got.append)
    env.reset(seed=0)
    for joint in play:
        env.step(dict(zip(env.agents, joint, strict=False)))
    return got


def test_nash_recipe_rate_and_content():
    env = CURB(bertrand_v0.parallel_env(), injection="nash")
    got = injected_after(env, [(8, 9)] * 350)
    assert len(got) == 3 * 2 * 5
    weights = np.exp((2 - np.array([1.472927, 1.924981])) / 0.25)
    reward = 0.472927 * weights[0] / (1 + weights.sum()) / 0.337490
    for transition in got:
        assert transition[1:] == pytest.approx((129, 1, reward, 129, False, False), rel=1e-5)


@pytest.mark.parametrize(
    ("module", "defections", "rival"), [(bertrand_v0, range(5), 8), (cournot_v0, range(5, 15), 7)]
)
@pytest.mark.parametrize("recipe", ["median", "literal"])
def test_median_recipes(module, defections, rival, recipe):
    # The medians are 4.5 and 7.5, each between two actions.
    env = CURB(module.parallel_env(), injection=recipe, inject_every=4, inject_count=200)
    got = injected_after(env, [(3, 7), (6, 8)] * 2)[:200]
    assert {t.action for t in got} == set(defections)
    for t in got:
        assert t.reward == env.market.rewards[t.action, rival, 0]
        assert t.next_observation == (15 * t.action + rival if recipe == "literal" else 98)


def test_no_defection_is_injected_at_the_end_of_the_grid():
    got = injected_after(CURB(bertrand_v0.parallel_env(), injection="median"), [(0, 3)] * 100)
    assert [t.agent for t in got] == ["firm_1"] * 5


def test_adaptive_teaches_every_action_in_one_state():
    env = CURB(bertrand_v0.parallel_env(), injection="adaptive", inject_every=1, firms=[0])
    got = injected_after(env, [(12, 11), (9, 9), (8, 8), (7, 7)])
    assert [t.observation for t in got] == [191] * 15 + [112] * 5
    assert [t.action for t in got[:15]] == list(range(15))
    assert [t.action for t in got[:15] if not t.terminated] == [1]
    assert [t.reward for t in got[:15]] == env.market.rewards[:, 11, 0].tolist()


@pytest.mark.parametrize(("shift", "rewards"), [(0, [4, 3]), (-5, [-1, -2 - 100 * 4])])
def test_adaptive_needs_no_model_and_ending_never_spares_a_loss(foreign, dilemma, shift, rewards):
    game = foreign(dilemma + shift)
    env = CURB(game, injection="adaptive", aggressive="low", inject_every=6, inject_count=2)
    got = injected_after(env, [(0, 0), (0, 1), (1, 0), *[(1, 1)] * 3])[:2]
    assert [t.reward for t in got] == rewards
    assert [t.action for t in got if t.terminated] == [1]


def test_observed_uses_no_reward_that_it_has_not_seen():
    env = CURB(bertrand_v0.parallel_env(), injection="observed", inject_every=2, inject_count=15)
    got = injected_after(env, [(9, 9)] * 2)
    assert {t.reward for t in got} == {env.market.rewards[9, 9, 0]}


@pytest.mark.parametrize("as_function", [False, True])
def test_a_payoff_model_for_spaces_that_do_not_start_at_zero(foreign, dilemma, as_function):
    def model(actions):
        return dict(
            zip(actions, dilemma[actions["player_0"] - 5, actions["player_1"] + 2], strict=True)
        )

    game = foreign(dilemma, starts=[5, -2])
    payoffs = model if as_function else dilemma
    env = CURB(game, injection="nash", aggressive="low", payoffs=payoffs, inject_count=1)
    got = injected_after(env, [(6, -1)] * 100)
    assert [(t.action, t.reward, t.observation) for t in got] == [(5, 4, 10), (-2, 4, 10)]


def test_an_agent_that_has_left_gets_nothing(foreign):
    game = foreign(np.ones((2, 3, 4, 3)), leaves={"player_2": 2})
    env = CURB(game, injection="observed", aggressive="high", inject_every=2, inject_count=1)
    assert [t.agent for t in injected_after(env, [(1, 1, 1)] * 4)] == ["player_0", "player_1"] * 2
    parallel_api_test(env, 20)


def test_own_recipe():
    def recipe(situation):
        return Defection((2, situation.medians[1]), advance=True) if situation.firm == 0 else None

    env = CURB(bertrand_v0.parallel_env(), injection=recipe, inject_count=1)
    (got,) = injected_after(env, [(9, 8)] * 100)
    assert got[:5] == ("firm_0", 143, 2, env.market.rewards[2, 8, 0], 38)
    with pytest.raises(ValueError, match="recipe=99"):
        injected_after(CURB(env.env, injection=lambda _: Defection((99, 0))), [(9, 8)] * 100)


def test_supersuit_inside_and_outside(no_warnings):
    def market():
        return bertrand_v0.parallel_env(observation="scaled")

    inside = CURB(supersuit.frame_stack_v1(market(), 3), injection="nash")
    outside = supersuit.frame_stack_v1(CURB(market(), injection="nash"), 3)
    for env in (inside, outside):
        with no_warnings():
            parallel_api_test(env, 120)
        env.reset(seed=0)
        for _ in range(100):
            seen = env.step({"firm_0": 3, "firm_1": 4})[0]["firm_0"]
        transition = find_curb(env).injected_for("firm_0", seen)[0]
        assert transition.observation.tolist() == seen.tolist()
        assert len(seen) == 6


def test_rewards_changed_inside_the_wrapper_are_refused():
    env = CURB(supersuit.reward_lambda_v0(bertrand_v0.parallel_env(), lambda reward: 9 * reward))
    with pytest.raises(ValueError, match="pass payoffs="):
        injected_after(env, [(3, 4)] * 100)


def test_actions_changed_inside_the_wrapper_leave_the_payoffs_unknown():
    def coarse():
        return supersuit.action_lambda_v1(
            bertrand_v0.parallel_env(), lambda action, _: 2 * action, lambda _: Discrete(8)
        )

    with pytest.raises(ValueError, match="needs the stage payoffs"):
        CURB(coarse(), injection="nash")
    env = CURB(coarse(), injection="adaptive")
    assert injected_after(env, [(3, 4)] * 100)[3].reward == env.unwrapped.market.rewards[6, 8, 0]


def test_a_setting_cannot_be_assigned_to_no_effect():
    env = CURB(bertrand_v0.parallel_env(), 0.2, penalty_units="reward")
    assert (env.penalty.tolist(), env.window, env.injection) == ([0.2, 0.2], 500, "paper")
    with pytest.raises(AttributeError):
        env.penalty = 0.1


def test_pettingzoos_own_environment(no_warnings):
    env = CURB(pettingzoo.make("parallel", "classic/rps-v2"), injection=None, aggressive="low")
    with no_warnings():
        parallel_api_test(env, 100)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": -1}, "penalty=-1"),
        ({"penalty": float("nan")}, "penalty=nan"),
        ({"window": 1}, "window=1"),
        ({"window": 10**9}, "1,000,000"),
        ({"injection": "nsh"}, "Did you mean 'nash'"),
        ({"inject_every": 0}, "inject_every=0"),
        ({"criterion": 3}, "criterion=3"),
        ({"divergence": "kl"}, "divergence 'kl'"),
        ({"direction_filter": "no"}, "direction_filter='no'"),
        ({"firms": [2]}, "firms=2"),
        ({"firms": ["firm_7"]}, "firm 'firm_7'"),
        ({"start": 5, "stop": 4}, "stop=4"),
        ({"penalty_units": "euro"}, "penalty_units 'euro'"),
        ({"payoffs": np.ones((3, 3, 2))}, r"\(15, 15, 2\)"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        CURB(bertrand_v0.parallel_env(), **options)


def test_what_a_foreign_environment_lacks_is_named(foreign, dilemma):
    game = foreign(dilemma)
    with pytest.raises(ValueError, match="aggressive='low'"):
        CURB(game, injection=None)
    with pytest.raises(ValueError, match=r"injection='nash' needs the stage payoffs.*payoffs="):
        CURB(game, injection="nash", aggressive="low")
    with pytest.raises(ValueError, match="'literal' makes up states"):
        CURB(game, injection="literal", aggressive="low", payoffs=dilemma)
    with pytest.raises(ValueError, match="ParallelEnv, not TurnByTurn"):
        CURB(bertrand_v0.env())
    with pytest.raises(ValueError, match="under CURB already"):
        CURB(CURB(bertrand_v0.parallel_env()))
    game.actions["player_1"] = Box(0, 1)
    with pytest.raises(ValueError, match=r"'player_1' acts in Box.*Discrete"):
        CURB(game, injection=None, aggressive="low")
