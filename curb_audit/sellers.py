"""Each seller's prices as cuts and rises, and the times at which they are known."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from curb_audit.clock import FEWEST_REPEATS, Clock
from curb_audit.reading.log import Log
from curb_audit.reading.times import DAY

FEWEST_REPORTS = 10
"""In a panel, a seller with fewer reports is not one that reports only its changes."""


class Steps(NamedTuple):
    """A step function: `values[0]` before `times[0]`, and `values[i + 1]` from `times[i]` on."""

    times: np.ndarray
    values: np.ndarray

    @classmethod
    def of_levels(cls, times: np.ndarray, levels: np.ndarray) -> Self:
        return cls(times, np.concatenate([levels[:1], levels]))

    @classmethod
    def of_jumps(cls, times: np.ndarray, jumps: np.ndarray | float, start: float = 0.0) -> Self:
        """The running total of jumps, which may come in any order and share a time."""
        distinct, codes = np.unique(times, return_inverse=True)
        sums = np.bincount(codes, np.broadcast_to(jumps, codes.shape), len(distinct))
        return cls(distinct, start + np.concatenate([[0.0], sums.cumsum()]))

    def thinned(self, resolution: float | None = None) -> Self:
        """Quicker to read: no step that changes nothing, and one step in each `resolution`."""
        times = self.times if resolution is None else np.ceil(self.times / resolution) * resolution
        last = np.diff(times, append=np.inf) > 0
        values = self.values[np.append(True, last)]
        moves = np.diff(values) != 0
        return type(self)(times[last][moves], values[np.append(True, moves)])

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.values.take(self.times.searchsorted(times, "right"), axis=-1)


def happened(events: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Whether an event falls after each row of `edges`, and no later than the next row."""
    return np.diff(events.searchsorted(edges, "right"), axis=0) > 0


