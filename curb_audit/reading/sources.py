"""A source of any number of files and sheets as one table, with the dates that their names give."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from curb_audit.reading.cells import share, unaccented
from curb_audit.reading.files import Files
from curb_audit.reading.frames import from_frame
from curb_audit.reading.names import best_named, compact, find, unit_of
from curb_audit.reading.notes import PART, Notes, some
from curb_audit.reading.options import ROLES, Options, Source, check_size, listed
from curb_audit.reading.tables import NoTable, Part, read_parts
from curb_audit.reading.time_columns import CLOCK, time_titles
from curb_audit.reading.times import month_number

FRAME = "The data frame"
_YEAR = r"(?<!\d)((?:19|20)\d\d)"
_GAP = r"[-_./ ]"
_FORMS = (
    (
        rf"{_YEAR}{_GAP}?(\d\d){_GAP}?(\d\d)[-t_ /]?(\d\d)[-_:.h]?(\d\d)[-_:.]?(\d\d)",
        "{}-{}-{} {}:{}:{}",
    ),
    (rf"{_YEAR}{_GAP}?(\d\d){_GAP}?(\d\d)[-t_ /]?(\d\d)[-_:.h]?(\d\d)", "{}-{}-{} {}:{}"),
    (rf"{_YEAR}{_GAP}?(\d\d){_GAP}?(\d\d)(?:t|(?=[-_ ]?\d\dh)[-_ ]?)(\d\d)", "{}-{}-{} {}:00"),
    (rf"{_YEAR}{_GAP}(\d\d?){_GAP}(\d\d?)", "{}-{}-{}"),
    (rf"{_YEAR}([01]\d)([0-3]\d)", "{}-{}-{}"),
    (rf"(?<!\d)(\d\d?){_GAP}(\d\d?){_GAP}((?:19|20)?\d\d)", "{}/{}/{}"),
    (r"(?<!\d)([0-3]\d)([0-3]\d)((?:19|20)\d\d)", "{}/{}/{}"),
    (rf"(?<!\d)(\d\d?){_GAP}*(?P<month>[a-z]{{3,9}}){_GAP}*{_YEAR}", "{} {} {}"),
    (rf"(?P<month>[a-z]{{3,9}}){_GAP}*(\d\d?),?{_GAP}+{_YEAR}", "{} {} {}"),
    (rf"{_YEAR}{_GAP}?(w|q|m|week|kw){_GAP}?(\d\d?)", "{} {}{}"),
    (rf"(?<![a-z])(w|q|week|kw){_GAP}?(\d\d?){_GAP}+{_YEAR}", "{2} {0}{1}"),
    (rf"(?P<month>[a-z]{{3,9}}){_GAP}*{_YEAR}", "{} {}"),
    (rf"{_YEAR}\D*?(?<![a-z])(?P<month>[a-z]{{3,9}})\]?$", "{} {}"),
    (rf"{_YEAR}{_GAP}?(0[1-9]|1[0-2])", "{}-{}"),
    (rf"(?<!\d)(0?[1-9]|1[0-2]){_GAP}{_YEAR}", "{1}-{0}"),
    (rf"(?<![a-z])(?:period|round|step|week|day){_GAP}?(\d+)", "{}"),
    (_YEAR, "{}"),
)
"""How a date is written in a name, the most exact first, and how it is written as a time."""


def source_name(source: Source) -> str:
    if isinstance(source, pd.DataFrame):
        return FRAME
    names = _names(_paths(source))
    return names[0] + (f" and {len(names) - 1:,} more" if len(names) > 1 else "")


def read_table(source: Source, options: Options, notes: Notes) -> tuple[pd.DataFrame, list[Path]]:
    """The table of text without empty rows and columns, and the files on disk that it is from."""
    name, sellers = source_name(source), options.sellers
    files = Files(Path(sellers).resolve() if isinstance(sellers, str | Path) else None)
    if isinstance(source, pd.DataFrame):
        parts = [Part(name, "", from_frame(source, name, options), Notes())]
    else:
        parts = _read_all(_paths(source), files, options, notes)
    if options.sheet and not any(part.sheet for part in parts):
        raise ValueError(f"{name} has no sheets: leave --sheet out.")
    table = _joined(parts, options, notes)

    filled = table.to_numpy() != ""
    rows, columns = filled.any(axis=1), filled.any(axis=0)
    if not rows.any():
        raise ValueError(f"{name} has no rows of data.")
    notes.exclude("an empty row", table.iloc[~rows, 0])
    if empty := [title for title in table.columns[~columns] if title]:
        notes.say(f"Empty columns were left out: {some(empty)}.")
    table.columns = _titles(table)
    table = table.iloc[rows, columns]
    _refuse_repeats(list(table.columns), name)
    return table, files.on_disk


def _refuse_repeats(titles: list[str], name: str) -> None:
    if twice := [title for title, count in Counter(titles).items() if count > 1]:
        raise ValueError(f"{name} has two columns named {twice[0]!r}. Rename one.")


def _paths(source: Any) -> list[Path]:
    paths = source if isinstance(source, list | tuple) else [source]
    if not paths or not all(isinstance(path, str | Path) for path in paths):
        raise ValueError(
            f"Got a {type(source).__name__} that names no files: give a path, a list of paths or "
            "a pandas DataFrame."
        )
    return [Path(path) for path in paths]


def _names(paths: list[Path]) -> list[str]:
    """The paths without their folders, unless only those tell them apart."""
    names = [path.absolute().name for path in paths]
    return names if len(set(names)) == len(set(paths)) else [path.as_posix() for path in paths]


def _titles(table: pd.DataFrame) -> list[str]:
    return [title or f"column {i}" for i, title in enumerate(table.columns, 1)]


def _read_all(paths: list[Path], files: Files, options: Options, notes: Notes) -> list[Part]:
    """The files and sheets that make up the log. The others are named in a note."""
    parts: list[Part] = []
    names, rows, cells = _names(paths), 0, 0
    try:
        for path, name in zip(paths, names, strict=True):
            for file, data in files.read(path, name):
                try:
                    found = _periods(read_parts(data, file, options, notes), options, notes)
                except NoTable:
                    if names == [file]:
                        raise
                    files.skip(file)
                    continue
                parts += found
                rows += sum(len(part.table) for part in found)
                cells += sum(part.table.size for part in found)
                check_size(f"The log, as far as {file},", rows, cells // max(rows, 1))
        if not parts:
            raise ValueError(f"No table was found in {some(names)}. Give files of prices.")
        kept = _alike(parts, options)
        for part in sorted(set(parts) - set(kept), key=lambda part: part.name):
            if part.file in names and not part.sheet:
                raise ValueError(
                    f"{part.name} has the columns {some(part.table.columns)}, but {kept[0].name} "
                    f"has {some(kept[0].table.columns)}. Give them the same titles, or give a "
                    "table of sellers with --sellers."
                )
            files.skip(part.name, f"have other columns than {kept[0].name}")
        return kept
    finally:
        for reason, skipped in files.skipped.items():
            notes.say(f"Skipped, as files that {reason}: {some(skipped)}.")


def _alike(parts: list[Part], options: Options) -> list[Part]:
    """The parts with most of the titles of the commonest table of prices."""
    layouts = {part: frozenset(map(compact, filter(None, part.table.columns))) for part in parts}
    sizes, given = Counter[frozenset[str]](), {*map(compact, listed(options.price))}
    for part in parts:
        sizes[layouts[part]] += len(part.table)
    priced = {layouts[p] for p in parts if given & layouts[p] or best_named("price", p.table)}
    main = max(priced or sizes, key=lambda layout: (sizes[layout], sorted(layout)))
    fits = {each for each in priced or sizes if 2 * len(each & main) > len(main)}
    return [part for part in parts if layouts[part] in fits | {main}]


def _periods(sheets: list[Part], options: Options, notes: Notes) -> list[Part]:
    """The sheets of a workbook that make up the log. They must continue one another."""
    chosen = _alike(sheets, options)
    dates = len(chosen) > 1 and _date_columns(chosen[0].table, options)
    if dates and all(title in part.table for part in chosen for title in dates):
        times = [set(part.table[dates].itertuples(index=False)) for part in chosen]
        apart = sum(map(len, times)) < 1.2 * len(set().union(*times))
    else:
        apart = _own_dates(chosen) is not None
    if len(chosen) > 1 and not apart and not _roles_of("sheet", options):
        raise ValueError(
            f"The sheets {some(part.sheet for part in chosen)} are not for successive periods. "
            "Name one with --sheet, or say what they are, as with --product sheet."
        )
    if others := [part.sheet for part in sheets if part not in chosen]:
        notes.say(f"Skipped, as sheets with other columns: {some(others)} (--sheet).")
    return chosen


def _roles_of(title: str, options: Options) -> list[str]:
    return [role for role in ROLES if title in listed(getattr(options, role))]


def _own_dates(parts: list[Part]) -> list[str] | None:
    """Each part's date, or "", from their names or else their titles, if several differ."""
    names, titles = [part.name for part in parts], [part.title for part in parts]
    # The reading that tells the most parts apart counts.
    dates = max(_readings(names) + _readings(titles), key=lambda dates: len(set(dates) - {""}))
    return dates if len(set(dates) - {""}) > 1 else None


