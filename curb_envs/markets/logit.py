"""Bertrand competition with logit demand (Calvano, Calzolari, Denicolò and Pastorello 2020)."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, wrightomega

from curb_envs import checks
from curb_envs.markets.formulas import Formula, sell, settle
from curb_envs.markets.grids import USUAL_ACTIONS, firm_count, make_grids
from curb_envs.markets.market import Market
from curb_envs.markets.outcomes import Benchmark
from curb_envs.markets.switching import mean_benchmark


class LogitDemand(NamedTuple):
    """Buyers who choose between the firms and an outside good.

    `quality` is counted from that of the outside good, which adds `outside` to consumer surplus.
    """

    cost: np.ndarray
    quality: np.ndarray
    mu: float
    outside: float = 0.0

    @classmethod
    def checked(cls, n_firms: int, cost: ArrayLike, quality: ArrayLike, mu: float) -> "LogitDemand":
        n_firms = firm_count(n_firms)
        return cls(
            checks.numbers("cost", cost, n_firms, at_least=0),
            checks.numbers("quality", quality, n_firms, at_least=0),
            checks.number("mu", mu, above=0),
        )

    def nash(self) -> Benchmark:
        """Iterate best responses, a contraction here. Each has a closed form in Wright's ω."""
        appeal = (self.quality - self.cost) / self.mu
        rivals = ~np.eye(len(appeal), dtype=bool)
        markups = np.ones(len(appeal))
        for _ in range(10_000):
            others = logsumexp(np.where(rivals, appeal - markups, -np.inf), axis=1)
            previous, markups = markups, 1 + wrightomega(appeal - 1 - np.logaddexp(0, others))
            if np.abs(markups - previous).max() <= 1e-14 * max(1, np.abs(appeal).max()):
                return self._benchmark(markups)
        raise ValueError(f"No Nash prices were found for mu={self.mu}: use a larger mu.")

    def monopoly(self) -> Benchmark:
        """A logit monopolist puts the same markup on every product."""
        appeal = (self.quality - self.cost) / self.mu
        return self._benchmark(1 + wrightomega(logsumexp(appeal) - 1))

    def _benchmark(self, markups: np.ndarray) -> Benchmark:
        prices = self.cost + self.mu * markups
        return Benchmark(prices, *settle(self, prices))


@sell.case(LogitDemand)
def _sell(demand: LogitDemand, prices: np.ndarray, profits: np.ndarray) -> float:
    best = total = 0.0  # Utilities are counted from the best, so that no exponential overflows.
    for firm in range(len(prices)):
        profits[firm] = (demand.quality[firm] - prices[firm]) / demand.mu
        best = max(best, profits[firm])
    for firm in range(len(prices)):
        profits[firm] = math.exp(profits[firm] - best)
        total += profits[firm]
    for firm in range(len(prices)):
        profits[firm] *= (prices[firm] - demand.cost[firm]) / (total + math.exp(-best))
    return demand.mu * (best + math.log1p(total + math.expm1(-best))) + demand.outside


def bertrand(
    n_firms: int = 2,
    n_actions: int = USUAL_ACTIONS,
    cost: ArrayLike = 1.0,
    quality: ArrayLike = 2.0,
    mu: float = 0.25,
    grid: str | ArrayLike = "anchored",
    shock: float = 0.0,
) -> Market:
    """Firms set prices. `mu` (μ) is how far their products differ.

    With a `shock` h, the outside good is −h, 0 or h with equal chance each period, unseen. The
    grid then spans all three states' benchmarks, and the market's own are their means.
    """
    demand = LogitDemand.checked(n_firms, cost, quality, mu)
    shock = checks.number("shock", shock, at_least=0)
    levels = [-shock, 0.0, shock] if shock else [0.0]
    states = [demand._replace(quality=demand.quality - level, outside=level) for level in levels]
    nash, monopoly = [each.nash() for each in states], [each.monopoly() for each in states]
    grids = make_grids(grid, n_actions, nash[-1], monopoly[0])
    benchmarks = mean_benchmark(nash), mean_benchmark(monopoly)
    return Market(
        "bertrand", "price", "low", grids, Formula(*states), *benchmarks, cost=demand.cost
    )
