"""The moments at which a pair is compared, and what is held equal between them."""

from typing import NamedTuple

import numpy as np

from curb_audit.events.clock import Clock
from curb_audit.events.references import Crowd, Elsewhere
from curb_audit.events.sellers import Seller
from curb_audit.events.steps import Steps, happened, since

LAGS = np.arange(-4, 4)[:, None]
"""The periods around a moment at which the cost and other markets are read."""
NOW = 4
QUIET_PER_CUT, FEWEST_QUIET = 4, 1000
"""More periods without a cut than this add time and no precision, so they are sampled."""


class Setting(NamedTuple):
    """What a responder faces besides the mover."""

    clock: Clock
    cost: Steps | None
    elsewhere: Elsewhere | None
    market: Crowd

    @property
    def reference(self) -> Steps | Elsewhere | None:
        return self.elsewhere if self.cost is None else self.cost


def moments(mover: Seller, responder: Seller, clock: Clock) -> np.ndarray:
    """One moment in each period in which both are on sale.

    It is the mover's first cut of the period. A period without a cut borrows the time of day of
    one, so that like is compared with like.
    """
    first = max(seller.on_sale.times[0] for seller in (mover, responder)) // clock.step + 1
    last = min(seller.on_sale.times[-1] for seller in (mover, responder)) // clock.step
    cut, places = np.unique(mover.cuts // clock.step, return_index=True)
    count, most = int(max(last - first + 1, 0)), max(FEWEST_QUIET, QUIET_PER_CUT * len(cut))
    if count > most * (20 if clock.regular else 1):
        # The golden ratio spreads the sample evenly, in step with no week and no cycle.
        periods = first + np.unique(np.floor(np.arange(most) * (5**0.5 - 1) / 2 % 1 * count))
    else:
        periods = first + np.arange(count)
    quiet = np.setdiff1d(periods, cut, assume_unique=True)
    phases = mover.cuts[places] - cut * clock.step
    borrowed = phases[np.arange(len(quiet)) % len(phases)] if len(phases) else 0.0
    times = np.sort(np.concatenate([mover.cuts[places], quiet * clock.step + borrowed]))
    times = mover.selling(times, -clock.step, 0)
    return responder.selling(times, -clock.step, clock.step)


def cut_at(mover: Seller, times: np.ndarray) -> np.ndarray:
    return since(mover.cuts, times) == 0


def answers(responder: Seller, times: np.ndarray, clock: Clock) -> np.ndarray:
    """Whether the responder cuts, holds or only rises in the period after each moment."""
    window = times + clock.slack + clock.step * np.array([[0], [1]])
    cuts, rises = (happened(events, window)[0] for events in (responder.cuts, responder.rises))
    return np.stack([cuts, ~cuts & ~rises, rises & ~cuts])


def responder_controls(responder: Seller, times: np.ndarray, setting: Setting) -> np.ndarray:
    """The calendar, the responder's own recent moves, and its gap to the cost or other markets."""
    clock = setting.clock
    edges = times + clock.slack + clock.step * LAGS
    price, recent = responder.price.at(edges[NOW]), edges[NOW - 2 : NOW + 1]
    waits = (
        since(events, edges[NOW]) / clock.step for events in (responder.times, responder.rises)
    )
    rows = [
        calendar_controls(times, clock),
        happened(responder.cuts, recent),
        happened(responder.rises, recent),
        *(bands(np.minimum(wait, 1e9), _fineness(times) // 2 + 1) for wait in waits),
        price,
    ]
    if setting.reference is not None:
        levels = setting.reference.at(edges)
        gaps = price - pass_through(responder, setting) * levels[NOW - 1 : NOW + 2]
        steps = np.diff(levels, axis=0)
        binned = [bands(gap, _fineness(times)) for gap in gaps]
        rows += [*binned, levels[NOW], steps]
        if setting.cost is not None:
            rows.append(steps[: NOW + 1] < 0)
        # A seller that reprices on Tuesdays closes its gap on Tuesdays: the two multiply.
        if (habit := _habit(responder, times, clock)) is not None:
            rows += [habit, habit * binned[1], habit * binned[2], habit * gaps]
    if setting.elsewhere is not None:
        rows.extend(np.diff(setting.elsewhere.cuts(edges[NOW - 2 : NOW + 2]), axis=1))
    return np.vstack(rows)


def mover_controls(
    mover: Seller, known: list[Seller], times: np.ndarray, setting: Setting
) -> np.ndarray:
    """The mover's state before the moment, and the moves of the market's sellers not in `known`."""
    clock = setting.clock
    before = times - clock.slack + clock.step * LAGS[NOW - 2 : NOW + 1]
    price = mover.price.at(before[-1])
    recent = before + 2 * clock.slack
    others = setting.market.cuts[0].at(recent)
    level = setting.market.moves.at(recent[-1])
    for seller in known:
        others = others - seller.cuts.searchsorted(recent, "right")
        level = level - seller.price.at(recent[-1])
    rows = [
        happened(mover.cuts, before),
        happened(mover.rises, before[1:]),
        np.diff(others, axis=0),
        price,
    ]
    if setting.market.size > len(known):
        rows.append(level)
    if setting.reference is not None:
        gap = price - pass_through(mover, setting) * setting.reference.at(recent[-1])
        rows.append(bands(gap, _fineness(times) // 2 + 1))
    return np.vstack(rows)


def calendar_controls(times: np.ndarray, clock: Clock) -> np.ndarray:
    weekday, hour = clock.calendar(times)
    if len(times) < 500:
        hour = hour // 4
    return np.vstack(
        [slots == np.flatnonzero(np.bincount(slots))[1:, None] for slots in (weekday, hour)]
    )


def pass_through(seller: Seller, setting: Setting) -> float:
    """How far the seller's newly set prices follow the reference, which may be in other units."""
    if setting.reference is None or len(seller.times) < 2:
        return 1.0
    levels = setting.reference.at(seller.times)
    if np.ptp(levels) <= 1e-9 * np.abs(levels).max():
        return 1.0
    levels = levels - levels.mean()
    return max(float(levels @ seller.price.at(seller.times) / (levels @ levels)), 0.0)


def bands(values: np.ndarray, count: int) -> np.ndarray:
    """Indicators of lying above each of the quantiles that make `count` equal bands."""
    ordered = np.sort(values)
    edges = np.unique(ordered[np.arange(1, count) * len(values) // count])
    return values > edges[:, None] + 1e-9 * np.abs(edges[:, None]) + 1e-12


def _fineness(times: np.ndarray) -> int:
    return min(max(len(times) // 70, 2), 12)


def _habit(responder: Seller, times: np.ndarray, clock: Clock) -> np.ndarray | None:
    """How often the responder moves at this time of the week, if that matters."""
    moves = happened(responder.times, times + clock.slack + clock.step * LAGS[NOW : NOW + 2])[0]
    rates = []
    for slots in clock.calendar(times):
        counts = np.bincount(slots)
        rate = (np.bincount(slots, moves) / np.maximum(counts, 1))[slots]
        if rate.var() > moves.var() * (0.02 + 2 * np.count_nonzero(counts) / len(times)):
            rates.append(rate)
    return np.prod(rates, axis=0) if rates else None
