"""The period: how long a seller has to answer a cut."""

import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from curb_audit.reading.log import Log
from curb_audit.reading.times import DAY

_UNITS = {"week": 7 * DAY, "day": DAY, "hour": 3600, "minute": 60, "second": 1}
_MONTH = 365.2425 * DAY / 12
_ROUND_SECONDS = (1, 5, 15, 60, 300, 900, 1800, 3600, 3 * 3600, 6 * 3600, 12 * 3600, DAY)
_IN_ROUNDS = (
    "Prices seem to be collected in rounds, every {}. "
    "Changes seen in one round count as simultaneous."
)
FEWEST_REPEATS = 0.05
"""Where this share of reports repeat a price, the log holds observations and not only changes."""
FEWEST_ROUNDS = 20
_ROUND_NUMBERS = tuple(digit * 10.0**power for power in range(-6, 13) for digit in (1, 2, 5))


@dataclass(frozen=True, eq=False)
class Clock:
    """Where each row of a log stands in time.

    Attributes:
        positions: Of the log's rows. On a `regular` grid they count periods; otherwise they are
            the log's own times.
        step: A period, in the units of `positions`.
        seconds: A period in seconds, or None where the log has no dates.
        knots: Positions, above the local time at each. Between them, time runs evenly.
        spacing: How often prices can be seen, in the units of `positions`.
    """

    positions: np.ndarray
    step: float
    regular: bool
    seconds: float | None
    name: str
    knots: np.ndarray
    spacing: float

    @property
    def slack(self) -> float:
        """Changes this close are simultaneous: a minute, where the period is a day."""
        return self.step / 1440

    def edges(self, times: np.ndarray, lags: ArrayLike) -> np.ndarray:
        """`[lag, time]`: so many periods from each time, past what is simultaneous with it."""
        return times + self.slack + self.step * np.asarray(lags)[:, None]

    def local(self, positions: np.ndarray) -> np.ndarray:
        """The local clock's reading, in seconds since 1970 or in the log's own numbers."""
        return np.interp(positions, *self.knots)

    def calendar(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weekday and the hour. Numbered periods are taken to come in sevens."""
        if self.seconds is None:
            return (positions // self.step % 7).astype(int), np.zeros(len(positions), int)
        local = np.rint(self.local(positions)).astype(np.int64)
        weekday, hour = local // DAY % 7, local % DAY // 3600
        if self.regular:
            return weekday * (self.seconds < 7 * DAY), hour * (self.seconds < DAY)
        return weekday, hour


def choose_clock(log: Log, period: str | float | None) -> Clock:
    """The log's own grid if sellers move at its pace, or else exact times and a fitting period."""
    times = log.rows["time"].to_numpy()
    local = times + log.rows["offset"].to_numpy()
    wanted = None if period is None else _parse(period, log.dated)
    pace = _pace(log)
    periods, spacing = _grid(log, times, local)
    if (starts := _rounds_of_changes(log, times, spacing, wanted)) is not None:
        times, local = starts, local + starts - times
        periods, spacing = _grid(log, times, local)
    if spacing:  # Whatever the period, the order within a scraper's round is no order of moves.
        times = pd.Series(times).groupby(periods).transform("min").to_numpy()
    if wanted and wanted < 0.9 * spacing:
        raise ValueError(
            f"--period is {period!r}, but prices are seen only every "
            f"{_spell(spacing, log.dated)}. Give at least that."
        )
    if wanted:
        regular = wanted <= 1.1 * spacing
    else:
        slow = 20 if log.dated else 200
        regular = spacing > 0 and (pace <= slow * spacing or (log.dated and spacing >= DAY))
    if regular:
        positions, length, step = periods, spacing, 1.0
    else:
        sizes = _ROUND_SECONDS if log.dated else _ROUND_NUMBERS
        fitting = max((size for size in sizes if size <= pace / 2), default=sizes[0])
        positions, length = times, wanted or max(fitting, spacing)
        step = length
    name = _spell(length, log.dated)
    log.notes.say(f"A cut counts as an answer if it follows within {name} (--period).")
    distinct, firsts = np.unique(positions, return_index=True)
    knots = np.stack([distinct, local[firsts]])
    bends = np.ones(len(distinct), bool)
    bends[1:-1] = np.abs(np.diff(np.diff(knots[1]) / np.diff(distinct))) > 1e-9
    knots = np.ascontiguousarray(knots[:, bends])
    seconds = length if log.dated else None
    return Clock(positions, step, regular, seconds, name, knots, 1.0 if regular else spacing)


def _parse(period: str | float, dated: bool) -> float:
    found = re.fullmatch(r"(\d+\.?\d*) ?([a-z]*)", str(period).strip().lower())
    length = 0.0
    if found and bool(found[2]) == dated:
        start = found[2].removesuffix("s") or found[2]
        sizes = [size for unit, size in _UNITS.items() if unit.startswith(start)] if dated else [1]
        length = float(found[1]) * sizes[0] if sizes and found[2] != "ms" else 0.0
    if not 0 < length < math.inf:
        example = "a length such as 30min, 6h or 2d" if dated else "a number of the log's periods"
        raise ValueError(f"--period is {period!r}: give {example}.")
    return length


def _spell(length: float, dated: bool) -> str:
    if not dated:
        count, unit = length, "period"
    elif length >= 28 * DAY and length % DAY:
        count, unit = round(length / _MONTH), "month"
    else:
        unit = next((unit for unit, size in _UNITS.items() if length % size == 0), "second")
        count = length / _UNITS[unit]
    return f"{count:g} {unit}{'' if count == 1 else 's'}"


def _pace(log: Log) -> float:
    """The time between changes, at the seller who makes the median change."""
    counts = log.changes.groupby("series").size()
    spans = log.rows.groupby("series")["time"].agg(["min", "max"]).loc[counts.index]
    gaps = (spans["max"] - spans["min"]) / counts
    return float(np.quantile(gaps, 0.5, weights=counts, method="inverted_cdf"))


def _grid(log: Log, times: np.ndarray, local: np.ndarray) -> tuple[np.ndarray, float]:
    """The number of each row's period and the period's length, which is 0 if there is no grid."""
    distinct = np.unique(local)
    if log.dated and len(distinct) > 1 and np.diff(distinct).min() >= 27 * DAY:
        months = local.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)
        if len(np.unique(months)) == len(distinct):
            every = _divisor(months)
            return (months - months.min()) / every, every * _MONTH
    if log.dated and (every := _divisor(local)) and every % DAY == 0:
        return _without_closed_days((local - local.min()) / every, every), every
    if polled := _polled(log, times):
        return _without_closed_days(*polled), polled[1]
    if rounds := _uneven_rounds(log, times):
        return rounds
    if every := _divisor(times):
        return (times - times.min()) / every, every
    return (times, 0.0) if log.dated else _fractions(times)


