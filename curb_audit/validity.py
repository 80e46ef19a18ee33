"""What limits a finding: a control that cannot be trusted, or a way of pricing that is flagged."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.special

from curb_audit.clock import Clock
from curb_audit.controls import Context, OtherMarkets, Totals, by_speed, costs_of
from curb_audit.estimator import Controls
from curb_audit.markets import Market
from curb_audit.pairs import BLOCKS, block_of
from curb_audit.reading.log import Log
from curb_audit.sellers import Seller, Steps

SHARED = 0.15
"""A cost is not trusted if two sellers have this share of their unexplained prices in common."""
COST_LAGS = np.array([0, 1, 2, 4, 8, 16, 32])
COST, ELSEWHERE, NONE = "cost", "other markets", "none"
FLAGS = CYCLES, NATIONAL, LOCKSTEP = ("price cycles", "national pricing", "lockstep")
ALIKE = 0.75
"""Two sellers price as one if about this share of their changes agree in time and in size."""
FEWEST_CHANGES = 10


class Product:
    """The markets of one product, which serve as controls for each other."""

    def __init__(self, markets: list[Market], log: Log, clock: Clock) -> None:
        # Contexts travel to workers, who have no use for the position of every row.
        self.markets, self.clock = markets, dataclasses.replace(clock, positions=np.empty(0))
        self.costs = costs_of(markets, log, clock)
        self._unexplained = {s: _unexplained(s, cost, clock) for s, cost in self.costs.items()}
        self.has_cost = bool(np.isfinite(log.rows["cost"].to_numpy()).any())
        self.national = _national(markets, clock)
        self._cycles = {m.name: _has_cycles(m) for m in markets}
        self._same_moment = {m.name: _lockstep(m.sellers, clock.slack) for m in markets}
        self._same_period = {m.name: _lockstep(m.sellers, clock.step) for m in markets}
        self._market_of = {seller: market for market in markets for seller in market.sellers}
        self._groups = by_speed(list(self._market_of), clock)
        self._totals: dict[tuple[bool, tuple[Seller, ...]], Totals] = {}
        self._everyone = self._total(list(self._market_of), coarse=True)
        self.mostly_national = 2 * len(self.national) > self._everyone.size

    def _total(self, sellers: list[Seller], coarse: bool = False) -> Totals:
        """Coarse ones are to the quarter of a period, so that a larger log is no slower to read."""
        if (key := (coarse, tuple(sellers))) not in self._totals:
            resolution = self.clock.step / 4 if coarse and not self.clock.regular else None
            groups = self._groups if coarse else [set(sellers)]
            self._totals[key] = Totals.of(sellers, groups, resolution)
        return self._totals[key]

    def context(self, responder: Seller) -> Context:
        market = self._market_of[responder]
        around, near = market.around(responder), market.near(responder)
        others = OtherMarkets(self._everyone, self._total(near, coarse=True))
        # Next to a cost, chains elsewhere would only repeat the mover's cuts and hide their effect.
        elsewhere = others if others.size > 0 and not self.mostly_national else None
        lockstep = {s: self._same_moment[market.name][s].intersection(around) for s in around}
        cost = self.costs.get(responder)
        totals = self._total(around)
        return Context(responder, around, totals, lockstep, self.clock, cost, elsewhere)

    def control(self, mover: Seller, context: Context) -> tuple[str, str]:
        """What the pair's test holds equal, and why that leaves a shared cause open, if it does."""
        if context.cost is None or mover not in self.costs:
            kind = COST if context.cost else NONE if context.elsewhere is None else ELSEWHERE
            return kind, "the cost is seen too rarely" if self.has_cost else "the log has no cost"
        shared = self._unexplained[mover] * self._unexplained[context.responder]
        if shared[0] > SHARED:
            return COST, "prices move before the log's cost does, so it is out of date"
        if shared.sum() > SHARED:
            return COST, "prices drift together, away from the log's cost"
        return COST, ""

    def flags(self, market: Market, mover: Seller, responder: Seller) -> str:
        raised = {
            CYCLES: self._cycles[market.name],
            NATIONAL: mover in self.national or responder in self.national,
            LOCKSTEP: responder in self._same_period[market.name][mover],
        }
        return "; ".join(flag for flag in FLAGS if raised[flag])


def _unexplained(seller: Seller, cost: Steps, clock: Clock) -> np.ndarray:
    """What a seller's newly set prices owe to something other than the cost and its past.

    Returns its correlation with the cost's next change, and then its mean in each block of time.
    The product of two sellers' is about 0 under their true cost, and sums to 1 at most.
    """
    times, found = seller.times, np.zeros(1 + BLOCKS)
    if len(times) < FEWEST_CHANGES:
        return found
    known = Controls.of(cost.at(times + clock.slack - clock.step * COST_LAGS[:, None]))
    coming = np.append(np.diff(cost.values), 0)[
        cost.times.searchsorted(times + clock.slack, "right")
    ]
    prices, coming = known.left_of(np.array([seller.price.at(times), coming]))
    blocks = block_of(times, clock)
    found[0] = prices @ coming
    found[1:] = (
        np.bincount(blocks, prices, BLOCKS) / np.bincount(blocks, minlength=BLOCKS).clip(1) ** 0.5
    )
    return found


def _has_cycles(market: Market) -> bool:
    """Edgeworth's sawtooth: the median change is a cut, and rises are few and large."""
    changes = np.concatenate([seller.changes for seller in market.sellers])
    rises, cuts = changes[changes > 0], -changes[changes < 0]
    if len(rises) < max(5, 2 * len(market.sellers)) or len(cuts) < 2 * len(rises):
        return False
    return bool(rises.mean() >= 2 * cuts.mean())


def _national(markets: list[Market], clock: Clock) -> set[Seller]:
    """The sellers of a product whose changes a seller in another market, or far away, repeats."""
    sellers = [seller for market in markets for seller in market.sellers]
    near = [market.near(seller) for market in markets for seller in market.sellers]
    found = set()
    for ones, others in _alike(sellers, clock.step):
        for i, alike in pd.Series(others).groupby(ones):
            if any(sellers[j] not in near[i] for j in alike):
                found.add(sellers[i])
    return found


def _lockstep(sellers: list[Seller], within: float) -> dict[Seller, set[Seller]]:
    """For each seller, those who make the same changes `within` the same spans of time."""
    same = {seller: {seller} for seller in sellers}
    for ones, others in _alike(sellers, within):
        for one, other in zip(ones, others, strict=True):
            same[sellers[one]].add(sellers[other])
    return same


def _alike(sellers: list[Seller], within: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The pairs of sellers that price as one, in batches that bound the memory."""
    who = np.repeat(np.arange(len(sellers)), [len(seller.times) for seller in sellers])
    if not len(who):
        return
    when = np.concatenate([seller.times for seller in sellers]) // within
    sizes = np.concatenate([seller.changes for seller in sellers])
    sizes = np.rint(sizes / np.abs(sizes).max() * 1e6)
    events = np.unique(when + 1j * sizes, return_inverse=True)[1]
    made = scipy.sparse.csr_array((np.ones(len(who), np.float32), (who, events))).sign()
    counts, transposed = made.sum(axis=1), made.T.tocsr()
    for start in range(0, made.shape[0], 500):
        shared = (made[start : start + 500] @ transposed).tocoo()
        ones, others = shared.row + start, shared.col
        needed = np.maximum(ALIKE * np.sqrt(counts[ones] * counts[others]), FEWEST_CHANGES)
        yield ones[shared.data >= needed], others[shared.data >= needed]
