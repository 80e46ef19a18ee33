"""Text to moments: dates with clocks and zones, serial numbers, or plain period numbers."""

import datetime
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.compute

from curb_audit.reading.cells import per_value, unaccented
from curb_audit.reading.columns import words
from curb_audit.reading.notes import Notes, first
from curb_audit.reading.options import Options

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
_MONTHS = (
    "jan ene gen, feb fev, mar mrz maa, apr avr abr, may mai mag mei, jun juin giu, jul juil lug, "
    "aug aou ago, sep set, oct okt ott out, nov, dec dez dic"
)
"""How the months begin in English, French, German, Italian, Spanish, Portuguese and Dutch."""
_MONTH = {start: n for n, names in enumerate(_MONTHS.split(","), 1) for start in names.split()}
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_EPOCH = datetime.date(1970, 1, 1)


class Times(NamedTuple):
    """Seconds since 1970 in UTC, and what the local clock adds; or, if not `dated`, numbers."""

    moments: np.ndarray
    offsets: np.ndarray
    dated: bool


def to_times(cells: pd.Series, options: Options, notes: Notes) -> Times:
    """The cells' moments, with NaN for a cell that holds none."""
    sample = cells[cells != ""].iloc[:: len(cells) // 500 + 1]
    if len(sample) and sample.str.fullmatch(r"-?\d+([.,]\d+)?([eE][-+]?\d+)?").mean() > 0.5:
        return _from_numbers(cells, options, notes)
    return _from_text(cells, options, notes)


def _from_numbers(cells: pd.Series, options: Options, notes: Notes) -> Times:
    numbers = pd.to_numeric(per_value(cells, lambda cell: cell.replace(",", ".")), errors="coerce")
    values, title = np.where(np.isfinite(numbers), numbers, np.nan), str(cells.name)
    low, high = np.nanquantile(values, [0.01, 0.99], method="nearest")
    if 19_000_101 <= low <= high <= 21_001_231:  # Dates such as 20240131.
        return _from_text(cells, options, notes)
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


def _from_text(cells: pd.Series, options: Options, notes: Notes) -> Times:
    found = pyarrow.compute.extract_regex(pyarrow.array(cells, pyarrow.large_string()), _PARTS)

    def numbers(part: str, convert: Callable[[str], float]) -> np.ndarray:
        coded = found.field(part).dictionary_encode()
        values = [convert(text) for text in coded.dictionary.to_pylist()]
        return np.array(values, float)[coded.indices.to_numpy()]

    days = _days(found.field("date"), cells, options.date_order, notes)
    seconds, offsets = numbers("clock", _seconds), numbers("zone", _offset)
    fraction = numbers("fraction", lambda text: float("0." + text[1:]))
    half = numbers("half", lambda text: {"a": 0, "p": DAY / 2}.get(text[:1].lower(), np.nan))
    seconds = np.where(np.isnan(half), seconds, seconds % (DAY / 2) + half)
    clock = days * DAY + seconds + fraction
    if (unknown := np.isinf(offsets) & np.isfinite(clock)).any():
        raise ValueError(
            f"The zone of {first(cells[unknown])} is not known. Write an offset such as +01:00, "
            "or remove the zones and give --timezone."
        )
    bare, zoned = np.isfinite(clock) & np.isnan(offsets), np.isfinite(clock) & np.isfinite(offsets)
    if bare.any() and zoned.any() and not options.timezone:
        raise ValueError(
            f"{first(cells[zoned])} has a time zone and {first(cells[bare])} has none. "
            "Give the --timezone of those without."
        )
    return _localised(clock, offsets, options.timezone, notes)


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
    """From the clock's reading in seconds, and its offset from UTC, which is NaN if not given."""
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
    first_pass = np.ones(len(local), bool)
    placed = local.tz_localize(zone, ambiguous=first_pass, nonexistent="shift_forward")
    moments[bare] += placed.as_unit("s").asi8 - whole
    known = np.isfinite(moments)
    utc = np.floor(moments[known]).astype(np.int64)
    shown = pd.DatetimeIndex(utc.astype("datetime64[s]"), tz="UTC").tz_convert(zone)
    offsets[known] = shown.tz_localize(None).as_unit("s").asi8 - utc
    return Times(moments, offsets, dated=True)


def _days(dates: pyarrow.Array, cells: pd.Series, order: str | None, notes: Notes) -> np.ndarray:
    """Days since 1970, or NaN, in the one order that fits all the `dates` of the `cells`."""
    coded = dates.dictionary_encode()
    codes = coded.indices.to_numpy()

    def example(chosen: np.ndarray) -> str:
        return first(cells[codes == chosen.argmax()])

    fields = [_fields(date) for date in coded.dictionary.to_pylist()]
    readings = {name: np.array([_day(parts, name) for parts in fields]) for name in _ORDERS}
    readable = np.any([np.isfinite(days) for days in readings.values()], axis=0)
    if not readable.any():
        return readings["ymd"][codes]
    misfits = {name: readable & np.isnan(days) for name, days in readings.items()}
    if order:
        if misfits[order].any():
            raise ValueError(f"{example(misfits[order])} is not --date-order {order}.")
        return readings[order][codes]
    fitting = [name for name in _ORDERS if not misfits[name].any()]
    if not fitting:
        raise ValueError(
            f"No one order of day and month fits both {example(misfits['dmy'])} and "
            f"{example(misfits['mdy'])}. Mend them: --date-order cannot."
        )
    # With years of two digits, a wrong order takes days for years and spreads over decades.
    spans = {name: np.ptp(readings[name][readable]) for name in fitting}
    fitting = [name for name in fitting if spans[name] <= 5 * min(spans.values()) + 366]
    days = readings[fitting[0]]
    for other in fitting[1:]:
        if (differs := readable & (readings[other] != days)).any():
            raise ValueError(
                f"The date {example(differs)} may be {_ORDERS[fitting[0]]} or "
                f"{_ORDERS[other]}. Give --date-order {fitting[0]} or --date-order {other}."
            )
    if len(fitting) < len(_ORDERS):
        notes.say(f"Dates are {_ORDERS[fitting[0]]}, the only order that fits (--date-order).")
    return days[codes]


def _fields(date: str) -> tuple[list[str], str | None]:
    """A date's three numbers, and their order where its spelling settles that."""
    text = unaccented(date).lower()
    if week := re.fullmatch(r"(\d{4})-?w(\d\d)", text):
        try:
            text = str(datetime.date.fromisocalendar(int(week[1]), int(week[2]), 1))
        except ValueError:
            return [], None
    if re.fullmatch(r"(19|20)\d{6}", text):
        return [text[:4], text[4:6], text[6:]], "ymd"
    numbers = re.findall(r"\d+", text)
    # The last name counts, since a weekday such as "mardi" comes first.
    names = re.findall(r"[a-z]{3,}", text)
    named = [month for name in names if (month := _MONTH.get(name[:4]) or _MONTH.get(name[:3]))]
    if len(numbers) + len(named[-1:]) == 2 and numbers:  # A month without a day.
        parts = sorted([*numbers, *map(str, named[-1:])], key=len, reverse=True)
        return ([*parts, "1"], "ymd") if len(parts[0]) == 4 else ([], None)
    if named and len(numbers) == 2:
        numbers.insert(1, str(named[-1]))
        return numbers, "ymd" if len(numbers[0]) == 4 else "dmy"
    return numbers, "ymd" if numbers and len(numbers[0]) == 4 else None


def _day(fields: tuple[list[str], str | None], order: str) -> float:
    numbers, settled = fields
    if len(numbers) != 3:
        return np.nan
    parts = dict(zip(settled or order, numbers, strict=True))
    if len(parts["y"]) not in (2, 4):
        return np.nan
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 2000 if year < 69 else 1900
    try:
        date = datetime.date(year, int(parts["m"]), int(parts["d"]))
    except (ValueError, OverflowError):
        return np.nan
    return (date - _EPOCH).days if 1800 <= year < 2200 else np.nan