def _fractions(times: np.ndarray) -> tuple[np.ndarray, float]:
    """The grid of periods that are numbered 0.5, 1.0, 1.5, or rounded, as 0.33, 0.67, 1.0 are."""
    distinct, places = np.unique(times, return_inverse=True)
    gaps = np.diff(distinct)
    length = gaps[gaps < 1.5 * gaps.min()].mean()
    strides = np.rint(gaps / length)
    if np.abs(gaps / length - strides).max() > 0.2:
        return times, 0.0
    return np.append(0, strides.cumsum())[places], float(f"{length:.3g}")


def _divisor(values: np.ndarray) -> float:
    """The greatest whole number that divides every distance between values, or 0."""
    gaps = np.diff(np.unique(values))
    whole = len(gaps) and (gaps % 1 == 0).all() and gaps.max() < 2**62
    return float(np.gcd.reduce(gaps.astype(np.int64))) if whole else 0.0


def _without_closed_days(periods: np.ndarray, length: float) -> np.ndarray:
    """Days renumbered so that Monday follows Friday, in a log that has no weekends."""
    distinct = np.unique(periods)
    days = np.unique(distinct % 7)
    if length != DAY or len(distinct) < 60 or len(days) not in (5, 6):
        return periods
    return periods // 7 * len(days) + days.searchsorted(periods % 7)