def since(events: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The time since the last event, which is infinite before the first."""
    return times - np.concatenate([[-np.inf], events])[events.searchsorted(times, "right")]


def total(steps: list[Steps], weight: float = 1.0) -> Steps:
    return Steps.of_jumps(
        np.concatenate([step.times for step in steps]),
        weight * np.concatenate([np.diff(step.values) for step in steps]),
        weight * sum(step.values[0] for step in steps),
    )


@dataclass(frozen=True, eq=False)
class Seller:
    """One seller of one product in one market. An owner's outlets there are one seller.

    Attributes:
        price: Which holds through a time off sale. Of several outlets, it moves by their mean.
        on_sale: How many outlets have a known price.
        times: Of each change at any outlet, in order, as are the `changes` themselves.
        rows: The places of its reports in the log.
    """

    name: str
    owner: str
    price: Steps
    on_sale: Steps
    times: np.ndarray
    changes: np.ndarray
    rows: np.ndarray

    @cached_property
    def cuts(self) -> np.ndarray:
        return np.unique(self.times[self.changes < 0])

    @cached_property
    def rises(self) -> np.ndarray:
        return np.unique(self.times[self.changes > 0])

    @cached_property
    def _switches(self) -> np.ndarray:
        """When it goes on sale, goes off, goes on again, and so on."""
        return self.on_sale.times[np.diff(self.on_sale.values > 0)]

    @property
    def time_on_sale(self) -> float:
        return float((self._switches[1::2] - self._switches[::2]).sum())

    def selling(self, times: np.ndarray, start: float, end: float) -> np.ndarray:
        """Those of `times` for which it is on sale from `start` after them until `end` after."""
        first = self._switches.searchsorted(times + start, "right")
        last = self._switches.searchsorted(times + end, "right")
        return times[(first == last) & (first % 2 == 1)]


def outlets(log: Log, clock: Clock) -> Iterator[tuple[str, str, Seller]]:
    """The product, the market and the seller of each of the log's series."""
    rows, outages, end = log.rows, _outages(log, clock), clock.positions.max()
    places, prices = rows.groupby("series").indices, rows["price"].to_numpy()
    # Where a seller changed hands, its last owner counts.
    owners = rows["owner"].where(rows["owner"] != "").groupby(rows["series"].to_numpy()).last()
    gaps, seen_by = (
        0,
        {k: _one_a_round(clock.positions[own], prices[own]) for k, own in places.items()},
    )
    panel = 2 * sum(len(each[0]) for each in seen_by.values() if _is_regular(*each, clock)) > len(
        rows
    )
    for head, last in zip(rows.drop_duplicates("series").itertuples(), owners, strict=True):
        own, owner = places[head.series], last if isinstance(last, str) else ""
        times, seen, closes, count = _as_seen(*seen_by[head.series], clock, outages, end, panel)
        gaps += count
        yield head.product, head.market, _outlet(head.seller, owner, own, times, seen, closes)
    if gaps:
        log.notes.say(
            f"Gaps in which a seller's price seems not to have been observed ({gaps:,} in all) are "
            "left out, as is a change that may have fallen within one."
        )


def _outages(log: Log, clock: Clock) -> np.ndarray:
    """`[outage, start or end]`: over a week without any report, and far longer than usual."""
    times = np.unique(clock.positions)
    pauses = np.diff(times)
    week = 7 * clock.step * max(1, DAY / (clock.seconds or DAY))
    (long,) = np.nonzero(pauses > max(week, 20 * np.ptp(times) / len(times)))
    return np.column_stack([times[long], times[long + 1]])


def _one_a_round(times: np.ndarray, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    last_of_round = np.append(np.diff(times) > 0, True)
    return times[last_of_round], prices[last_of_round]


def _is_regular(times: np.ndarray, prices: np.ndarray, clock: Clock) -> bool:
    """Whether a seller is reported in most periods, whether or not its price has changed."""
    repeats = np.count_nonzero(np.diff(prices) == 0)
    enough = repeats >= max(3, FEWEST_REPEATS * len(times))
    return bool(enough and np.mean(np.diff(times) > 1.5 * clock.spacing) <= 0.3)


def _as_seen(
    times: np.ndarray,
    prices: np.ndarray,
    clock: Clock,
    outages: np.ndarray,
    end: float,
    panel: bool,
) -> tuple[np.ndarray, np.ndarray, float, int]:
    """A seller's reports, with NaN from where it was not observed; when it left; and the gaps."""
    pauses, step = np.diff(times), clock.step
    late, stray = pauses > 1.5 * clock.spacing, len(times) < (FEWEST_REPORTS if panel else 2)
    if stray or _is_regular(times, prices, clock):
        # Its price is unknown wherever a report is missing.
        starts, returns, closes = times[:-1][late & (pauses > step)], times[:0], times[-1]
    else:
        # It reports only changes. Silent for longer than ever before, it is taken to have left.
        closes = min(times[-1] + 2 * pauses.max(), end)
        starts, ends = outages[(outages[:, 0] >= times[0]) & (outages[:, 1] + step < closes)].T
        returns = np.setdiff1d(ends + step, times)
    standing = prices[times.searchsorted(returns, "right") - 1]
    times = np.concatenate([times, np.nextafter(starts, np.inf), returns])
    prices = np.concatenate([prices, starts * np.nan, standing])
    order = times.argsort()
    return times[order], prices[order], closes, len(starts)


def _outlet(
    name: str, owner: str, rows: np.ndarray, times: np.ndarray, prices: np.ndarray, closes: float
) -> Seller:
    known = np.isfinite(prices)
    changes = np.diff(prices)
    moved = np.abs(changes) > 0
    edges = np.append(times, np.nextafter(closes, np.inf))
    on_sale = Steps(edges, np.concatenate([[0.0], known, [0.0]]))
    price = Steps(times[:0], np.ones(1))
    if known.any():
        price = Steps.of_levels(times[known], prices[known])
    return Seller(name, owner, price, on_sale, times[1:][moved], changes[moved], rows)


def merged(outlets: list[Seller]) -> Seller:
    """One owner's outlets in a market, as one seller."""
    if len(outlets) == 1:
        return outlets[0]
    times = np.concatenate([outlet.times for outlet in outlets])
    order = times.argsort(kind="stable")
    return Seller(
        f"{outlets[0].owner} ({len(outlets)} outlets)",
        outlets[0].owner,
        total([outlet.price for outlet in outlets], 1 / len(outlets)),
        total([outlet.on_sale for outlet in outlets]),
        times[order],
        np.concatenate([outlet.changes for outlet in outlets])[order],
        np.concatenate([outlet.rows for outlet in outlets]),
    )
