import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from curb_envs import Market, bertrand_v0, cournot_v0, noisy_cournot_v0, platform_v0
from curb_envs.markets import bertrand, cournot, noisy_cournot, platform


def logit_profits(prices, cost, quality, mu):
    weights = [math.exp((a - p) / mu) for a, p in zip(quality, prices, strict=True)]
    return np.array(
        [(p - c) * w / (1 + sum(weights)) for p, c, w in zip(prices, cost, weights, strict=True)]
    )


@pytest.mark.parametrize(
    ("market", "published"),
    [
        (bertrand(), (1.472927, 1.924981, 0.222927, 0.337490)),
        (bertrand(n_firms=3), (1.370163, 2.000000, 0.120163, 0.250000)),
        (cournot(), (200 / 3, 50, 40000 / 9, 5000)),
        (noisy_cournot(), (100, 75, 10000, 11250)),
    ],
)
def test_benchmarks_to_six_digits(market, published):
    nash, monopoly = market.nash, market.monopoly
    found = nash.actions[0], monopoly.actions[0], nash.profits[0], monopoly.profits[0]
    assert found == pytest.approx(published, abs=5e-7)


def test_grids():
    assert bertrand().grids[0][[0, 1, 13, 14]] == pytest.approx(
        [1.43526, 1.472927, 1.924981, 1.96265], abs=5e-6
    )
    assert bertrand(grid="calvano").grids[0][[0, -1]] == pytest.approx([1.427721, 1.970186])
    assert cournot().grids[0][[0, -1]] == pytest.approx([50, 200 / 3])
    assert bertrand(grid=[[1.4, 1.9], [1.5, 2.0]]).grids[1].tolist() == [1.5, 2.0]


@given(
    st.lists(st.tuples(st.floats(0.25, 1.2), st.floats(1.8, 2.5)), min_size=2, max_size=3),
    st.floats(0.1, 0.6),
)
def test_unequal_bertrand_benchmarks_are_optima(firms, mu):
    cost, quality = zip(*firms, strict=True)
    market = bertrand(len(firms), 15, cost, quality, mu)
    for firm, shift in itertools.product(range(len(firms)), (-1e-3, 1e-3)):
        nudge = shift * np.eye(len(firms))[firm]
        alone = logit_profits(market.nash.actions + nudge, cost, quality, mu)[firm]
        jointly = logit_profits(market.monopoly.actions + nudge, cost, quality, mu).sum()
        assert alone < market.nash.profits[firm]
        assert jointly < market.monopoly.profits.sum()
    joint = tuple(range(len(firms)))
    prices = [grid[a] for grid, a in zip(market.grids, joint, strict=True)]
    assert market.profits[joint] == pytest.approx(logit_profits(prices, cost, quality, mu))


def test_unequal_cournot_closes_the_dearer_firm_but_keeps_its_reward_finite():
    market = cournot(cost=[0, 10])
    assert market.nash.actions == pytest.approx([70, 60])
    assert market.monopoly.actions == pytest.approx([100, 0])
    assert market.reward_scale == pytest.approx([5000, 5000])
    # In their Nash shares, 7 : 6, the firms earn most with half of their mean margin.
    assert market.grids[0][[0, -1]] == pytest.approx([7 / 13 * (200 - 60 / 13) / 2, 70])


def test_consumer_surplus():
    assert cournot().monopoly.surplus == pytest.approx(100**2 / 2)
    assert bertrand(n_firms=3).monopoly.surplus == pytest.approx(0.25 * math.log(4))


def test_imperfect_monitoring_shows_only_the_price():
    env = noisy_cournot_v0.parallel_env()
    assert env.observation_space("firm_0").n == 37
    env.reset(seed=0)
    prices = []
    for _ in range(400):
        seen, _, _, _, infos = env.step({"firm_0": 2, "firm_1": 12})
        prices.append(infos["firm_0"]["profit"] / 75)
        assert 80 + 2.5 * seen["firm_1"] == pytest.approx(prices[-1])
    assert set(prices) == {115, 135}
    assert np.mean(prices) == pytest.approx(125, abs=2)
    assert noisy_cournot_v0.parallel_env(sees="quantities").observation_space("firm_0").n == 225


