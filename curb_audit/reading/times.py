"""Text to moments: dates with clocks and zones, serial numbers, or plain period numbers."""

import datetime
import functools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.compute

from curb_audit.reading.cells import per_value, unaccented
from curb_audit.reading.names import unit_of, words
from curb_audit.reading.notes import Notes, first
from curb_audit.reading.options import Options
from curb_audit.reading.time_columns import with_century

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
    if len(sample) and (spell := _digits_as_dates(list(sample.unique()), str(cells.name))):
        spelt = per_value(cells, spell)
        example = sample.iloc[0]
        notes.say(f"Times such as {example!r} are taken as {spell(example)} (--time).")
        return _from_text(spelt, options, notes)
    if len(sample) and sample.str.fullmatch(r"-?\d+([.,]\d+)?([eE][-+]?\d+)?").mean() > 0.5:
        return _from_numbers(cells, options, notes)
    return _from_text(cells, options, notes)


def _digits_as_dates(sample: list[str], title: str) -> Callable[[str], str] | None:
    """How to spell out times such as 202401311530 or 202405, if the `sample` is of such a form."""
    if {"step", "round", "t", "tick"} & {*words(title)}:
        return None
    units = {unit_of(word) for word in words(title)}
    year, month, day = r"((?:19|20)\d\d)", r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
    hour, sixty, week = r"([01]\d|2[0-4])", r"([0-5]\d)", r"(0[1-9]|[1-4]\d|5[0-3])"
    date = year + month + day
    forms = {
        rf"{year}[-/. ]?(\d\d?)": r"\1-W\2" if "week" in units else None,
        rf"{year}[-/. ]?0?([1-4])": r"\1-Q\2" if "quarter" in units else None,
        rf"{date}[-T_ ]?{hour}{sixty}{sixty}(\d{{3}})": r"\1-\2-\3 \4:\5:\6.\7",
        rf"{date}-?{hour}{sixty}{sixty}": r"\1-\2-\3 \4:\5:\6",
        rf"{date}[-T_ ]?{hour}{sixty}(Z?)": r"\1-\2-\3 \4:\5\6",
        rf"{year}-?{month}-?{day}[T_ ]?{hour}(Z?)": r"\1-\2-\3 \4:00\5",
        rf"{year}{month}": r"\1-\2",
    }
    # These forms could be counts, which would pass through every last digit.
    if len({cell[:4] for cell in sample}) > 1 or "date" in words(title):
        forms[rf"{year}([1-4])"] = r"\1-Q\2" if len(sample) > 4 else None
        forms[rf"{year}(00[1-9]|0[1-9]\d|[12]\d\d|3[0-6]\d)"] = r"\1-\2"
        forms[rf"(0?[1-9]|[12]\d|3[01]){day}{year}"] = r"\1/\2/\3"
        short = rf"(\d\d){month}{day}|(0?[1-9]|[12]\d|3[01]){day}(\d\d)"
        forms[rf"{year}{week}"] = r"\1-W\2" if any(cell[4:] > "31" for cell in sample) else None
        has_six = any(len(cell) == 6 for cell in sample)
        forms[short] = r"\1\4/\2\5/\3\6" if has_six and "date" in words(title) else None
    for pattern, spelling in forms.items():
        form = re.compile(f"^(?:{pattern})$")
        if spelling and sum(bool(form.match(cell)) for cell in sample) >= 0.95 * len(sample):
            return functools.partial(form.sub, spelling)
    return None


def _from_numbers(cells: pd.Series, options: Options, notes: Notes) -> Times:
    numbers = pd.to_numeric(per_value(cells, lambda cell: cell.replace(",", ".")), errors="coerce")
    values, title = np.where(np.isfinite(numbers), numbers, np.nan), str(cells.name)
    low, high = np.nanquantile(values, [0.01, 0.99], method="nearest")
    if 19_000_101 <= low <= high <= 21_001_231:  # Dates such as 20240131.
        return _from_text(cells, options, notes)
    if 1900 < low <= high < 2100 and (months := cells[cells.str.fullmatch(r"\d{4}[.,]\d\d?")]).size:
        hundredths = np.round(values[np.isfinite(values)] % 1 * 100)
        all_months = ((hundredths >= 1) & (hundredths <= 12)).all()
        if all_months or months.str.endswith(("11", "12")).any():
            raise ValueError(
                f"The time {first(months)} may be a month or a fraction of a year. Write months "
                "like 2024-03."
            )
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
    settled = np.array([fixed is not None for _, fixed in fields])
    early = pd.to_datetime(readings["dmy"], unit="D").day <= 12
    if 1 < settled[readable].sum() < readable.sum() and (early == settled)[readable].all():
        raise ValueError(
            f"Dates such as {example(settled & readable)} all have a day up to 12, and those such "
            f"as {example(~settled & readable)} a later one. A spreadsheet has probably swapped "
            "day and month in the first kind. Import the dates again, as text."
        )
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


def month_number(name: str) -> int | None:
    return _MONTH.get(name[:4]) or _MONTH.get(name[:3])


def _start_of_period(text: str) -> datetime.date | None:
    """The first day of an ISO week, a quarter or a half, or a day counted within its year."""
    if found := re.fullmatch(r"(\d{4})-(\d{3})", text):
        date = datetime.date(int(found[1]), 1, 1) + datetime.timedelta(int(found[2]) - 1)
        return date if date.year == int(found[1]) else None
    year = re.search(r"^\d{4}(?!\d)|(?<!\d)\d{4}$", text)
    rest = text.replace(year[0], "", 1).strip("-_/,. ") if year else ""
    found = re.fullmatch(
        r"([a-z]+)[-. ]*(\d\d?)(?:-([1-7]))?", re.sub(r"^(\d)([a-z])$", r"\2\1", rest)
    )
    if not year or not found:
        return None
    if found[1] == "w" or unit_of(found[1]) == "week":
        return datetime.date.fromisocalendar(int(year[0]), int(found[2]), int(found[3] or 1))
    months = 3 if unit_of(found[1]) == "quarter" else {"q": 3, "t": 3, "h": 6, "s": 6}.get(found[1])
    return datetime.date(int(year[0]), months * (int(found[2]) - 1) + 1, 1) if months else None


def _fields(date: str) -> tuple[list[str], str | None]:
    """A date's three numbers, and their order where its spelling settles that."""
    text = unaccented(date).lower()
    text = re.sub(r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$", r"\1", text)  # A span, by its start.
    try:
        text = str(_start_of_period(text) or text)
    except ValueError:
        return [], None
    if re.fullmatch(r"(19|20)\d{6}", text):
        return [text[:4], text[4:6], text[6:]], "ymd"
    numbers = re.findall(r"\d+", text)
    # The last name counts, since a weekday such as "mardi" comes first.
    names = re.findall(r"[a-z]{3,}", text)
    named = [month for name in names if (month := month_number(name))]
    if len(numbers) + len(named[-1:]) == 2 and numbers:  # A month without a day.
        if not named and re.search(r"[a-z]", re.sub(r"(?<![a-z])m(?![a-z])|month", "", text)):
            return [], None  # Some other part of a year.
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
    year = int(with_century(parts["y"]))
    try:
        date = datetime.date(year, int(parts["m"]), int(parts["d"]))
    except (ValueError, OverflowError):
        return np.nan
    return (date - _EPOCH).days if 1800 <= year < 2200 else np.nan
