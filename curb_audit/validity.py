"""What limits a finding: a control that cannot be trusted, or a way of pricing that is flagged."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.special

from curb_audit.clock import Clock
from curb_audit.controls import Context, OtherMarkets, Totals, by_speed, costs_of
from curb_audit.markets import Market
from curb_audit.pairs import FEWEST_CUTS, LEVEL, Tester
from curb_audit.reading.log import Log
from curb_audit.sellers import Seller

FEWEST_ELSEWHERE = 12
"""The sellers in other markets whose mean can stand for a cost."""
PLACEBOS = 150
TOLERATED = 0.08
"""A control fails if clearly more than this share of pairs that are not rivals reject."""
COST, ELSEWHERE, NONE = "cost", "other markets", "none"
FLAGS = CYCLES, NATIONAL, LOCKSTEP = ("price cycles", "national pricing", "lockstep")
ALIKE = 0.75
"""Two sellers price as one if about this share of their changes agree in time and in size."""
FEWEST_CHANGES = 10


class Placebo(NamedTuple):
    """The same test on sellers of different markets, who have no reason to answer each other."""

    pairs: int
    rejected: int

    @property
    def failed(self) -> bool:
        return bool(scipy.special.bdtrc(self.rejected - 1, self.pairs, TOLERATED) < LEVEL)


class Product:
    """The markets of one product, which serve as controls for each other."""

    def __init__(self, markets: list[Market], log: Log, clock: Clock) -> None:
        # Contexts travel to workers, who have no use for the position of every row.
        self.markets, self.clock = markets, dataclasses.replace(clock, positions=np.empty(0))
        self._sizes: dict[Seller, float] = {}
        self.costs = costs_of(markets, log, clock)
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
        self.placebos = self._placebos()

    def _total(self, sellers: list[Seller], coarse: bool = False) -> Totals:
        """Coarse ones are to the quarter of a period, so that a larger log is no slower to read."""
        if (key := (coarse, tuple(sellers))) not in self._totals:
            resolution = self.clock.step / 4 if coarse and not self.clock.regular else None
            groups = self._groups if coarse else [set(sellers)]
            self._totals[key] = Totals.of(sellers, groups, resolution)
        return self._totals[key]

    def context(self, responder: Seller, stranger: Seller | None = None) -> Context:
        """A responder's. Those near a `stranger` who is tested against it are no control either."""
        market = self._market_of[responder]
        around, near = market.around(responder), market.near(responder)
        also = self._market_of[stranger].near(stranger) if stranger else []
        without = [near, [seller for seller in also if seller not in near]]
        others = OtherMarkets(self._everyone, [self._total(w, coarse=True) for w in without if w])
        # Next to a cost, chains elsewhere would only repeat the mover's cuts and hide their effect.
        elsewhere = others if others.size > 0 and not self.mostly_national else None
        lockstep = {s: self._same_moment[market.name][s].intersection(around) for s in around}
        cost = self.costs.get(responder)
        totals = self._total(around)
        return Context(responder, around, totals, lockstep, self.clock, cost, elsewhere)

    def control(self, mover: Seller, context: Context) -> tuple[str, str]:
        """The pair's valid control, or `NONE` and the reason."""
        kind, responder = _kind(context), context.responder
        if kind != COST:
            cost = "the cost is seen too rarely" if self.has_cost else "no cost"
            if self.mostly_national or not self.national.isdisjoint((mover, responder)):
                return NONE, f"{cost}, and chains price nationally"
            if context.elsewhere is None:
                return NONE, f"{cost}, and no other market"
            if responder not in self._sizes:
                self._sizes[responder] = _usual_size(context.elsewhere, responder)
            if self._sizes[responder] < FEWEST_ELSEWHERE:
                return NONE, f"{cost}, and under {FEWEST_ELSEWHERE} sellers in other markets"
        if kind in self.placebos and self.placebos[kind].failed:
            return NONE, "sellers of different markets seem to answer each other too"
        return kind, ""

    def flags(self, market: Market, mover: Seller, responder: Seller) -> str:
        raised = {
            CYCLES: self._cycles[market.name],
            NATIONAL: mover in self.national or responder in self.national,
            LOCKSTEP: responder in self._same_period[market.name][mover],
        }
        return "; ".join(flag for flag in FLAGS if raised[flag])

    def _placebos(self) -> dict[str, Placebo]:
        p_values: dict[str, list[float]] = {}
        groups = [market.sellers for market in self.markets]
        if self.markets[0].within:
            groups = [[seller] for seller in sorted(self._market_of, key=lambda s: s.name)]
        testable = (
            (responder, mover)
            for responder, mover in itertools.islice(_non_rivals(groups), 100 * PLACEBOS)
            if len(mover.cuts) >= FEWEST_CUTS
            and mover not in self._market_of[responder].near(responder)
        )
        for responder, mover in itertools.islice(testable, PLACEBOS):
            context = self.context(responder, mover)
            related = mover in self.national or (mover.owner and mover.owner == responder.owner)
            if not related and _kind(context) != NONE:
                p_value = Tester(context).test(mover)[0].p_value
                p_values.setdefault(_kind(context), []).append(p_value)
        return {
            kind: Placebo(int(np.isfinite(found).sum()), int((np.array(found) < LEVEL).sum()))
            for kind, found in p_values.items()
        }


def _non_rivals(groups: list[list[Seller]]) -> Iterator[tuple[Seller, Seller]]:
    """Responders and movers: each group against the next, then the next but one, and so on."""
    most = max(map(len, groups))
    for turn, shift, place in itertools.product(range(4), range(1, len(groups)), range(most)):
        for own, far in zip(groups, groups[shift:] + groups[:shift], strict=True):
            if place < len(own) and turn < len(far):
                yield own[place], far[(place + turn) % len(far)]


def _kind(context: Context) -> str:
    if context.cost is not None:
        return COST
    return NONE if context.elsewhere is None else ELSEWHERE


def _usual_size(elsewhere: OtherMarkets, responder: Seller) -> float:
    """How many sellers elsewhere are on sale while the responder is."""
    first, last = responder.on_sale.times[[0, -2]]
    return float(np.median(elsewhere.present(np.linspace(first, last, 9))))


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
