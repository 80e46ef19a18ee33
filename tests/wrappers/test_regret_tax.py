import copy
import itertools
import pickle

import numpy as np
import pytest
import supersuit
from pettingzoo.test import parallel_api_test
from pettingzoo.utils import BaseParallelWrapper

from curb_envs import bertrand_v0, cournot_v0, noisy_cournot_v0, platform_v0
from curb_wrappers import CURB, RegretTax, find_curb


def play(env, joints):
    env.reset(seed=0)
    return [env.step(dict(zip(env.agents, joint, strict=False))) for joint in joints]


def taxed(table, joint, firm, scale, offset):
    others = [*joint[:firm], slice(None), *joint[firm + 1 :], firm]
    return scale * (table[(*joint, firm)] - table[tuple(others)].max()) + offset


@pytest.mark.parametrize(
    "market",
    [
        bertrand_v0.parallel_env(n_actions=5),
        cournot_v0.parallel_env(n_firms=3, n_actions=3, cost=[0, 5, 10]),
        noisy_cournot_v0.parallel_env(),
    ],
)
def test_rewards_follow_the_formula_and_infos_keep_the_profit(market):
    joints = list(itertools.product(*map(range, market.market.shape)))
    plain = play(market, joints)
    steps = play(RegretTax(market, 3, 0.7), joints)
    for joint, step, untaxed in zip(joints, steps, plain, strict=True):
        for firm, agent in enumerate(market.possible_agents):
            assert step[1][agent] == pytest.approx(
                taxed(market.market.rewards, joint, firm, 3, 0.7)
            )
            assert step[4][agent]["profit"] == untaxed[4][agent]["profit"]
            assert step[4][agent]["tax"] == pytest.approx(untaxed[1][agent] - step[1][agent])


def test_regret_is_that_of_the_regime_in_force():
    # The incumbent keeps the buyers at 9, though a newcomer at 9 would lose them to the cut.
    env = RegretTax(platform_v0.parallel_env(rule="dpdp"))
    infos = play(env, [(9, 12), (9, 8)])[-1][4]
    assert infos["firm_0"]["profit"] > 0
    assert infos["firm_0"]["regret"] == 0 < infos["firm_1"]["regret"]


def test_learned_payoffs_use_only_what_was_seen(foreign, dilemma):
    env = RegretTax(foreign(dilemma, starts=[5, -2]), 2, 9)
    steps = play(env, [(6, -1), (5, -1), (6, -1)])
    assert [step[1]["player_0"] for step in steps] == [9, 9, 9 - 2 * (4 - 3)]


def test_noisy_payoffs_are_averaged_not_maximised(foreign, dilemma):
    rng = np.random.default_rng(0)
    noisy = supersuit.reward_lambda_v0(foreign(dilemma), lambda r: r + 3 * rng.normal())
    steps = play(RegretTax(noisy, 1, 0), [(0, 0), (0, 1), (1, 0), (1, 1)] * 1500)
    assert [step[1]["player_0"] for step in steps[-4:]] == pytest.approx([0, 0, -1, -1], abs=0.3)


def test_a_floor_bounds_real_and_synthetic_rewards(foreign, dilemma, no_warnings):
    env = CURB(RegretTax(bertrand_v0.parallel_env(), 100, 1, floor=0), penalty=0, inject_every=3)
    paid = [step[1]["firm_0"] for step in play(env, [(1, 1), (2, 1), (13, 13)])]
    assert paid == pytest.approx([1, taxed(env.market.rewards, (2, 1), 0, 100, 1), 0])
    assert 0 < paid[1] < 1
    assert env.injected[0].reward == 0
    ending = foreign(dilemma, leaves={"player_0": 2, "player_1": 2})
    with no_warnings():
        play(RegretTax(ending, floor=0), [(0, 1), (1, 1)])


def test_firms_start_and_stop():
    market = bertrand_v0.parallel_env()
    steps = play(RegretTax(market, firms=["firm_1"], start=1, stop=3), [(9, 9)] * 4)
    paid = market.market.rewards[9, 9, 0]
    assert [step[1]["firm_0"] for step in steps] == [paid] * 4
    assert [step[1]["firm_1"] == paid for step in steps] == [True, False, False, True]


