"""Sealed-bid auctions of an item that every bidder values at 1 (Banchio and Skrzypacz 2022)."""

import math

import numpy as np

from curb_envs import checks
from curb_envs.markets.grids import MAX_ACTIONS, firm_count, joint_values
from curb_envs.markets.market import Market
from curb_envs.markets.outcomes import Benchmark, Outcomes


def auction(rule: str = "first", n_firms: int = 2, n_actions: int = 19) -> Market:
    """The highest bid wins, and pays itself under `"first"`, or the next highest under `"second"`.

    Bids are k / (n_actions + 1) for k from 1 up, and a tie is drawn by lot. At the Nash benchmark
    all make the highest bid, and at monopoly the lowest. The seller's revenue takes the place of
    consumer surplus.
    """
    place = -1 if checks.choice("rule", rule, ("first", "second")) == "first" else -2
    n_firms = firm_count(n_firms)
    n_actions = checks.integer("n_actions", n_actions, at_least=2, at_most=MAX_ACTIONS)
    grid = np.arange(1, n_actions + 1) / (n_actions + 1)
    n_lots = math.lcm(*range(1, n_firms + 1))  # So that a tie of any size is drawn fairly.
    bids = joint_values((grid,) * n_firms, copies=n_lots)

    highest = bids == bids.max(axis=-1, keepdims=True)
    lot = np.arange(n_lots).reshape(-1, *[1] * bids.ndim)
    wins = highest & (highest.cumsum(axis=-1) == 1 + lot % highest.sum(axis=-1, keepdims=True))
    price = np.sort(bids, axis=-1)[..., place]
    outcomes = Outcomes((wins * (1 - price[..., None]))[None], price)

    nash, monopoly = (
        Benchmark(np.full(n_firms, bid), np.full(n_firms, (1 - bid) / n_firms), float(bid))
        for bid in (grid[-1], grid[0])
    )
    return Market("auction", "bid", "high", (grid,) * n_firms, outcomes, nash, monopoly, cost=1)
