"""All firms at once, against PettingZoo environments played one by one."""

import numpy as np
import pytest
from pettingzoo.utils import BaseParallelWrapper

from curb_agents import vector_markets
from curb_envs import Market, MarketEnv, bertrand_v0
from curb_envs.registry import MARKETS, make_env
from curb_wrappers import CURB, Continuous

MODES = ["NextStep", "SameStep", "Disabled"]


def curbed(market="bertrand", **options):
    return CURB(make_env(market, **options), window=12, inject_every=3)


@pytest.mark.parametrize("market", MARKETS)
def test_each_copy_is_a_pettingzoo_environment(market):
    markets, singles = vector_markets(curbed(market), 2), [curbed(market) for _ in range(2)]
    assert markets.engine == "compiled"
    markets.action_space.seed(0)
    seen, _ = markets.reset(seed=5)
    assert seen.tolist() == [[*env.reset(5 + k)[0].values()] for k, env in enumerate(singles)]
    for _ in range(30):
        actions = markets.action_space.sample()
        seen, rewards, _, _, infos = markets.step(actions)
        for copy, env in enumerate(singles):
            following, paid, *_, told = env.step(dict(zip(env.agents, actions[copy], strict=True)))
            assert seen[copy].tolist() == [*following.values()]
            assert rewards[copy].tolist() == [*paid.values()]
            assert markets.injected(infos, copy) == env.injected
            for firm, info in enumerate(told.values()):
                assert {key: infos[key][copy, firm] for key in info} == info


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("box", [False, True])
def test_both_engines_agree_across_resets(alike, mode, box):
    options = {"n_firms": 3, "n_actions": 4, "max_cycles": 9}
    env = curbed("platform", observation="scaled", **options) if box else curbed(**options)
    env = Continuous(env) if box else env
    pair = [vector_markets(env, 3, autoreset_mode=mode, engine=e) for e in ("compiled", "python")]
    assert alike(*pair) > 0
    assert not env.unwrapped.agents


def test_firms_with_grids_of_their_own():
    table = np.array([[[1, 1], [3, 0.5], [5, 0]], [[0, 5], [2, 4.5], [4, 4]]])
    env = MarketEnv(Market.from_table((table[..., 0], table[..., 1]), aggressive="low"))
    markets = vector_markets(CURB(env, injection=None), 2)
    markets.reset(seed=0)
    assert np.array_equal(markets.step([[0, 2], [1, 0]])[4]["profit"], table[[0, 1], [2, 0]])
    with pytest.raises(ValueError, match="In copy 1, firm_0's action=2"):
        markets.step([[0, 2], [2, 0]])


def test_a_wrapper_or_callback_of_your_own_takes_effect():
    class Doubled(BaseParallelWrapper):
        def step(self, actions):
            seen, rewards, *rest = self.env.step(actions)
            return seen, {agent: 2 * reward for agent, reward in rewards.items()}, *rest

    class Reader:
        count = 0

        def read(self, transition):
            self.count += 1

    env, reader = curbed("cournot"), Reader()
    env.on_injection(reader.read)
    markets = vector_markets(Doubled(env), 2)
    assert markets.engine == "python" and "Doubled" in markets.obstacle
    markets.reset(seed=0)
    assert (markets.step(np.zeros((2, 2), int))[1] == 2).all()
    markets = vector_markets(env, 2)
    markets.reset(seed=0)
    for _ in range(30):  # A callback reads them, so there is no warning.
        markets.step(np.zeros((2, 2), int))
    assert reader.count == 10 * 2 * 2 * 5


def test_what_has_no_place_in_arrays_is_refused(foreign, dilemma):
    with pytest.raises(ValueError, match="is not a market"):
        vector_markets(foreign(dilemma), 2)
    with pytest.raises(ValueError, match="same kind"):
        vector_markets(bertrand_v0.parallel_env(observation=["index", "scaled"]), 2)
