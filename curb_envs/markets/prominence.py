"""Bertrand on a platform that shows one seller (Johnson, Rhodes and Wildenbeest 2023)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from curb_envs import checks
from curb_envs.markets.formulas import settle
from curb_envs.markets.grids import USUAL_ACTIONS, joint_values, make_grids
from curb_envs.markets.logit import LogitDemand
from curb_envs.markets.market import Market
from curb_envs.markets.outcomes import Outcomes

CUSHION = 0.3


def platform(
    rule: str = "pdp",
    ties: str = "split",
    cushion: float = CUSHION,
    n_firms: int = 2,
    n_actions: int = USUAL_ACTIONS,
    cost: ArrayLike = 1.0,
    quality: ArrayLike = 2.0,
    mu: float = 0.25,
    grid: str | ArrayLike = "anchored",
) -> Market:
    """Buyers choose between the one seller shown and the outside good.

    `"pdp"` shows the cheapest seller. `"dpdp"` keeps last period's seller while it has not raised
    its price and is less than `cushion` above the cheapest rival. Tied sellers `"split"` the
    buyers, and one of them, drawn at random, counts as shown; or the `"first"` takes all.
    Benchmarks and grids are those of plain Bertrand, where the learned policies are scored.
    """
    dynamic = checks.choice("rule", rule, ("pdp", "dpdp")) == "dpdp"
    split = checks.choice("ties", ties, ("split", "first")) == "split"
    cushion = checks.number("cushion", cushion, at_least=0)
    if not dynamic and cushion != CUSHION:
        checks.unused("cushion", cushion, "only rule='dpdp' has one.")
    demand = LogitDemand.checked(n_firms, cost, quality, mu)
    nash, monopoly = demand.nash(), demand.monopoly()
    grids = make_grids(grid, n_actions, nash, monopoly)
    n_firms, n_actions = len(grids), len(grids[0])
    # Regime 0 has no incumbent; regime 1 + firm · n_actions + action has that firm at that price.
    n_regimes = 1 + n_firms * n_actions if dynamic else 1
    n_shocks = math.lcm(*range(1, n_firms + 1)) if dynamic and split else 1
    prices = joint_values(grids, copies=n_regimes * n_shocks)
    actions = np.moveaxis(np.indices(prices.shape[:-1]), 0, -1)
    alone = np.eye(n_firms, dtype=bool)

    cheapest = prices == prices.min(axis=-1, keepdims=True)
    shown = np.empty((n_regimes, n_shocks, *prices.shape), dtype=bool)
    shown[:] = cheapest if split else alone[cheapest.argmax(axis=-1)]
    for regime in range(1, n_regimes):
        firm, action = divmod(regime - 1, n_actions)
        premium = prices[..., firm] - np.delete(prices, firm, axis=-1).min(axis=-1)
        shown[regime][:, (actions[..., firm] <= action) & (premium < cushion)] = alone[firm]

    share = shown / shown.sum(axis=-1, keepdims=True)
    sellers = [LogitDemand(demand.cost[only], demand.quality[only], demand.mu) for only in alone]
    settled = [settle(each, prices[..., [firm]]) for firm, each in enumerate(sellers)]
    profits = share * np.concatenate([profit for profit, _ in settled], axis=-1)
    surplus = (share * np.stack([buyers for _, buyers in settled], axis=-1)).sum(axis=-1)

    next_regime = None
    if dynamic:
        shock = np.arange(n_shocks).reshape(-1, *[1] * prices.ndim)
        drawn = shown & (shown.cumsum(axis=-1) == 1 + shock % shown.sum(axis=-1, keepdims=True))
        next_regime = (drawn * (1 + np.arange(n_firms) * n_actions + actions)).sum(axis=-1)
    outcomes = Outcomes(profits, surplus, next_regime)
    return Market(rule, "price", "low", grids, outcomes, nash, monopoly, cost=demand.cost)
