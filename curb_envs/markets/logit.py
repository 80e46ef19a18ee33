"""Bertrand competition with logit demand (Calvano, Calzolari, Denicolò and Pastorello 2020)."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, wrightomega

from curb_envs import checks
from curb_envs.markets.grids import USUAL_ACTIONS, firm_count, joint_values, make_grids
from curb_envs.markets.market import Market
from curb_envs.markets.outcomes import Benchmark, Outcomes


class LogitDemand(NamedTuple):
    """Buyers who choose between the firms and an outside good of quality 0."""

    cost: np.ndarray
    quality: np.ndarray
    mu: float

    @classmethod
    def checked(cls, n_firms: int, cost: ArrayLike, quality: ArrayLike, mu: float) -> "LogitDemand":
        n_firms = firm_count(n_firms)
        return cls(
            checks.numbers("cost", cost, n_firms, at_least=0),
            checks.numbers("quality", quality, n_firms, at_least=0),
            checks.number("mu", mu, above=0),
        )

    def settle(self, prices: np.ndarray, shown: ArrayLike = True) -> tuple[np.ndarray, Any]:
        """Profits and consumer surplus, when buyers see only the firms that are `shown`."""
        utility = np.where(shown, (self.quality - prices) / self.mu, -np.inf)
        inclusive = np.logaddexp(0, logsumexp(utility, axis=-1))
        shares = np.exp(utility - inclusive[..., None])
        return (prices - self.cost) * shares, self.mu * inclusive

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
        return Benchmark(prices, *self.settle(prices))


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
    # A better outside good is a worse firm. It shifts surplus too, but by nothing on average.
    outside = np.array([-shock, 0.0, shock] if shock else [0.0])
    states = [demand._replace(quality=demand.quality - level) for level in outside]
    nash, monopoly = [each.nash() for each in states], [each.monopoly() for each in states]
    grids = make_grids(grid, n_actions, nash[-1], monopoly[0])
    prices = joint_values(grids, copies=len(states))
    settled = [each.settle(prices) for each in states]
    outcomes = Outcomes(
        np.stack([profits for profits, _ in settled])[None],
        np.stack([surplus + level for (_, surplus), level in zip(settled, outside, strict=True)]),
    )
    return Market("bertrand", "price", "low", grids, outcomes, _mean(nash), _mean(monopoly))


def _mean(benchmarks: list[Benchmark]) -> Benchmark:
    return Benchmark(*(np.mean(part, axis=0) for part in zip(*benchmarks, strict=True)))
