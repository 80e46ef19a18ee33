"""Price competition for one identical good.

Firms move at once (Asker, Fershtman and Pakes 2022), or in turn
(Maskin and Tirole 1988; Klein 2021).
"""

import numpy as np

from curb_envs import checks
from curb_envs.markets.grids import MAX_ACTIONS, firm_count, joint_values
from curb_envs.markets.market import Market
from curb_envs.markets.outcomes import Benchmark, Outcomes


def cheapest_share(prices: np.ndarray) -> np.ndarray:
    """Each firm's share of the buyers, who all go to the lowest price. Ties split them."""
    cheapest = prices == prices.min(axis=-1, keepdims=True)
    return cheapest / cheapest.sum(axis=-1, keepdims=True)


def homogeneous(
    n_firms: int = 2, n_actions: int = 100, cost: float = 2.0, reservation: float = 10.0
) -> Market:
    """One unit is bought from the cheapest firm. Prices run from `reservation` / 1000 up to it.

    The Nash benchmark is the lowest price above cost, and monopoly is the reservation price.
    """
    n_firms = firm_count(n_firms)
    n_actions = checks.integer("n_actions", n_actions, at_least=2, at_most=MAX_ACTIONS)
    reservation = checks.number("reservation", reservation, above=0)
    cost = checks.number("cost", cost, at_least=0, below=reservation)
    grid = np.linspace(reservation / 1000, reservation, n_actions)

    def settle(prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (prices - cost) * cheapest_share(prices), reservation - prices.min(axis=-1)

    def all_at(price: float) -> Benchmark:
        profits, surplus = settle(prices := np.full(n_firms, price))
        return Benchmark(prices, profits, float(surplus))

    grids = (grid,) * n_firms
    outcomes = Outcomes(*settle(joint_values(grids)[None, None]))
    nash = all_at(grid[grid > cost][0])
    return Market("homogeneous", "price", "low", grids, outcomes, nash, all_at(reservation))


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
        "sequential", "price", "low", grids, outcomes, nash, monopoly, movers, signal_shape
    )


def _settle(prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return prices * (1 - prices) * cheapest_share(prices), (1 - prices.min(axis=-1)) ** 2 / 2


def _mean(price: float, periods: np.ndarray) -> Benchmark:
    profits, surplus = _settle(periods)
    return Benchmark(np.full(2, price), np.full(2, profits.mean()), float(surplus.mean()))
