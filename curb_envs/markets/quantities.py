"""Cournot competition with linear demand, which may be random and hidden."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from curb_envs import checks
from curb_envs.markets.grids import USUAL_ACTIONS, firm_count, joint_values, make_grids
from curb_envs.markets.market import Market
from curb_envs.markets.outcomes import Benchmark, Outcomes

QUANTITIES = tuple(np.linspace(70, 105, 15).tolist())


class LinearDemand(NamedTuple):
    """Firm i earns `margin[i] − slope · Σq` on each unit: `margin` is intercept less cost."""

    margin: np.ndarray
    slope: float

    def settle(self, quantities: np.ndarray) -> tuple[np.ndarray, Any]:
        """Profits and consumer surplus."""
        total = quantities.sum(axis=-1)
        profits = (self.margin - self.slope * total[..., None]) * quantities
        return profits, self.slope * total**2 / 2

    def nash(self) -> Benchmark:
        quantities = (self.margin - self.margin.sum() / (len(self.margin) + 1)) / self.slope
        if quantities.min() <= 0:
            raise ValueError(
                f"Intercept less cost is {self.margin.tolist()} for the firms, so firm "
                f"{quantities.argmin()} produces nothing at Nash, the competitive benchmark: lower "
                "its cost or raise its intercept."
            )
        return Benchmark(quantities, *self.settle(quantities))

    def monopoly(self) -> Benchmark:
        """A monopolist uses only the firms with the highest margin, in equal parts."""
        used = self.margin == self.margin.max()
        quantities = used * self.margin / (2 * self.slope * used.sum())
        return Benchmark(quantities, *self.settle(quantities))


def cournot(
    n_firms: int = 2,
    n_actions: int = USUAL_ACTIONS,
    intercept: ArrayLike = 200.0,
    slope: float = 1.0,
    cost: ArrayLike = 0.0,
    grid: str | ArrayLike = "tight",
) -> Market:
    """Firms set quantities. An intercept per firm stands for differences in quality."""
    n_firms = firm_count(n_firms)
    demand = LinearDemand(
        checks.numbers("intercept", intercept, n_firms, above=0)
        - checks.numbers("cost", cost, n_firms, at_least=0),
        checks.number("slope", slope, above=0),
    )
    nash, monopoly = demand.nash(), demand.monopoly()
    grids = make_grids(grid, n_actions, nash, monopoly)
    outcomes = Outcomes(*demand.settle(joint_values(grids)[None, None]))
    return Market("cournot", "quantity", "high", grids, outcomes, nash, monopoly)


def noisy_cournot(
    n_firms: int = 2,
    intercepts: Sequence[float] = (290.0, 310.0),
    grid: ArrayLike = QUANTITIES,
    sees: str = "price",
) -> Market:
    """Cournot under imperfect monitoring (Calvano, Calzolari, Denicolò and Pastorello 2021).

    Price is d − Σq, with d drawn from `intercepts` each period. With `sees="price"` a firm cannot
    tell weak demand from a rival's defection. With `sees="quantities"` it can, which isolates the
    effect of monitoring.
    """
    n_firms = firm_count(n_firms)
    checks.choice("sees", sees, ("price", "quantities"))
    levels = checks.finite_array("intercepts", intercepts)
    if levels.ndim != 1 or len(levels) == 0 or levels.min() <= 0:
        raise checks.invalid("intercepts", intercepts, "list positive numbers")
    expected = LinearDemand(np.full(n_firms, levels.mean()), 1.0)
    nash, monopoly = expected.nash(), expected.monopoly()
    grids = make_grids(grid, USUAL_ACTIONS, nash, monopoly)
    quantities = joint_values(grids, copies=len(levels))
    settled = [LinearDemand(np.full(n_firms, level), 1.0).settle(quantities) for level in levels]
    profits, surplus = (np.stack(part)[None] for part in zip(*settled, strict=True))
    signal = None
    if sees == "price":
        prices = np.subtract.outer(levels, quantities.sum(axis=-1)).round(9)
        signal = np.unique(prices, return_inverse=True)[1].reshape(surplus.shape)
    outcomes = Outcomes(profits, surplus, signal=signal)
    return Market("noisy_cournot", "quantity", "high", grids, outcomes, nash, monopoly)