def _polled(log: Log, times: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The rounds of a scraper, whose order within a round says nothing about who moved first."""
    gaps = log.rows.groupby("series")["time"].diff().dropna().to_numpy()
    if not log.dated or len(gaps) < 10:
        return None
    usual = np.median(gaps)
    sizes = (*_ROUND_SECONDS, 120, 600, 1200, 2 * 3600, 4 * 3600, 8 * 3600, 2 * DAY, 7 * DAY)
    length = float(min(sizes, key=lambda size: abs(math.log(size / usual))))
    if length <= _divisor(times) or np.mean(np.abs(gaps / length - 1) < 0.15) < 0.7:
        return None
    centre = np.exp(2j * np.pi * (times % length) / length).mean()
    if abs(centre) < 0.8:
        return None
    rounds = np.rint(times / length - np.angle(centre) / (2 * np.pi))
    log.notes.say(_IN_ROUNDS.format(_spell(length, True)))
    return rounds - rounds.min(), length


def _uneven_rounds(log: Log, times: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Rounds that keep to no timetable. Each sees most sellers once, changed or not."""
    series = log.rows["series"].to_numpy()
    unchanged = len(series) - len(log.changes) - len(np.unique(series))
    if not log.dated or unchanged < max(10, FEWEST_REPEATS * len(series)):
        return None
    starts = _round_starts(times, series)
    rounds = starts.searchsorted(times, "right") - 1
    seen = pd.Series(rounds).groupby(series).agg(["min", "max"])
    if len(starts) < 10 or len(series) < 0.7 * (seen["max"] - seen["min"] + 1).sum():
        return None
    gaps = np.diff(starts)
    length = float(np.median(gaps))
    # A log with a column for each product repeats one price whenever another changes.
    reports = len(log.rows.drop_duplicates(["market", "seller", "time"]))
    moves = len(log.changes.drop_duplicates(["market", "seller", "time"]))
    steady = np.mean((gaps > length / 2) & (gaps < 2 * length)) >= 0.7
    if length <= _divisor(times) or not (steady or moves < (1 - FEWEST_REPEATS) * reports):
        return None
    unit = next((size for size in (DAY, 3600, 60) if length >= 0.95 * size), 1)
    length = max(round(length / unit), 1) * unit
    log.notes.say(_IN_ROUNDS.format(f"{_spell(length, True)} or so"))
    # Rounds that were missed keep their numbers.
    strides = np.where(gaps > 2.5 * length, np.rint(gaps / length), 1)
    return np.append(0, strides.cumsum())[rounds], length


def _rounds_of_changes(
    log: Log, times: np.ndarray, spacing: float, period: float | None
) -> np.ndarray | None:
    """Each row's round, by its start, where changes come in bursts with nothing between them.

    A scraper that stores only changes leaves such a log. So do rivals that answer within minutes,
    and only the user's `period` can say which it is.
    """
    distinct, places = np.unique(times, return_inverse=True)
    gaps = np.diff(distinct)
    ordered, strays = np.sort(gaps), 1 + len(gaps) // 200
    if not log.dated or len(gaps) < 2 * FEWEST_ROUNDS:
        return None
    # The widest jump between the short gaps and the long ones, with enough of each.
    ratios = (ordered[strays:] / ordered[:-strays])[10 * strays : 1 - FEWEST_ROUNDS]
    short = ordered[10 * strays + ratios.argmax()]
    opens = np.append(True, gaps > short * np.sqrt(ratios.max()))
    starts = distinct[opens][opens.cumsum()[places] - 1]
    between, width = np.diff(distinct[opens]), (times - starts).max()
    again = (np.diff(starts) == 0) & (np.diff(log.rows["series"].to_numpy()) == 0)
    if ratios.max() < 4 or again.mean() > 0.01 or not max(spacing, 60) < width < DAY:
        return None
    usual = _spell(
        float(min(_ROUND_SECONDS, key=lambda s: abs(math.log(s / np.quantile(between, 0.25))))),
        True,
    )
    if period is None:
        raise ValueError(
            f"Changes come in bursts, such as at {pd.Timestamp(starts.max(), unit='s')}, with no "
            "seller twice in one. If a scraper visits the sellers in rounds, their order means "
            f"nothing: give the time between rounds, as in --period {usual.replace(' ', '')}. If "
            f"the times are those of the changes, give --period {math.ceil(width / 60)}min."
        )
    if period <= 1.5 * width:
        return None
    log.notes.say(_IN_ROUNDS.format(f"{usual} or so"))
    return starts


def _round_starts(times: np.ndarray, series: np.ndarray) -> np.ndarray:
    """A round ends at the longest pause before any seller is seen a second time."""
    distinct, places = np.unique(times, return_inverse=True)
    again = np.full(len(distinct), len(distinct))
    same = np.diff(series) == 0
    np.minimum.at(again, places[:-1][same], places[1:][same])
    soonest = np.minimum.accumulate(again[::-1])[::-1]
    pauses = np.diff(distinct)
    starts = [0]
    while (end := soonest[starts[-1]]) < len(distinct):
        first = starts[-1] + again[starts[-1] : end].argmin()
        starts.append(end - pauses[first:end][::-1].argmax())
    return distinct[starts]
