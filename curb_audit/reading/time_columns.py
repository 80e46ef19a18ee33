"""A time that is spread over columns, such as a year and a week, or a date and an hour."""

import re

import pandas as pd

from curb_audit.reading.cells import DATE, joined, per_value, share
from curb_audit.reading.names import best_named, compact, words
from curb_audit.reading.notes import some

_UNITS = {
    "year": "year yr yyyy jahr anno annee ano jaar",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month monat mese mois mes maand",
    "week": "week wk kw woche kalenderwoche settimana semaine semana",
    "day": "day tag giorno jour dia dag",
    "hour": "hour hr stunde ora heure hora uur uhrzeit",
    "minute": "minute min minuto",
    "second": "second sec",
}
_UNIT = {word: unit for unit, names in _UNITS.items() for word in names.split()}
_FILLERS = {"iso", "calendar", "no", "nr", "num", "number", "the", "utc", "local", "report"}
_CLOCK = r"(?i)(0 days )?\d\d?([:h]\d\d(:[\d.]+)? ?([ap]m)?(z|[-+][\d:]+)?| ?[ap]m|h)"
_BARE = r"(?i)[a-z]{0,4} ?\d{1,3}|[^\W\d]{3,10}\.?"
_MIDNIGHT = re.compile(r"[ T]00:00(:00(\.0+)?)?(?=$|[-+Z])")
_WHOLE_DATE = rf"{DATE}|(19|20)\d\d[01]\d[0-3]\d"
_CLOCK_AS_NUMBER = r"\d{1,6}|0\.\d+"


def unit_of(title: str) -> str | None:
    """The unit of the calendar or the clock that a title names: "week" for `Week of year`."""
    parts = [word for word in words(title) if word not in _FILLERS]
    if len(parts) == 3 and parts[1] == "of" and parts[2] != "week":
        parts = parts[:1]
    return _UNIT.get("".join(parts))


def with_century(year: str) -> str:
    return ("20" if year < "69" else "19") + year if len(year) == 2 else year


def date_columns(table: pd.DataFrame) -> list[str]:
    """The columns that may say on which day or in which period a row is."""
    table = table.loc[:, ~table.columns.duplicated()]
    titles = [title for title in table.columns if share(table[title], _CLOCK) < 0.8]
    named = best_named("time", titles) or [title for title in titles if unit_of(title) == "year"]
    return named or [title for title in titles if share(table[title], DATE) > 0.8][:1]


def completed(found: list[str], table: pd.DataFrame, free: list[str]) -> list[str]:
    """The column `found` for the time, if any, with the `free` ones that hold the rest of it."""
    units = {unit: title for title in reversed([*found, *free]) if (unit := unit_of(title))}
    titles = found
    if found and (dated := _date_beside(found[0], table, free)):
        return [dated, *found]
    if not found or share(table[found[0]], _BARE) > 0.8 or share(table[found[0]], _CLOCK) > 0.8:
        titles = _calendar(found, units, table) or found
    if not titles or share(table[titles[0]], rf"(?!.*{_MIDNIGHT.pattern}).*\d:\d.*"):
        return titles
    if len(titles) == 1 and share(table[titles[0]], r"[\d.,]+") > 0.8:
        days = unit_of(titles[0]) == "day" or compact(titles[0]) == "date"
        if not days or share(table[titles[0]], r"\d{1,8}") < 0.8:
            return titles  # A period's number or a Unix time is complete.
    rest = [title for title in [*found, *free] if title not in titles]
    clocks = [title for title in best_named("time", rest) if share(table[title], _CLOCK) > 0.8]
    if clocks or "hour" not in units:
        return [*titles, *clocks[:1]]
    return [*titles, *(units[unit] for unit in ("hour", "minute", "second") if unit in units)]


def _date_beside(title: str, table: pd.DataFrame, free: list[str]) -> str | None:
    """The column of dates, if `title` is only their clock."""
    cells = table[title]
    written = share(cells, _CLOCK) > 0.8
    as_number = compact(title) in ("time", "zeit") and share(cells, _CLOCK_AS_NUMBER) >= 0.8
    if not (written or as_number):
        return None
    dates = [other for other in free if share(table[other], _WHOLE_DATE) > 0.8]
    # A clock comes round again on other days, and a number of a period does not.
    if dates and (written or table[dates[0]].groupby(cells.to_numpy()).nunique().max() > 1):
        return dates[0]
    return None


def _calendar(found: list[str], units: dict[str, str], table: pd.DataFrame) -> list[str]:
    """The columns that together make a date, the largest unit first."""
    bare = {unit: title for unit, title in units.items() if share(table[title], _BARE) > 0.8}
    if "day" in bare and share(table[bare["day"]], r"\d+") < 0.8:
        del bare["day"]  # Names of weekdays.
    if "month" in units and "day" in bare:
        smaller = [units["month"], bare["day"]]
    else:
        smaller = [bare[unit] for unit in ("week", "month", "quarter") if unit in bare][:1]
        smaller += [bare["day"]] if "day" in bare and (not smaller or "week" in bare) else []
    if found and not unit_of(found[0]) and share(table[found[0]], _CLOCK) < 0.8:
        smaller = found
    if smaller and _runs_on(table, smaller[-1], [units.get("year"), *smaller[:-1]]):
        return smaller[-1:]
    if smaller and share(table[smaller[0]], _BARE) < 0.8:
        return smaller  # A month such as 2024-03 has its year.
    return [units["year"], *smaller] if "year" in units else smaller