def _joined(parts: list[Part], options: Options, notes: Notes) -> pd.DataFrame:
    """The parts one under the other, with their dates and names as columns where needed."""
    if len(parts) == 1:
        notes.absorb([parts[0].notes], [parts[0].file])
        return parts[0].table
    notes.parts = [part.name for part in parts]
    notes.absorb([part.notes for part in parts], [part.file for part in parts])
    kind = "sheet" if all(part.sheet for part in parts) else "file"
    notes.say(
        f"{len(parts):,} {kind}s were read as one log: {some(notes.parts, 3)}. Their names can "
        f"serve as a column {kind!r}, as in --seller {kind}."
    )
    spellings: dict[str, str] = {}
    tables = []
    for number, part in enumerate(parts, 1):
        titles = [spellings.setdefault(compact(title), title) for title in _titles(part.table)]
        _refuse_repeats(titles, part.name)
        index = part.table.index + number * PART
        tables.append(part.table.set_axis(titles, axis=1).set_axis(index))
    check_size("The log", sum(map(len, tables)), len(spellings))
    if partial := [t for t in spellings.values() if any(t not in table for table in tables)]:
        notes.say(f"Columns that some {kind}s lack are blank there: {some(partial)}.")
    table = pd.concat(each.reindex(columns=[*spellings.values()], fill_value="") for each in tables)

    def add(title: str, values: list[str]) -> None:
        column = pd.Series(values, dtype=object).to_numpy()[table.index // PART - 1]
        table[title] = pd.Series(column, table.index, object).where((table != "").any(axis=1), "")

    for title in ("file", "sheet"):
        if title not in table and (roles := _roles_of(title, options)):
            stems = [Path(part.file.removesuffix(".gz")).stem for part in parts]
            names = stems if title == "file" else [part.sheet for part in parts]
            add(title, _dates(parts, notes) if "time" in roles else names)
    if options.time is None and (dates := _own_dates(parts)):
        found = [*map(unit_of, _date_columns(table, options))]
        if not found or (found in (["week"], ["month"]) and re.fullmatch(r"\d{4}", max(dates))):
            add("year" if found else "file date", _dates(parts, notes))
    return table


def _date_columns(table: pd.DataFrame, options: Options) -> list[str]:
    """The columns that say on which day or in which period a row is."""
    table = table.loc[:, ~table.columns.duplicated()]
    given = [title for name in listed(options.time) if (title := find(name, table.columns))]
    return [t for t in given or time_titles([*table.columns]) if share(table[t], CLOCK) < 0.8]


def _dates(parts: list[Part], notes: Notes) -> list[str]:
    dates = _own_dates(parts) or [""] * len(parts)
    if undated := [part.name for part, date in zip(parts, dates, strict=True) if not date]:
        raise ValueError(
            f"No date was found in the name of {some(undated)}. Put one such as 2024-01-31 in "
            "each name, or name a column of times with --time."
        )
    notes.say(f"Dates are from names or titles: {parts[0].name} is of {dates[0]} (--time).")
    return dates


def _readings(names: list[str]) -> list[list[str]]:
    """Each name's date, or "", in each form that a date may have."""
    plain = [re.sub(r"(\.[a-z]{2,7})+$", "", unaccented(name).lower()) for name in names]
    paths = [name.split("/") for name in plain]
    # The shortest end of the path goes first, as a folder may bear the date of the download.
    return [
        [_date("/".join(path[-depth:]), *form) for path in paths]
        for depth in range(1, min(max(map(len, paths)), 5) + 1)
        for form in _FORMS
    ]


def _date(name: str, pattern: str, spelling: str) -> str:
    """The last date counts, since a folder's name comes before its file's."""
    dates = [
        spelling.format(*found.groups())
        for found in re.finditer(rf"{pattern}(?!\d)", name)
        if "month" not in found.groupdict() or month_number(found["month"])
    ]
    return dates[-1] if dates else ""
