"""What is held equal when a pair is tested: the cost, other markets, the calendar, past moves.

The cost and the prices of other markets are what moves rivals together without any reaction.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from curb_audit.clock import Clock
from curb_audit.markets import Market
from curb_audit.reading.log import Log
from curb_audit.sellers import Seller, Steps, happened, since, total

COST_COVERAGE = 0.8
"""The share of periods in which a cost that changes must be seen."""
LAGS = np.arange(-4, 4)
"""The periods around a moment at which the cost and other markets are read."""
NOW = 4
FEWEST_RETURNS = 10


class Totals(NamedTuple):
    """Running totals over some sellers: of prices, and of each group's cuts."""

    prices: Steps
    cuts: Steps
    size: int

    @classmethod
    def of(cls, sellers: list[Seller], groups: list[set[Seller]], resolution: float | None) -> Self:
        prices = total([s.price for s in sellers])
        cuts = []
        for group in groups:
            times = np.concatenate([np.empty(0), *(s.cuts for s in sellers if s in group)])
            cuts.append(Steps.of_jumps(times, 1.0).thinned(resolution))
        # On common times, one search serves all groups.
        times = np.unique(np.concatenate([each.times for each in cuts]))
        joined = Steps(times, np.array([each.at(np.append(-np.inf, times)) for each in cuts]))
        return cls(prices.thinned(resolution), joined, len(sellers))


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


class OtherMarkets(NamedTuple):
    """All sellers of a product, less those of one market or neighbourhood."""

    everyone: Totals
    without: Totals

    @property
    def size(self) -> int:
        return self.everyone.size - self.without.size

    def at(self, times: np.ndarray) -> np.ndarray:
        """Their mean price. An entry or an exit does not move it."""
        return self._rest(lambda totals: totals.prices.at(times)) / self.size

    def cuts(self, times: np.ndarray) -> np.ndarray:
        """Their cuts so far, with a first axis for the group."""
        return self._rest(lambda totals: totals.cuts.at(times))

    def _rest(self, read: Callable[[Totals], np.ndarray]) -> np.ndarray:
        return read(self.everyone) - read(self.without)


