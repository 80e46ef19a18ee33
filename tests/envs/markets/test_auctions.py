from collections import Counter

import pytest

from curb_envs import auction_v0


@pytest.mark.parametrize(("rule", "price"), [("first", 0.6), ("second", 0.35)])
def test_the_highest_bid_wins_and_pays_by_the_rule(rule, price):
    env = auction_v0.parallel_env(rule=rule, n_firms=3)
    env.reset(seed=0)
    infos = env.step(dict(zip(env.agents, (6, 11, 2), strict=True)))[4].values()
    assert [info["bid"] for info in infos] == [0.35, 0.6, 0.15]
    assert [info["profit"] for info in infos] == [0, 1 - price, 0]


@pytest.mark.parametrize("bids", [(4, 4, 4), (4, 0, 4)])
def test_a_tie_is_drawn_by_lot_and_not_split(bids):
    env, wins = auction_v0.parallel_env(n_firms=3), Counter()
    env.reset(seed=0)
    for _ in range(3000):
        infos = env.step(dict(zip(env.agents, bids, strict=True)))[4]
        assert sorted(info["profit"] for info in infos.values()) == [0, 0, 0.75]
        wins.update(agent for agent, info in infos.items() if info["profit"])
    assert list(wins.values()) == pytest.approx([3000 / bids.count(4)] * bids.count(4), rel=0.08)


@pytest.mark.parametrize("rule", ["first", "second"])
def test_the_nash_benchmark_is_the_lowest_equilibrium(rule):
    assert auction_v0.parallel_env(rule=rule).market.grid_nash_range[0] == pytest.approx(0)