def shown_profit(price):
    return logit_profits([price], [1], [2], 0.25)[0]


@pytest.mark.parametrize(("ties", "shares"), [("split", [0.5, 0.5]), ("first", [1, 0])])
def test_pdp_shows_the_cheapest(ties, shares):
    market = platform("pdp", ties)
    grid = market.grids[0]
    assert market.profits[5, 3] == pytest.approx([0, shown_profit(grid[3])])
    assert market.profits[4, 4] == pytest.approx(np.multiply(shares, shown_profit(grid[4])))


def test_dpdp_keeps_the_incumbent_until_it_raises_or_is_undercut_by_the_cushion():
    env = platform_v0.parallel_env(rule="dpdp")
    env.reset(seed=0)
    play = [(9, 10), (9, 2), (8, 1), (9, 8), (0, 8), (1, 0)]
    winners = []
    for a, b in play:
        rewards = env.step({"firm_0": a, "firm_1": b})[1]
        winners.append([reward > 0 for reward in rewards.values()])
    # Seven grid steps are 0.264, and eight are 0.301.
    assert winners == [[True, False]] * 3 + [[False, True], [True, False], [False, True]]


def test_dpdp_draws_the_incumbent_among_tied_sellers():
    env, first = platform_v0.parallel_env(rule="dpdp"), []
    for seed in range(200):
        env.reset(seed=seed)
        env.step({"firm_0": 5, "firm_1": 5})
        first.append(env.step({"firm_0": 5, "firm_1": 5})[1]["firm_0"] > 0)
    assert 0.38 < np.mean(first) < 0.62


@pytest.mark.parametrize(
    ("module", "options", "message"),
    [
        (bertrand_v0, {"mu": float("nan")}, "mu=nan"),
        (bertrand_v0, {"mu": -1}, "mu=-1.*above 0"),
        (bertrand_v0, {"cost": [1, 1, 1]}, "3 entries for 2 firms"),
        (bertrand_v0, {"cost": -0.5}, "cost=-0.5"),
        (bertrand_v0, {"quality": 0, "cost": 20}, "no gap"),
        (bertrand_v0, {"n_firms": 1}, "n_firms=1"),
        (bertrand_v0, {"n_firms": 16}, "the limit is 2.62"),
        (bertrand_v0, {"memory": 30}, "memory=30"),
        (bertrand_v0, {"memory": -1}, "memory=-1"),
        (bertrand_v0, {"max_cycles": 0}, "max_cycles=0"),
        (bertrand_v0, {"grid": "calvno"}, "Did you mean 'calvano'"),
        (bertrand_v0, {"grid": [2, 1]}, "strictly increase"),
        (bertrand_v0, {"n_firm": 3}, "Did you mean 'n_firms'"),
        (cournot_v0, {"slope": 0}, "slope=0"),
        (cournot_v0, {"cost": [0, 150]}, "firm 1 produces nothing"),
        (platform_v0, {"rule": "dpdp", "n_firms": 5}, "limit"),
    ],
)
def test_bad_parameters_are_named(module, options, message):
    with pytest.raises(ValueError, match=message):
        module.parallel_env(**options)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (np.ones((2, 2, 2)), "no gap"),
        (np.ones((2, 2)), r"shape \(2, 2\)"),
        ([[[1, -1], [-1, 1]], [[-1, 1], [1, -1]]], "no pure Nash"),
        ([[[1, 1], [4, np.nan]], [[0, 4], [3, 3]]], r"profits\[0, 1, 1\] is nan"),
    ],
)
def test_bad_tables_are_refused(table, message):
    with pytest.raises(ValueError, match=message):
        Market.from_table(table, aggressive="low")
