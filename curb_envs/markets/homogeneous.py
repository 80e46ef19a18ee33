"""Price competition for one identical good (Asker, Fershtman and Pakes 2022)."""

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
    nash, monopoly = all_at(grid[grid > cost][0]), all_at(reservation)
    return Market("homogeneous", "price", "low", grids, outcomes, nash, monopoly, cost=cost)