def _runs_on(table: pd.DataFrame, title: str, larger: list[str | None]) -> bool:
    """Whether a number counts on from one larger unit to the next, and so is a time by itself."""
    keys = [each for each in larger if each]
    if not keys or share(table[title], r"\d+") < 0.8:
        return False
    numbers = table[[*keys, title]].drop_duplicates().apply(pd.to_numeric, errors="coerce")
    ends = numbers.dropna().groupby(keys)[title].agg(["min", "max"])
    if ends.empty:
        return False
    unit, in_year = unit_of(title), [*map(unit_of, keys)] == ["year"]
    gaps = ends["min"].to_numpy()[1:] - ends["max"].to_numpy()[:-1]
    if not unit:
        return bool((gaps > 0).all())
    most = {"quarter": 4, "month": 12, "week": 53}.get(unit, 366 if in_year else 31)
    if ends["max"].median() > most:
        return True
    return bool((gaps == 1).all()) if len(gaps) else not larger[0]


def written_times(table: pd.DataFrame, titles: list[str]) -> pd.Series:
    """The columns of a time as one text in each row."""
    if len(titles) == 1:
        return table[titles[0]]
    units = {unit: title for title in titles if (unit := unit_of(title))}
    clock = [units[unit] for unit in ("hour", "minute", "second") if unit in units]
    clock = clock or [title for title in titles if share(table[title], _CLOCK) > 0.8][:1]
    if not clock and not unit_of(titles[-1]) and share(table[titles[-1]], _CLOCK_AS_NUMBER) > 0.8:
        clock = titles[-1:] if share(table[titles[0]], _WHOLE_DATE) > 0.8 else []
    dates = _dates(table, [title for title in titles if title not in clock], units)
    if not clock:
        return dates.rename(" ".join(titles))
    numbered = unit_of(titles[0]) == "day" and share(dates, r"\d{1,4}") > 0.8
    if numbered and len(clock) == 1 and share(table[clock[0]], r"\d\d?") > 0.8:
        days, hours = (pd.to_numeric(cells, errors="coerce") for cells in (dates, table[clock[0]]))
        return (24 * days + hours).astype(str).rename("period")
    days = per_value(dates, lambda date: _MIDNIGHT.split(date)[0])
    zones = per_value(
        dates, lambda date: _MIDNIGHT.split(date)[-1] if _MIDNIGHT.search(date) else ""
    )
    parts = pd.DataFrame({"day": days, "clock": _clocks(table, clock)})
    return (joined(parts, ["day", "clock"], " ") + zones).rename(" ".join(titles))


def _dates(table: pd.DataFrame, titles: list[str], units: dict[str, str]) -> pd.Series:
    if len(titles) < 2:
        return joined(table, titles)
    if "year" not in units:
        if all(share(table[title], _BARE) > 0.8 for title in titles):
            raise ValueError(
                f"The time is in {some(titles)}, with no year. Add a column named year, or name "
                "one column that counts all periods with --time."
            )
        return joined(table, titles, " ")
    year = per_value(table[units["year"]], with_century)

    def number(unit: str, digits: int = 1) -> pd.Series:
        return per_value(table[units[unit]], lambda cell: re.sub(r"\D", "", cell).zfill(digits))

    if "month" in units:
        dates = year + " " + joined(table, [units[u] for u in ("month", "day") if u in units], " ")
    elif "week" in units:
        dates = year + "-W" + number("week", 2) + ("-" + number("day") if "day" in units else "")
    elif "quarter" in units:
        dates = year + "-Q" + number("quarter")
    elif "day" in units:
        dates = year + "-" + number("day", 3)
    else:
        rest = joined(table, [title for title in titles if title != units["year"]], " ")
        if share(rest, r"\d+") > 0.8:
            raise ValueError(
                f"The time is in {some(titles)}, but the unit beside the year is not known. Name "
                "that column quarter, month, week or day."
            )
        dates = year + " " + rest
    return dates.where((table[titles] != "").all(axis=1), "")


def _clocks(table: pd.DataFrame, titles: list[str]) -> pd.Series:
    """An hour such as 15, 1530, 3 pm or a fraction of a day, or its parts, as 15:30."""
    if len(titles) > 1 and share(table[titles[0]], r"\d\d?") > 0.8:
        parts = table[titles].apply(per_value, convert=lambda cell: cell and cell.zfill(2))
        return joined(parts, titles, ":")
    cells = table[titles[0]]
    longest = max((len(cell) for cell in cells.unique() if cell.isdigit()), default=0)
    fractions = share(cells, r"0(\.\d+)?") > 0.8

    def clock(cell: str) -> str:
        if fractions and re.fullmatch(r"0(\.\d+)?", cell):
            minutes, seconds = divmod(round(float(cell) * 86_400), 60)
            return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
        if cell.isdigit():  # A spreadsheet drops the zeros in front of 0930.
            return cell.zfill(longest + longest % 2).ljust(6, "0")
        return re.sub(r"(?i)^(\d\d?)(h|( ?[ap]m))$", r"\1:00\3", cell.removeprefix("0 days "))

    return per_value(cells, clock)
