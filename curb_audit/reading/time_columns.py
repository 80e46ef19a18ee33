"""A time that is spread over columns, such as a year and a week, or a date and an hour."""

import re

import pandas as pd

from curb_audit.reading.cells import joined, per_value, share
from curb_audit.reading.names import best_named, stem, unit_of
from curb_audit.reading.notes import some

CLOCK = r"(?i)(0 days )?\d\d?([:h]\d\d(:[\d.]+)? ?([ap]m)?(z|[-+][\d:]+)?| ?[ap]m|h)"
_MIDNIGHT = re.compile(r"[ T]00:00(?::00(?:\.0+)?)?(?=$|[-+Z])")
_MOMENT = rf"(?!.*{_MIDNIGHT.pattern}|0 days).{{6,}}[ T]\d\d?:\d.*|\d{{10,}}"
_DATE_UNITS = "year", "quarter", "month", "week", "day"
_CLOCK_UNITS = "hour", "minute", "second"
_CALENDARS = {"year month day", "year month", "year week", "year quarter", *_DATE_UNITS}


def with_century(year: str) -> str:
    return ("20" if year < "69" else "19") + year if len(year) == 2 else year


def time_titles(titles: list[str]) -> list[str]:
    """The columns that make up the time, the date first, or none if the titles leave a doubt."""
    units = {unit: title for title in reversed(titles) if (unit := unit_of(title))}
    parts = [unit for unit in _DATE_UNITS if unit in units]
    parts = ["year", "month", "day"] if {"year", "month", "day"} <= {*parts} else parts
    times = [title for title in titles if {"time", "zeit"} & {*stem(title)}]
    clock = times or [units[unit] for unit in _CLOCK_UNITS if unit in units and "hour" in units]
    whole = best_named("time", titles)
    if not whole or (whole == clock and len(parts) == 3):
        return [*(units[u] for u in parts), *clock] if " ".join(parts) in _CALENDARS else []
    dated = {"date", "datum", "data", "fecha"} & {*stem(whole[0])} and whole[0] not in times
    if whole[1:] or ("year" in units and stem(whole[0]) == ["period"]):
        return []
    return whole if not dated else [] if any(stem(t)[1:] for t in times) else whole + clock


def written_times(table: pd.DataFrame, titles: list[str]) -> pd.Series:
    """The columns of a time as one text in each row."""
    whole = titles[1:] and [title for title in titles if share(table[title], _MOMENT) > 0.8]
    if whole or len(titles) == 1:
        return table[(whole or titles)[0]]
    units = {unit: title for title in titles if (unit := unit_of(title))}
    clock = [units[unit] for unit in _CLOCK_UNITS if unit in units]
    if not (clock or unit_of(titles[-1]) or ("year" in units and len(titles) == 2)):
        clock = titles[-1:]
    dates = _dates(table, [title for title in titles if title not in clock], units)
    if not clock:
        return dates.rename(" ".join(titles))
    parts = pd.DataFrame({"day": per_value(dates, lambda date: _MIDNIGHT.split(date)[0])})
    zones = per_value(dates, lambda date: "".join(_MIDNIGHT.split(date)[1:]))
    parts["clock"] = _clocks(table, clock) + zones
    return joined(parts, ["day", "clock"], " ").rename(" ".join(titles))


def _dates(table: pd.DataFrame, titles: list[str], units: dict[str, str]) -> pd.Series:
    if len(titles) < 2:
        return joined(table, titles)
    if "year" not in units or len({*titles} & {*units.values()}) < len(titles):
        raise ValueError(
            f"The time is in {some(titles)}. Title its parts year, and quarter, month, week or "
            "day, or name one column that holds all of it with --time."
        )
    year = per_value(table[units["year"]], with_century)

    def number(unit: str, digits: int = 1) -> pd.Series:
        return per_value(table[units[unit]], lambda cell: re.sub(r"\D", "", cell).zfill(digits))

    if "month" in units:
        dates = year + " " + joined(table, [units[u] for u in ("month", "day") if u in units], " ")
    elif "week" in units:
        dates = year + "-W" + number("week", 2) + ("-" + number("day") if "day" in units else "")
    elif "quarter" in units:
        dates = year + "-Q" + number("quarter")
    else:
        dates = year + "-" + number("day", 3)
    return dates.where((table[titles] != "").all(axis=1), "")


def _clocks(table: pd.DataFrame, titles: list[str]) -> pd.Series:
    """An hour such as 15, 1530 or 3 pm, or its parts, as 15:30."""
    if len(titles) > 1 and share(table[titles[0]], r"\d\d?") > 0.8:
        parts = table[titles].apply(per_value, convert=lambda cell: cell and cell.zfill(2))
        return joined(parts, titles, ":")
    cells = table[titles[0]]
    longest = max((len(cell) for cell in cells.unique() if cell.isdigit()), default=0)

    def clock(cell: str) -> str:
        if cell.isdigit():  # A spreadsheet drops the zeros in front of 0930.
            return cell.zfill(longest + longest % 2).ljust(6, "0")
        return re.sub(r"(?i)^(\d\d?)(h|( ?[ap]m))$", r"\1:00\3", cell.removeprefix("0 days "))

    return per_value(cells, clock)
