"""Which control each pair of one product gets, and whether that control can be trusted."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
import scipy.special

from curb_audit.events import patterns
from curb_audit.events.clock import Clock
from curb_audit.events.references import Crowd, Elsewhere, by_speed, costs_of
from curb_audit.events.sellers import Arena, Seller
from curb_audit.reading import Log
from curb_audit.statistics.design import Setting
from curb_audit.statistics.pairs import FEWEST_CUTS, LEVEL, Responder

FEWEST_ELSEWHERE = 12
"""The sellers in other markets whose mean can stand for a cost."""
PLACEBOS = 150
TOLERATED = 0.08
"""A control fails if clearly more than this share of pairs that are not rivals reject."""
COST, ELSEWHERE, NONE = "cost", "other markets", "none"


class Placebo(NamedTuple):
    """The same test on sellers of different markets, who have no reason to answer each other."""

    pairs: int
    rejected: int

    @property
    def failed(self) -> bool:
        return self.rejected > 0 and bool(
            scipy.special.bdtrc(self.rejected - 1, self.pairs, TOLERATED) < LEVEL
        )


class Product:
    """The markets of one product, which serve as controls for each other."""

    def __init__(self, arenas: list[Arena], log: Log, clock: Clock) -> None:
        # Settings travel to workers, who have no use for the position of every row.
        self.arenas, self.clock = arenas, dataclasses.replace(clock, positions=np.empty(0))
        self._sizes: dict[Seller, float] = {}
        self.costs = costs_of(arenas, log, clock)
        self.has_cost = bool(np.isfinite(log.rows["cost"].to_numpy()).any())
        self.national = patterns.national(arenas, clock)
        self._crowds = {arena.market: Crowd.of(arena.sellers) for arena in arenas}
        sellers = [seller for arena in arenas for seller in arena.sellers]
        groups = by_speed(sellers, clock)
        self._coarse = {a.market: Crowd.of(a.sellers, groups).coarse(clock) for a in arenas}
        self._everyone = Crowd.of(sellers, groups).coarse(clock)
        self.mostly_national = 2 * len(self.national) > self._everyone.size
        self.placebos = self._placebos()

    def setting(self, arena: Arena, responder: Seller, *also_without: Arena) -> Setting:
        without = tuple(self._coarse[each.market] for each in (arena, *also_without))
        elsewhere = Elsewhere(self._everyone, without)
        cost = self.costs.get(responder)
        # Next to a cost, chains elsewhere would only repeat the mover's cuts and hide their effect.
        usable = elsewhere.size > 0 and not self.mostly_national
        return Setting(self.clock, cost, elsewhere if usable else None, self._crowds[arena.market])

    def control(self, mover: Seller, responder: Seller, setting: Setting) -> tuple[str, str]:
        """The pair's valid control, or `NONE` and the reason."""
        kind = _kind(setting)
        if kind != COST:
            cost = "the cost is seen too rarely" if self.has_cost else "no cost"
            if self.mostly_national or not self.national.isdisjoint((mover, responder)):
                return NONE, f"{cost}, and chains price nationally"
            if setting.elsewhere is None:
                return NONE, f"{cost}, and no other market"
            if responder not in self._sizes:
                self._sizes[responder] = _usual_size(setting.elsewhere, responder)
            if self._sizes[responder] < FEWEST_ELSEWHERE:
                return NONE, f"{cost}, and under {FEWEST_ELSEWHERE} sellers in other markets"
        if self.placebos.get(kind, Placebo(0, 0)).failed:
            return NONE, "sellers of different markets seem to answer each other too"
        return kind, ""

    def _placebos(self) -> dict[str, Placebo]:
        count = len(self.arenas)
        # Each market against the next, then the next but one, and so on, until there are enough.
        candidates = (
            (arena, responder, other, other.sellers[(place + turn) % len(other.sellers)])
            for turn in range(4)
            for shift in range(1, count)
            for place in range(max(len(arena.sellers) for arena in self.arenas))
            for i, arena in enumerate(self.arenas)
            for other in [self.arenas[(i + shift) % count]]
            for responder in arena.sellers[place : place + 1]
            if turn < len(other.sellers)
        )
        p_values: dict[str, list[float]] = {}
        looked_at = itertools.islice(candidates, 100 * PLACEBOS)
        testable = (each for each in looked_at if len(each[-1].cuts) >= FEWEST_CUTS)
        for arena, responder, other, mover in itertools.islice(testable, PLACEBOS):
            setting = self.setting(arena, responder, other)
            related = mover in self.national or (mover.owner and mover.owner == responder.owner)
            if not related and _kind(setting) != NONE:
                p_value = Responder(responder, setting).test(mover, [responder]).p_value
                p_values.setdefault(_kind(setting), []).append(p_value)
        return {
            kind: Placebo(int(np.isfinite(found).sum()), int((np.array(found) < LEVEL).sum()))
            for kind, found in p_values.items()
        }


def _kind(setting: Setting) -> str:
    return COST if setting.cost is not None else NONE if setting.elsewhere is None else ELSEWHERE


def _usual_size(elsewhere: Elsewhere, responder: Seller) -> float:
    """How many sellers elsewhere are on sale while the responder is."""
    first, last = responder.on_sale.times[[0, -2]]
    return float(np.median(elsewhere.present(np.linspace(first, last, 9))))
