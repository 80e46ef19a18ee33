"""Cournot under imperfect monitoring (Calvano, Calzolari, Denicolò and Pastorello 2021)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from curb_envs import checks
from curb_envs.markets.formulas import settle
from curb_envs.markets.grids import USUAL_ACTIONS, firm_count, joint_values, make_grids
from curb_envs.markets.market import Market
from curb_envs.markets.outcomes import Outcomes
from curb_envs.markets.quantities import LinearDemand

QUANTITIES = tuple(np.linspace(70, 105, 15).tolist())


def noisy_cournot(
    n_firms: int = 2,
    intercepts: Sequence[float] = (290.0, 310.0),
    grid: ArrayLike = QUANTITIES,
    sees: str = "price",
) -> Market:
    """Price is d − Σq, with d drawn from `intercepts` each period.

    With `sees="price"` a firm cannot tell weak demand from a rival's defection. With
    `sees="quantities"` it can, which isolates the effect of monitoring.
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
    settled = [settle(LinearDemand(np.full(n_firms, level), 1.0), quantities) for level in levels]
    profits, surplus = (np.stack(part)[None] for part in zip(*settled, strict=True))
    signal = None
    if sees == "price":
        prices = np.subtract.outer(levels, quantities.sum(axis=-1)).round(9)
        signal = np.unique(prices, return_inverse=True)[1].reshape(surplus.shape)
    outcomes = Outcomes(profits, surplus, signal=signal)
    return Market("noisy_cournot", "quantity", "high", grids, outcomes, nash, monopoly, cost=0)