def test_either_order_with_curb_gives_the_same_real_and_synthetic_rewards(no_warnings):
    joints = np.random.default_rng(0).integers(15, size=(100, 2)).tolist()
    table = bertrand_v0.parallel_env().market.rewards
    for env in (
        CURB(RegretTax(bertrand_v0.parallel_env(), 3, 0.7), direction_filter=False),
        RegretTax(CURB(bertrand_v0.parallel_env(), direction_filter=False), 3, 0.7),
    ):
        with no_warnings():
            _, rewards, _, _, infos = play(env, joints)[-1]
        assert max(info["penalty"] for info in infos.values()) > 0
        for firm, agent in enumerate(rewards):
            expected = taxed(table, joints[-1], firm, 3, 0.7) - infos[agent]["penalty"]
            assert rewards[agent] == pytest.approx(expected)
        assert find_curb(env).injected[0].reward == pytest.approx(taxed(table, (1, 13), 0, 3, 0.7))


def test_conformance_and_copies(foreign, dilemma, no_warnings):
    for env in (RegretTax(bertrand_v0.parallel_env()), RegretTax(foreign(dilemma, length=9))):
        with no_warnings():
            parallel_api_test(env, 50)
    env = RegretTax(CURB(bertrand_v0.parallel_env()), payoffs="learned")
    play(env, [(7, 9)])
    paired = [copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env]
    first, *others = (twin.step({"firm_0": 14, "firm_1": 9})[1] for twin in paired)
    assert others == [first] * 2
    assert first["firm_0"] < env.offset


def test_what_would_mislead_is_told_or_refused(foreign, dilemma):
    scaled = supersuit.reward_lambda_v0(bertrand_v0.parallel_env(), lambda reward: 9 * reward)
    with pytest.raises(ValueError, match="payoffs='learned'"):
        play(RegretTax(scaled), [(3, 4)])
    with pytest.raises(ValueError, match="would not pass through RegretTax"):
        RegretTax(BaseParallelWrapper(CURB(bertrand_v0.parallel_env())))
    ending = foreign(dilemma, leaves={"player_0": 2, "player_1": 2})
    with pytest.warns(UserWarning, match="floor=0, or offset=5 or more"):
        play(RegretTax(ending, 5, 0, payoffs=dilemma), [(1, 1)] * 2)
    with pytest.warns(UserWarning, match="not taxed"):
        play(RegretTax(foreign(np.ones((2, 2, 2, 3)), leaves={"player_2": 1})), [(1, 1, 1)] * 2)
    with pytest.raises(ValueError, match="seed the first reset only"):
        env = RegretTax(bertrand_v0.parallel_env(), payoffs="learned")
        for _ in range(12):
            play(env, [(1, 1)] * 100)


def test_a_reward_that_is_not_finite_changes_nothing(foreign, dilemma):
    dilemma[1, 1, 0] = np.nan
    env = RegretTax(CURB(foreign(dilemma), injection="adaptive", aggressive="low"))
    with pytest.raises(ValueError, match="'player_0' got reward=nan"):
        play(env, [(1, 1)])
    assert env.core.visits.sum() == env.env.core.injection.visits.sum() == 0


def test_bad_input(foreign):
    for options, message in [
        ({"scale": 0}, "scale=0"),
        ({"floor": 1}, "floor=1"),
        ({"offset": np.inf}, "offset=inf"),
        ({"payoffs": "lerned"}, "Did you mean 'learned'"),
        ({"payoffs": np.ones((3, 3, 2))}, r"\(15, 15, 2\)"),
        ({"firms": [2]}, "firms=2"),
    ]:
        with pytest.raises(ValueError, match=message):
            RegretTax(bertrand_v0.parallel_env(), **options)
    with pytest.raises(ValueError, match="under RegretTax already"):
        RegretTax(CURB(RegretTax(bertrand_v0.parallel_env())))
    game = foreign(np.zeros((2, 2, 2)))
    game.actions = dict.fromkeys(game.actions, type(game.states)(100_000))
    with pytest.raises(ValueError, match=r"20,000,000,000 numbers.*fewer agents or actions"):
        RegretTax(game)
