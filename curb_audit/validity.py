"""What limits a finding: a control that cannot be trusted, or a way of pricing that is flagged."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.special

from curb_audit.clock import Clock
from curb_audit.controls import Context, OtherMarkets, Totals, by_speed, costs_of
from curb_audit.pairs import FEWEST_CUTS, LEVEL, Tester
from curb_audit.reading.log import Log
from curb_audit.sellers import Market, Seller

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
        self._totals = {m.name: Totals.of(m.sellers, [set(m.sellers)], None) for m in markets}
        sellers = [seller for market in markets for seller in market.sellers]
        groups = by_speed(sellers, clock)
        # To the quarter of a period, so that reading them costs no more in a larger log.
        resolution = None if clock.regular else clock.step / 4
        self._coarse = {m.name: Totals.of(m.sellers, groups, resolution) for m in markets}
        self._everyone = Totals.of(sellers, groups, resolution)
        self.mostly_national = 2 * len(self.national) > self._everyone.size
        self.placebos = self._placebos()

    def context(self, market: Market, responder: Seller, *also_without: Market) -> Context:
        without = [self._coarse[each.name] for each in (market, *also_without)]
        others = OtherMarkets(self._everyone, without)
        # Next to a cost, chains elsewhere would only repeat the mover's cuts and hide their effect.
        elsewhere = others if others.size > 0 and not self.mostly_national else None
        totals, lockstep = self._totals[market.name], self._same_moment[market.name]
        cost = self.costs.get(responder)
        return Context(responder, market.sellers, totals, lockstep, self.clock, cost, elsewhere)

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
        looked_at = itertools.islice(_non_rivals(self.markets), 100 * PLACEBOS)
        testable = (each for each in looked_at if len(each[-1].cuts) >= FEWEST_CUTS)
        for market, responder, other, mover in itertools.islice(testable, PLACEBOS):
            context = self.context(market, responder, other)
            related = mover in self.national or (mover.owner and mover.owner == responder.owner)
            if not related and _kind(context) != NONE:
                p_value = Tester(context).test(mover).p_value
                p_values.setdefault(_kind(context), []).append(p_value)
        return {
            kind: Placebo(int(np.isfinite(found).sum()), int((np.array(found) < LEVEL).sum()))
            for kind, found in p_values.items()
        }


def _non_rivals(markets: list[Market]) -> Iterator[tuple[Market, Seller, Market, Seller]]:
    """Responders and movers: each market against the next, then the next but one, and so on."""
    most = max(len(market.sellers) for market in markets)
    for turn, shift, place in itertools.product(range(4), range(1, len(markets)), range(most)):
        for own, far in zip(markets, markets[shift:] + markets[:shift], strict=True):
            if place < len(own.sellers) and turn < len(far.sellers):
                yield own, own.sellers[place], far, far.sellers[(place + turn) % len(far.sellers)]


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
    """The sellers of a product whose changes a seller in another market repeats."""
    sellers = [seller for market in markets for seller in market.sellers]
    places = np.repeat(np.arange(len(markets)), [len(market.sellers) for market in markets])
    return {
        sellers[i]
        for ones, others in _alike(sellers, clock.step)
        for i in np.unique(ones[places[ones] != places[others]])
    }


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
