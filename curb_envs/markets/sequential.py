"""Two firms that set prices in turn (Maskin and Tirole 1988; Klein 2021)."""

import numpy as np

from curb_envs import checks
from curb_envs.markets.grids import MAX_ACTIONS, joint_values
from curb_envs.markets.homogeneous import cheapest_share
from curb_envs.markets.market import Market
from curb_envs.markets.outcomes import Benchmark, Outcomes


def sequential(n_actions: int = 7) -> Market:
    """The cheaper firm sells 1 − p at no cost. Prices run from 0 to 1, so Klein's k is one fewer.

    The regime is the firm whose turn it is, and firms see whose turn is next and the price just
    set. The Nash benchmark has the profit and surplus of the most competitive Edgeworth cycle,
    and as its price the static equilibrium one step above cost.
    """
    n_actions = checks.integer("n_actions", n_actions, at_least=5, at_most=MAX_ACTIONS)
    grid = np.linspace(0, 1, n_actions)
    prices = joint_values((grid, grid), copies=2)
    profits, surplus = _settle(np.stack([prices, prices])[:, None])
    first, second = np.indices(prices.shape[:-1])
    signal = np.stack([n_actions + first, second])[:, None]
    outcomes = Outcomes(profits, surplus, np.reshape([1, 0], (2, 1, 1, 1)), signal)

    # Firms undercut by one step down to 0, and then one of them resets to just above monopoly.
    best = (n_actions - 1) // 2
    cycle = grid[best + 1 :: -1]
    nash = _mean(grid[1], np.column_stack([cycle, np.roll(cycle, 1)]))
    monopoly = _mean(grid[best], np.full((1, 2), grid[best]))
    grids, movers, signal_shape = (grid, grid), np.eye(2, dtype=bool), (2, n_actions)
    return Market(
        "sequential", "price", "low", grids, outcomes, nash, monopoly, movers, signal_shape, cost=0
    )


def _settle(prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return prices * (1 - prices) * cheapest_share(prices), (1 - prices.min(axis=-1)) ** 2 / 2


def _mean(price: float, periods: np.ndarray) -> Benchmark:
    profits, surplus = _settle(periods)
    return Benchmark(np.full(2, price), np.full(2, profits.mean()), float(surplus.mean()))
