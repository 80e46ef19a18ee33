import copy
import pickle

import gymnasium
import numpy as np
import pettingzoo
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo import test as conformance

from curb_envs import Market, MarketEnv, TurnByTurn, bertrand_v0
from curb_wrappers import CURB

CASES = [
    ("curb/Bertrand-v0", {}),
    ("curb/Bertrand-v0", {"n_firms": 3, "memory": 2, "observation": "scaled", "n_actions": 4}),
    ("curb/Cournot-v0", {"memory": 0, "observation": "scaled"}),
    ("curb/Cournot-v0", {"max_cycles": 7}),
    ("curb/NoisyCournot-v0", {"observation": "scaled"}),
    ("curb/Platform-v0", {"rule": "dpdp"}),
    ("curb/Bertrand-v0", {"shock": 0.1, "grid": "calvano"}),
    ("curb/Homogeneous-v0", {"n_actions": 20}),
    ("curb/Sequential-v0", {}),
    ("curb/Auction-v0", {"memory": 0}),
    ("curb/Auction-v0", {"rule": "second", "n_firms": 3, "observation": "scaled"}),
    ("curb/Sequential-v0", {"memory": 3, "observation": "scaled", "max_cycles": 5}),
]
GOOD = {"firm_0": 3, "firm_1": 4}
wrapped_or_not = pytest.mark.parametrize(
    "wrap", [lambda env: env, lambda env: CURB(env, warn_unread=False)], ids=["bare", "CURB"]
)


@wrapped_or_not
@pytest.mark.parametrize(("name", "options"), CASES)
def test_pettingzoo_conformance(name, options, wrap, no_warnings):
    def parallel(**more):
        return wrap(pettingzoo.make("parallel", name, **options, **more))

    with no_warnings():
        conformance.parallel_api_test(parallel(), 250)
        conformance.parallel_seed_test(parallel, 120)
        conformance.api_test(TurnByTurn(parallel()), 250)
        conformance.state_test(pettingzoo.make("aec", name, **options), parallel())
        conformance.state_test(TurnByTurn(parallel()), parallel())
        conformance.render_test(lambda **more: TurnByTurn(parallel(**more)))


@pytest.mark.parametrize(("name", "options"), CASES)
def test_gymnasium_conformance(name, options, no_warnings):
    with no_warnings():
        check_env(gymnasium.make(f"curb_envs:{name}", **options).unwrapped)


def test_the_state_spells_the_remembered_actions_oldest_first():
    env = bertrand_v0.parallel_env(memory=2, observation=["index", "scaled"])
    env.reset(options={"start": (1, 2)})
    seen, rewards, _, _, infos = env.step(GOOD)
    assert seen["firm_0"] == np.ravel_multi_index((1, 2, 3, 4), (15,) * 4)
    assert seen["firm_1"] == pytest.approx((np.array([1, 2, 3, 4]) + 0.5) / 15)
    assert env.state() == pytest.approx(seen["firm_1"])
    assert rewards["firm_1"] == pytest.approx(infos["firm_1"]["profit"] / 0.337490, rel=1e-5)


def test_a_table_with_unequal_action_counts_is_a_market():
    table = [[[1, 1], [2, 0], [4, 0]], [[0, 4], [1, 1], [3, 3]]]
    env = MarketEnv(Market.from_table(table, aggressive="low"))
    env.reset(seed=0)
    seen, rewards, *_ = env.step({"firm_0": 0, "firm_1": 2})
    assert (seen["firm_0"], rewards["firm_0"]) == (2, 4 / 3)


@wrapped_or_not
@pytest.mark.parametrize(
    ("actions", "message"),
    [
        ({**GOOD, "firm_1": 15}, "firm_1's action=15.*0 to 14"),
        ({**GOOD, "firm_1": -1}, "action=-1"),
        ({**GOOD, "firm_1": 2.5}, "action=2.5"),
        ({**GOOD, "firm_1": float("nan")}, "action=nan"),
        ({**GOOD, "firm_1": "3"}, "action='3'"),
        ({**GOOD, "firm_1": np.array([1, 2])}, "action=array"),
        ({"firm_0": 3}, "No action for 'firm_1'"),
        ({**GOOD, "firm_2": 3}, "unknown agent 'firm_2'"),
        ([3, 4], "pass a dict"),
    ],
)
def test_a_bad_action_changes_nothing(actions, message, wrap):
    env = wrap(bertrand_v0.parallel_env())
    env.reset(seed=0)
    env.step(GOOD)
    before = pickle.dumps(env)
    with pytest.raises(ValueError, match=message):
        env.step(actions)
    assert pickle.dumps(env) == before


