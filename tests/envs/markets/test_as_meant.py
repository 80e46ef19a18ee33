"""A market is read as it was meant, or is refused."""

import numpy as np
import pytest

from curb_agents import train
from curb_envs import Market, MarketEnv, cournot_v0

A, B = np.array([[2, 5], [1, 3]]), np.array([[1, 0], [5, 3]])
QUANTITIES = np.linspace(2.8, 4.2, 15)


def duopoly(prices):
    return (prices - 1) * (10 - 2 * prices + prices[::-1])


def test_a_benchmark_far_beyond_the_grid_is_found():
    market = Market.from_profit(duopoly, [np.linspace(4, 4.2, 9)] * 2)
    assert market.monopoly.actions == pytest.approx([5.5, 5.5], abs=1e-4)
    index = market.collusion_index(market.profits[-1, -1])
    assert index == pytest.approx((3.2 * 5.8 - 18) / (20.25 - 18), abs=1e-4)


def test_a_grim_trigger_punishes_a_flood_of_quantities():
    market = Market.from_profit(lambda q: (12 - q.sum()) * q, [QUANTITIES] * 2)
    result = train(MarketEnv(market), ["grim_trigger", 14], 100, engine="python")
    assert (market.aggressive, market.action_name) == ("high", "quantity")
    assert result.actions[0] == pytest.approx(4)


def test_a_random_profit_function_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"is random.*return the expected value"):
        Market.from_profit(lambda p: duopoly(p) + rng.normal(0, 0.1, 2), [np.linspace(3, 6, 9)] * 2)


@pytest.mark.parametrize("given", [np.array([A, B]), [A, B], [A.tolist(), B.tolist()]])
def test_matrices_that_could_be_a_table_are_refused(given):
    with pytest.raises(ValueError, match=r"could be a table.*\(A, B\)"):
        Market.from_table(given, aggressive="low")


@pytest.mark.parametrize("given", [(A, B), [[(2, 1), (5, 0)], [(1, 5), (3, 3)]]])
def test_the_forms_that_the_refusal_names_give_one_game(given):
    profits = Market.from_table(given, aggressive="low").profits
    assert (profits[..., 0] == A).all() and (profits[..., 1] == B).all()


@pytest.mark.parametrize("gap", [1e-3, 0.01, 0.1])
def test_almost_equal_firms_are_treated_almost_equally(gap):
    costs = np.array([0, gap])
    market = Market.from_profit(lambda q: (12 - q.sum() - costs) * q, [QUANTITIES] * 2)
    assert market.rewards[2, 2] == pytest.approx([1, 1], abs=0.02)
    assert QUANTITIES[list(market.cooperation)] == pytest.approx([3, 3], abs=0.11)


def test_cournots_grid_does_not_jump_at_a_tiny_gap_in_costs():
    equal, almost = (cournot_v0.parallel_env(cost=[0, gap]).market for gap in (0, 0.01))
    np.testing.assert_allclose(almost.grids, equal.grids, atol=0.02)
    np.testing.assert_allclose(almost.rewards, equal.rewards, atol=0.001)
    assert almost.cooperation == equal.cooperation
