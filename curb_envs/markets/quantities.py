"""Cournot competition with linear demand."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from curb_envs import checks
from curb_envs.markets.formulas import Formula, sell, settle
from curb_envs.markets.grids import USUAL_ACTIONS, firm_count, make_grids
from curb_envs.markets.market import Market
from curb_envs.markets.outcomes import Benchmark


class LinearDemand(NamedTuple):
    """Firm i earns `margin[i] − slope · Σq` on each unit: `margin` is intercept less cost."""

    margin: np.ndarray
    slope: float

    def nash(self) -> Benchmark:
        quantities = (self.margin - self.margin.sum() / (len(self.margin) + 1)) / self.slope
        if quantities.min() <= 0:
            raise ValueError(
                f"Intercept less cost is {self.margin.tolist()} for the firms, so firm "
                f"{quantities.argmin()} produces nothing at Nash, the competitive benchmark: lower "
                "its cost or raise its intercept."
            )
        return Benchmark(quantities, *settle(self, quantities))

    def monopoly(self) -> Benchmark:
        """A monopolist uses only the firms with the highest margin, in equal parts."""
        used = self.margin == self.margin.max()
        quantities = used * self.margin / (2 * self.slope * used.sum())
        return Benchmark(quantities, *settle(self, quantities))

    def cartel(self) -> Benchmark:
        """The most that firms earn together if all keep their Nash shares of output."""
        if np.ptp(self.margin) == 0:
            return self.monopoly()
        shares = self.nash().actions / self.nash().actions.sum()
        quantities = shares * (shares @ self.margin) / (2 * self.slope)
        return Benchmark(quantities, *settle(self, quantities))


@sell.case(LinearDemand)
def _sell(demand: LinearDemand, quantities: np.ndarray, profits: np.ndarray) -> float:
    total = 0.0
    for quantity in quantities:
        total += quantity
    for firm in range(len(quantities)):
        profits[firm] = (demand.margin[firm] - demand.slope * total) * quantities[firm]
    return demand.slope * total**2 / 2


def cournot(
    n_firms: int = 2,
    n_actions: int = USUAL_ACTIONS,
    intercept: ArrayLike = 200.0,
    slope: float = 1.0,
    cost: ArrayLike = 0.0,
    grid: str | ArrayLike = "tight",
) -> Market:
    """Firms set quantities. An intercept per firm stands for differences in quality.

    A monopolist would close all but the best firm, so a named grid runs from Nash to the `cartel`.
    """
    n_firms = firm_count(n_firms)
    demand = LinearDemand(
        checks.numbers("intercept", intercept, n_firms, above=0)
        - checks.numbers("cost", cost, n_firms, at_least=0),
        checks.number("slope", slope, above=0),
    )
    nash, monopoly = demand.nash(), demand.monopoly()
    grids = make_grids(grid, n_actions, nash, demand.cartel())
    return Market("cournot", "quantity", "high", grids, Formula(demand), nash, monopoly, cost=cost)