@wrapped_or_not
def test_numpy_actions_truncation_and_order(wrap):
    env = wrap(bertrand_v0.parallel_env(max_cycles=1))
    with pytest.raises(RuntimeError, match="before reset"):
        env.step(GOOD)
    env.reset(seed=0)
    seen, _, terminated, truncated, _ = env.step({"firm_0": np.uint8(3), "firm_1": np.array(4)})
    assert (seen["firm_0"], terminated["firm_0"], truncated["firm_0"]) == (49, False, True)
    with pytest.raises(RuntimeError, match="after the episode"):
        env.step(GOOD)


def test_the_turn_by_turn_form_refuses_a_bad_action_at_once():
    env = bertrand_v0.env()
    with pytest.raises(RuntimeError, match="before reset"):
        env.step(0)
    env.reset(seed=0)
    with pytest.raises(ValueError, match="firm_0's action=99"):
        env.step(99)
    assert env.agent_selection == "firm_0"


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_in_mid_episode_goes_on_alike(clone):
    env = CURB(
        pettingzoo.make("parallel", "curb/NoisyCournot-v0"), 1, 20, "literal", inject_every=3
    )
    env.reset(seed=1)
    play = [
        dict(zip(GOOD, row, strict=True))
        for row in np.random.default_rng(0).integers(15, size=(80, 2))
    ]
    for actions in play[:40]:
        env.step(actions)
        assert len(env.injected) <= 10
    twin = clone(env)
    for actions in play[40:]:
        assert (env.step(actions), env.injected) == (twin.step(actions), twin.injected)


def test_text_rendering_shows_the_last_period():
    env = bertrand_v0.parallel_env(render_mode="ansi")
    env.reset(seed=0)
    env.step({"firm_0": 13, "firm_1": 13})
    assert "collusion index 1.00" in env.render()
    assert "price 1.9250" in env.render()


@pytest.mark.parametrize(
    ("market", "rival", "ours", "theirs"),
    [
        ("Bertrand", 6, [1, 9], [6, 6]),
        ("Bertrand", "nash", [9, 9], [1, 1]),
        ("Bertrand", "tit_for_tat", [13, 4, 13, 13], [13, 13, 4, 13]),
        ("Bertrand", "grim_trigger", [14, 12, 13, 13], [13, 13, 1, 1]),
        ("Cournot", "grim_trigger", [0, 1, 0, 0], [0, 0, 14, 14]),
        ("Bertrand", "best_response", [1, 13, 13], [1, 1, 6]),
        ("Bertrand", lambda seen: seen // 15, [2, 7, 0], [1, 2, 7]),
    ],
)
def test_rivals(market, rival, ours, theirs):
    seat = gymnasium.make(f"curb_envs:curb/{market}-v0", rivals=rival)
    for _ in range(2):
        seat.reset(options={"start": (1, 1)})
        assert [seat.step(action)[0] % 15 for action in ours] == theirs


def test_a_seat_among_three_firms():
    seat = gymnasium.make("curb_envs:curb/Bertrand-v0", n_firms=3, firm=1, rivals=[2, "monopoly"])
    seat.reset(seed=0)
    assert np.unravel_index(seat.step(5)[0], (15,) * 3) == (2, 5, 13)
    with pytest.raises(ValueError, match="Did you mean 'tit_for_tat'"):
        gymnasium.make("curb_envs:curb/Bertrand-v0", rivals="titfortat")


def test_copies_share_shocks_only_where_the_user_chose_them():
    def first_states(env):
        return {int(copy.deepcopy(env).reset()[0]["firm_0"]) for _ in range(12)}

    fresh, seeded, given = (bertrand_v0.parallel_env() for _ in range(3))
    fresh.reset()
    seeded.reset(seed=0)
    given.rng = np.random.default_rng(0)
    assert len(first_states(fresh)) > 1
    assert len(first_states(seeded)) == len(first_states(given)) == 1


def test_an_episodes_last_infos_survive_a_vector_environment():
    supersuit = pytest.importorskip("supersuit")
    env = bertrand_v0.parallel_env(max_cycles=1)
    env.reset(seed=0)
    right = env.step(GOOD)[4]["firm_1"]
    vector = supersuit.pettingzoo_env_to_vec_env_v1(env)
    assert vector.reset(seed=0)[1][1] == dict.fromkeys(right, 0.0)
    assert vector.step(np.array([3, 4]))[4][1].items() > right.items()


def test_an_argument_without_effect_is_named_and_a_mistake_is_refused():
    with pytest.raises(ValueError, match=r"n_actions=9 .* lists 2"):
        bertrand_v0.parallel_env(n_actions=9, grid=[1.5, 2])
    with pytest.raises(ValueError, match="Did you mean 'start'"):
        gymnasium.make("curb/Bertrand-v0").reset(options={"strat": (1, 1)})
    with pytest.warns(UserWarning, match="cushion=0.1 has no effect"):
        pettingzoo.make("parallel", "curb/Platform-v0", cushion=0.1)
    with pytest.warns(UserWarning, match="'mine'.*reads only start"):
        bertrand_v0.parallel_env(n_actions=2, grid=[1.5, 2]).reset(options={"mine": 1})