def costs_of(markets: list[Market], log: Log, clock: Clock) -> dict[Seller, Steps]:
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
        same = np.isclose(means, firsts, rtol=1e-12, atol=0)
        steps = Steps.of_levels(distinct, np.where(same, firsts, means)).thinned()
        periods = np.unique(distinct // clock.step)
        constant = np.ptp(costs) == 0

        def covered(seller: Seller) -> bool:
            first, last = seller.on_sale.times[[0, -2]] // clock.step
            inside = periods.searchsorted(last, "right") - periods.searchsorted(first)
            return constant or inside >= COST_COVERAGE * seller.time_on_sale / clock.step

        return {seller: steps for seller in sellers if covered(seller)}

    everyone = [seller for market in markets for seller in market.sellers]
    if shared(everyone):
        return series(everyone)
    found: dict[Seller, Steps] = {}
    for market in markets:
        for group in [market.sellers] if shared(market.sellers) else [[s] for s in market.sellers]:
            found |= series(group)
    return found


class Context(NamedTuple):
    """A responder, and all that it faces.

    Attributes:
        sellers: Itself and its rivals, and the `totals` of them as one group.
        lockstep: For each of them, those who make the same changes at the same moments.
    """

    responder: Seller
    sellers: list[Seller]
    totals: Totals
    lockstep: dict[Seller, set[Seller]]
    clock: Clock
    cost: Steps | None
    elsewhere: OtherMarkets | None

    @property
    def movers(self) -> list[Seller]:
        return [seller for seller in self.sellers if seller is not self.responder]

    @property
    def reference(self) -> Steps | OtherMarkets | None:
        return self.elsewhere if self.cost is None else self.cost


def responder_controls(times: np.ndarray, context: Context) -> np.ndarray:
    """The calendar, the responder's own recent moves, and its gap to the cost or other markets."""
    responder, clock = context.responder, context.clock
    edges = clock.edges(times, LAGS)
    price, recent = responder.price.at(edges[NOW]), edges[NOW - 2 : NOW + 1]
    waits = [since(events, edges[NOW]) for events in (responder.times, responder.rises)]
    count = _band_count(times)
    rows = [
        calendar_controls(times, clock),
        happened(responder.cuts, recent),
        happened(responder.rises, recent),
        *(_bands(np.minimum(wait / clock.step, 1e5), count // 2 + 1) for wait in waits),
        price,
    ]
    if context.reference is not None:
        levels = context.reference.at(edges)
        gaps = price - _pass_through(responder, context.reference) * levels[NOW - 1 : NOW + 2]
        steps = np.diff(levels, axis=0)
        binned = [_bands(gap, count) for gap in gaps]
        rows += [*binned, levels[NOW], steps]
        if context.cost is not None:
            rows.append(steps[: NOW + 1] < 0)
        # A seller that reprices on Tuesdays closes its gap on Tuesdays: the two multiply.
        if (habit := _habit(responder, times, clock)) is not None:
            rows += [habit, habit * binned[1], habit * binned[2], habit * gaps]
    if context.elsewhere is not None:
        rows.extend(np.diff(context.elsewhere.cuts(edges[NOW - 2 : NOW + 2]), axis=1))
    return np.vstack(rows)


def mover_controls(mover: Seller, times: np.ndarray, context: Context) -> np.ndarray:
    """The mover's state before the moment, and the moves of the market's third parties."""
    # A seller in lockstep with the mover makes the same cuts, and so is no third party.
    pair = {context.responder, *context.lockstep.get(mover, ())}
    involved = [seller for seller in context.sellers if seller in pair]
    clock = context.clock
    before = times - clock.slack + clock.step * LAGS[NOW - 2 : NOW + 1, None]
    price = mover.price.at(before[-1])
    recent = before + 2 * clock.slack
    others = context.totals.cuts.at(recent)[0]
    level = context.totals.prices.at(recent[-1])
    for seller in involved:
        others = others - seller.cuts.searchsorted(recent, "right")
        level = level - seller.price.at(recent[-1])
    own_moves = [happened(mover.cuts, before), happened(mover.rises, before[1:])]
    rows = [*own_moves, np.diff(others, axis=0), price]
    if len(context.sellers) > len(involved):
        rows.append(level)
    if context.reference is not None:
        gap = price - _pass_through(mover, context.reference) * context.reference.at(recent[-1])
        rows.append(_bands(gap, _band_count(times) // 2 + 1))
    return np.vstack(rows)


def routine(mover: Seller, times: np.ndarray, cut: np.ndarray, context: Context) -> np.ndarray:
    """How often the mover cuts from the pair's last prices, where play keeps returning to those.

    Algorithms go through the same war or cycle many times, and cut together in it by routine.
    """
    before = times - context.clock.step + context.clock.slack
    prices = mover.price.at(times - context.clock.slack) + 1j * context.responder.price.at(before)
    state = np.unique(prices, return_inverse=True)[1]
    usual = (np.bincount(state, np.diff(state, prepend=-1) != 0) >= FEWEST_RETURNS)[state]
    return np.array([usual, usual * (np.bincount(state, cut) / np.bincount(state))[state]])


def calendar_controls(times: np.ndarray, clock: Clock) -> np.ndarray:
    weekday, hour = clock.calendar(times)
    if len(times) < 500:
        hour = hour // 4
    rows = [slots == np.flatnonzero(np.bincount(slots))[1:, None] for slots in (weekday, hour)]
    return np.vstack(rows)


def _pass_through(seller: Seller, reference: Steps | OtherMarkets) -> float:
    """How far the seller's newly set prices follow the reference, which may be in other units."""
    if len(seller.times) < 2:
        return 0.0
    levels = reference.at(seller.times)
    if np.ptp(levels) <= 1e-9 * np.abs(levels).max():
        return 0.0
    levels = levels - levels.mean()
    return max(float(levels @ seller.price.at(seller.times) / (levels @ levels)), 0.0)


def _bands(values: np.ndarray, count: int) -> np.ndarray:
    """Indicators of lying above each of the quantiles that make `count` equal bands."""
    ordered = np.sort(values)
    edges = np.unique(ordered[np.arange(1, count) * len(values) // count])
    return values > edges[:, None] + 1e-9 * max(-ordered[0], ordered[-1])


def _band_count(times: np.ndarray) -> int:
    return min(max(len(times) // 70, 2), 12)


def _habit(responder: Seller, times: np.ndarray, clock: Clock) -> np.ndarray | None:
    """How often the responder moves at this time of the week, if that matters."""
    moves = happened(responder.times, clock.edges(times, [0, 1]))[0]
    rates = []
    for slots in clock.calendar(times):
        counts = np.bincount(slots)
        rate = (np.bincount(slots, moves) / np.maximum(counts, 1))[slots]
        if rate.var() > moves.var() * (0.02 + 2 * np.count_nonzero(counts) / len(times)):
            rates.append(rate)
    return np.prod(rates, axis=0) if rates else None
