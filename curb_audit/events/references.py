"""What moves rivals together without any reaction: their cost, or the prices of other markets."""

from collections.abc import Callable, Container, Sequence
from typing import NamedTuple

import numpy as np

from curb_audit.events.clock import Clock
from curb_audit.events.sellers import Arena, Seller
from curb_audit.events.steps import Steps, total
from curb_audit.reading import Log

COST_COVERAGE = 0.8
"""The share of periods in which a cost that changes must be seen."""


class Crowd(NamedTuple):
    """Running totals over some sellers: of prices, of those on sale, and of each group's cuts."""

    moves: Steps
    present: Steps
    cuts: tuple[Steps, ...]
    size: int

    @classmethod
    def of(cls, sellers: list[Seller], groups: Sequence[Container[Seller]] = ()) -> "Crowd":
        present = [Steps(s.on_sale.times, np.sign(s.on_sale.values)) for s in sellers]
        cuts = (
            np.concatenate([np.empty(0), *(seller.cuts for seller in sellers if seller in group)])
            for group in groups or [sellers]
        )
        return cls(
            total([seller.price for seller in sellers]),
            total(present),
            tuple(Steps.of_jumps(times, 1.0) for times in cuts),
            len(sellers),
        )

    def coarse(self, clock: Clock) -> "Crowd":
        """To the quarter of a period, so that reading it costs no more in a larger log."""
        grain = None if clock.regular else clock.step / 4
        moves, present, *cuts = (s.thinned(grain) for s in (self.moves, self.present, *self.cuts))
        return Crowd(moves, present, tuple(cuts), self.size)


def by_speed(sellers: list[Seller], clock: Clock) -> list[set[Seller]]:
    """The slow, the middling and the quick, by whether the mean price moves before them or after.

    The mean blurs the day on which a cost fell. The cuts of the quick sellers show it.
    """
    mean = total([seller.price for seller in sellers]).thinned(clock.step / 4)

    def lead(seller: Seller) -> float:
        levels = mean.at(seller.times + clock.step * np.array([[-3], [-1], [0], [2]]))
        ahead = (levels[3] - levels[2]) - (levels[1] - levels[0])
        return float(np.sign(seller.changes) @ ahead / max(len(ahead), 1))

    ranked = sorted(sellers, key=lead)
    return [set(ranked[len(ranked) * n // 3 : len(ranked) * (n + 1) // 3]) for n in range(3)]


class Elsewhere(NamedTuple):
    """All sellers of a product, less those of some markets."""

    everyone: Crowd
    without: tuple[Crowd, ...]

    @property
    def size(self) -> int:
        return self.everyone.size - sum(crowd.size for crowd in self.without)

    def at(self, times: np.ndarray) -> np.ndarray:
        """Their mean price. An entry or an exit does not move it."""
        return self._rest(lambda crowd: crowd.moves.at(times)) / self.size

    def cuts(self, times: np.ndarray) -> np.ndarray:
        """Their cuts so far, with a first axis for the group."""
        return self._rest(lambda crowd: np.array([group.at(times) for group in crowd.cuts]))

    def present(self, times: np.ndarray) -> np.ndarray:
        return self._rest(lambda crowd: crowd.present.at(times))

    def _rest(self, read: Callable[[Crowd], np.ndarray]) -> np.ndarray:
        return read(self.everyone) - sum(map(read, self.without))


def costs_of(arenas: list[Arena], log: Log, clock: Clock) -> dict[Seller, Steps]:
    """The cost of each seller of one product, for those whose cost is seen often enough.

    A log of changes shows a seller's cost only when it moves. So where sellers have one cost,
    all their rows tell it.
    """
    values = log.rows["cost"].to_numpy()

    def seen(sellers: list[Seller]) -> tuple[np.ndarray, np.ndarray]:
        rows = np.concatenate([seller.rows for seller in sellers])
        rows = rows[np.isfinite(values[rows])]
        rows = rows[np.lexsort((values[rows], clock.positions[rows]))]
        return clock.positions[rows], values[rows]

    def shared(sellers: list[Seller]) -> bool:
        times, costs = seen(sellers)
        tied, jumps = np.diff(times) == 0, np.abs(np.diff(costs))
        own = np.concatenate([np.abs(np.diff(seen([seller])[1])) for seller in sellers])
        agree = np.count_nonzero(jumps[tied]) <= 0.02 * tied.sum()
        return len(own) > 0 and agree and jumps.mean() <= own.mean()

    def series(sellers: list[Seller]) -> dict[Seller, Steps]:
        times, costs = seen(sellers)
        if not len(times):
            return {}
        distinct, codes = np.unique(times, return_inverse=True)
        means = np.bincount(codes, costs) / np.bincount(codes)
        # The mean of equal costs is that cost, not one a rounding error away.
        firsts = costs[times.searchsorted(distinct)]
        steps = Steps.of_levels(distinct, np.where(np.isclose(means, firsts, 1e-12), firsts, means))
        steps = steps.thinned()
        periods = np.unique(distinct // clock.step)
        constant = np.ptp(costs) == 0

        def covered(seller: Seller) -> bool:
            first, last = seller.on_sale.times[[0, -2]] // clock.step
            inside = periods.searchsorted(last, "right") - periods.searchsorted(first)
            return constant or inside >= COST_COVERAGE * (last - first + 1)

        return {seller: steps for seller in sellers if covered(seller)}

    everyone = [seller for arena in arenas for seller in arena.sellers]
    if shared(everyone):
        return series(everyone)
    found: dict[Seller, Steps] = {}
    for arena in arenas:
        for group in [arena.sellers] if shared(arena.sellers) else [[s] for s in arena.sellers]:
            found |= series(group)
    return found
