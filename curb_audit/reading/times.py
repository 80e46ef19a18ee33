"""Text to moments: dates with clocks and zones, serial numbers, or plain period numbers."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.compute

from curb_audit.reading.columns import words
from curb_audit.reading.dates import to_days
from curb_audit.reading.notes import Notes, first
from curb_audit.reading.options import Options
from curb_audit.reading.text import per_value

DAY = 86_400
_PARTS = (
    r"(?i)^(?P<date>.*?)(?:(?:[ ,T_]+|, at | at )"
    r"(?P<clock>\d\d?[:h]\d\d(?::\d\d)?|\d\d?\.\d\d\.\d\d|\d{6})(?P<fraction>[.,]\d+)?"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?P<zone>[a-z]*(?: ?[-+]\d\d?(?::?\d\d)?)?))?$"
)
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2}
_ZONES |= {"eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_SERIAL_1970 = 25_569
_COUNTERS = {"period", "step", "round", "t", "week", "month", "year", "tick"}


class Times(NamedTuple):
    """Seconds since 1970 in UTC, and what the local clock adds; or, if not `dated`, numbers."""

    moments: np.ndarray
    offsets: np.ndarray
    dated: bool


def to_times(cells: pd.Series, options: Options, notes: Notes) -> Times:
    """The cells' moments, with NaN for a cell that holds none."""
    sample = cells[cells != ""].iloc[:: len(cells) // 500 + 1]
    if len(sample) and sample.str.fullmatch(r"-?\d+([.,]\d+)?([eE][-+]?\d+)?").mean() > 0.5:
        numbers = pd.to_numeric(per_value(cells, lambda c: c.replace(",", ".")), errors="coerce")
        values = np.where(np.isfinite(numbers), numbers, np.nan)
        low, high = np.nanquantile(values, [0.01, 0.99], method="nearest")
        if not 19_000_101 <= low <= high <= 21_001_231:
            return _from_numbers(values, low, high, str(cells.name), options, notes)
    return _localised(*_from_text(cells, options, notes), options.timezone, notes)


def _from_numbers(
    values: np.ndarray, low: float, high: float, title: str, options: Options, notes: Notes
) -> Times:
    if _COUNTERS.isdisjoint(words(title)):
        if low >= _SERIAL_1970 and high < 73_051:
            notes.say("Times are a spreadsheet's serial numbers of days.")
            values = np.where((values > 0) & (values < 110_000), values, np.nan)
            clock = np.round((values - _SERIAL_1970) * DAY)
            return _localised(clock, np.full(len(clock), np.nan), options.timezone, notes)
        for power, unit in enumerate(("seconds", "milliseconds", "microseconds", "nanoseconds")):
            if low / 1000**power >= 3e8 and high / 1000**power < 4e9:
                notes.say(f"Times are {unit} since 1970 in UTC.")
                seconds = values / 1000**power
                seconds[np.abs(seconds) > 7e9] = np.nan
                return _localised(seconds, np.zeros(len(values)), options.timezone, notes)
    if options.timezone or options.date_order:
        flag = "--timezone" if options.timezone else "--date-order"
        raise ValueError(f"The times in {title!r} are period numbers, so leave {flag} out.")
    notes.say("Times are period numbers, not dates.")
    return Times(values, np.zeros(len(values)), dated=False)


def _from_text(cells: pd.Series, options: Options, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """The clock's reading in seconds, and its offset from UTC, which is NaN if not given."""
    found = pyarrow.compute.extract_regex(pyarrow.array(cells, pyarrow.large_string()), _PARTS)

    def part(name: str) -> tuple[np.ndarray, list[str]]:
        coded = found.field(name).dictionary_encode()
        return coded.indices.to_numpy(), coded.dictionary.to_pylist()

    codes, dates = part("date")
    days = to_days(dates, options.date_order, lambda i: first(cells[codes == i]), notes)[codes]
    seconds, fraction, half, offsets = (
        np.array([convert(text) for text in texts], float)[places]
        for convert, (places, texts) in (
            (_seconds, part("clock")),
            (lambda text: float("0." + text[1:]), part("fraction")),
            (lambda text: {"a": 0, "p": DAY / 2}.get(text[:1].lower(), np.nan), part("half")),
            (_offset, part("zone")),
        )
    )
    seconds = np.where(np.isnan(half), seconds, seconds % (DAY / 2) + half)
    clock = days * DAY + seconds + fraction
    if (unknown := np.isinf(offsets) & np.isfinite(clock)).any():
        raise ValueError(
            f"The zone of {first(cells[unknown])} is not known. Write an offset such as +01:00, "
            "or remove the zones and give --timezone."
        )
    bare, zoned = (np.isfinite(clock) & test(offsets) for test in (np.isnan, np.isfinite))
    if bare.any() and zoned.any() and not options.timezone:
        raise ValueError(
            f"{first(cells[zoned])} has a time zone and {first(cells[bare])} has none. "
            "Give the --timezone of those without."
        )
    return clock, offsets


def _seconds(clock: str) -> float:
    hour, minute, second = (*map(int, re.findall(r"\d\d?", clock)), 0, 0, 0)[:3]
    seconds = 3600 * hour + 60 * minute + second
    return seconds if minute < 60 and second <= 60 and seconds <= DAY else np.nan


def _offset(zone: str) -> float:
    """Seconds east of UTC: NaN for no zone, and infinite for an unknown one."""
    if found := re.search(r"([-+])(\d\d?):?(\d\d)?$", zone):
        return int(found[1] + "1") * (3600 * int(found[2]) + 60 * int(found[3] or 0))
    return 3600 * _ZONES.get(zone.lower(), np.inf) if zone else np.nan


def _localised(clock: np.ndarray, offsets: np.ndarray, zone: str | None, notes: Notes) -> Times:
    bare = np.isnan(offsets) & np.isfinite(clock)
    offsets = np.where(np.isfinite(offsets), offsets, 0.0)
    moments = clock - offsets
    if zone is None:
        if (clock[bare] % DAY).any():
            notes.say("Times have no zone, so daylight saving is not allowed for (--timezone).")
        elif not bare.any():
            notes.say("The hour and the weekday are those of the zone as written (--timezone).")
        return Times(moments, offsets, dated=True)

    whole = np.floor(clock[bare]).astype(np.int64)
    local = pd.DatetimeIndex(whole.astype("datetime64[s]"))
    if odd := local.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").isna().sum():
        notes.say(
            f"{odd:,} times fall in an hour that daylight saving repeats or skips. A repeated "
            "hour was taken as its first pass, and a skipped one as the moment of the change."
        )
    placed = local.tz_localize(
        zone, ambiguous=np.ones(len(local), bool), nonexistent="shift_forward"
    )
    moments[bare] += placed.as_unit("s").asi8 - whole
    known = np.isfinite(moments)
    utc = np.floor(moments[known]).astype(np.int64)
    shown = pd.DatetimeIndex(utc.astype("datetime64[s]"), tz="UTC").tz_convert(zone)
    offsets[known] = shown.tz_localize(None).as_unit("s").asi8 - utc
    return Times(moments, offsets, dated=True)
