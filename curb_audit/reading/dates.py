"""Dates without a time of day, read in the one order that fits them all."""

import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np

from curb_audit.reading.notes import Notes
from curb_audit.reading.text import unaccented

_MONTHS = (
    "jan ene gen, feb fev, mar mrz maa, apr avr abr, may mai mag mei, jun juin giu, jul juil lug, "
    "aug aou ago, sep set, oct okt ott out, nov, dec dez dic"
)
"""How the months begin in English, French, German, Italian, Spanish, Portuguese and Dutch."""
_MONTH = {start: n for n, names in enumerate(_MONTHS.split(","), 1) for start in names.split()}
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_EPOCH = datetime.date(1970, 1, 1)


def to_days(
    dates: Sequence[str], order: str | None, example: Callable[[int], str], notes: Notes
) -> np.ndarray:
    """Days since 1970, or NaN. `example(i)` says where `dates[i]` stands in the log."""
    fields = [_fields(date) for date in dates]
    readings = {name: np.array([_day(parts, name) for parts in fields]) for name in _ORDERS}
    readable = np.any([np.isfinite(days) for days in readings.values()], axis=0)
    if not readable.any():
        return readings["ymd"]
    misfits = {name: readable & np.isnan(days) for name, days in readings.items()}
    if order:
        if misfits[order].any():
            raise ValueError(f"{example(misfits[order].argmax())} is not --date-order {order}.")
        return readings[order]
    fitting = [name for name in _ORDERS if not misfits[name].any()]
    if not fitting:
        raise ValueError(
            f"No one order of day and month fits both {example(misfits['dmy'].argmax())} and "
            f"{example(misfits['mdy'].argmax())}. Mend them: --date-order cannot."
        )
    # With years of two digits, a wrong order takes days for years and spreads over decades.
    spans = {name: np.ptp(readings[name][readable]) for name in fitting}
    fitting = [name for name in fitting if spans[name] <= 5 * min(spans.values()) + 366]
    days = readings[fitting[0]]
    for other in fitting[1:]:
        if (differs := readable & (readings[other] != days)).any():
            raise ValueError(
                f"The date {example(differs.argmax())} may be {_ORDERS[fitting[0]]} or "
                f"{_ORDERS[other]}. Give --date-order {fitting[0]} or --date-order {other}."
            )
    if len(fitting) < len(_ORDERS):
        notes.say(f"Dates are {_ORDERS[fitting[0]]}, the only order that fits (--date-order).")
    return days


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
    words = re.findall(r"[a-z]{3,}", text)
    named = [month for word in words if (month := _MONTH.get(word[:4]) or _MONTH.get(word[:3]))]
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
