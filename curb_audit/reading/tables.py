"""A file or a workbook as tables of text, indexed by row. No library gets to guess a type."""

import csv
import io
import itertools
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from xml.etree import ElementTree

import chardet
import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import python_calamine

from curb_audit.reading import records
from curb_audit.reading.cells import per_value, tidy
from curb_audit.reading.files import ZIP, refusing_damage
from curb_audit.reading.frames import from_frame
from curb_audit.reading.names import is_known
from curb_audit.reading.notes import Notes, some
from curb_audit.reading.options import BYTES, CELLS, ROWS, Options, check_size

HEAD = 200
"""The rows that are searched for the separator and the header."""
SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "pipes"}
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "cp1252", "cp1250", "cp1251", "cp932"]
"""Those that need no --encoding. With more to choose from, Western names are often misread."""
_WORKBOOK = (ZIP, b"\xd0\xcf\x11\xe0")
MOST_BLANKS = 5_000_000
"""The empty cells that a sheet may span, beyond ten for each filled one."""
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{1,3})(\d+)[^>]*(?<!/)>""")


class NoTable(ValueError):
    """A file holds no table, which is no fault of one among many."""


@dataclass(frozen=True, eq=False)
class Part:
    """The table of a file or a sheet, with the `title` above it."""

    file: str
    sheet: str
    table: pd.DataFrame
    notes: Notes
    title: str = ""

    @property
    def name(self) -> str:
        return f"{self.file} [{self.sheet}]" if self.sheet else self.file


def read_parts(data: bytes, name: str, options: Options, notes: Notes) -> list[Part]:
    """The table of a file, or one for each sheet. `notes` gets the guesses if it is refused."""
    if data.startswith(_WORKBOOK):
        return _sheets(data, name, options, notes)
    own = Notes()
    try:
        with refusing_damage(name, pyarrow.ArrowException, csv.Error):
            part = _part(data, name, options, own)
    except NoTable:
        raise
    except ValueError:
        notes.absorb([Notes(own.guesses)], [name])
        raise
    if part.table.empty:
        raise NoTable(f"{name} has no rows of data.")
    return [part]


def _part(data: bytes, name: str, options: Options, notes: Notes) -> Part:
    if data.startswith(b"PAR1"):
        with pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data)) as parquet:
            about = parquet.metadata
            check_size(name, about.num_rows, about.num_columns)
            groups = map(about.row_group, range(about.num_row_groups))
            BYTES.check(f"{name}, unpacked,", sum(group.total_byte_size for group in groups))
            frame = parquet.read().to_pandas(integer_object_nulls=True)
        return Part(name, "", from_frame(frame, name, options), notes)
    data = _to_utf8(data, options.encoding, name, notes)
    if records.START.match(data):
        table = from_frame(records.from_json(data, name), name, options)
        notes.say(f"{name} is JSON, and its records are counted as rows.")
        return Part(name, "", table, notes)
    ROWS.check(name, data.count(b"\n") - 1)
    grid = _delimited(data, name, options, notes)
    del data
    table, title = _under_header(grid, name, options, notes)
    return Part(name, "", table, notes, title)


def _to_utf8(data: bytes, given: str | None, name: str, notes: Notes) -> bytes:
    detect = partial(chardet.detect, include_encodings=ENCODINGS, max_bytes=len(data) + 1)
    encoding = given or detect(data)["encoding"]
    try:
        text = io.TextIOWrapper(io.BytesIO(data), encoding or "utf-8").read()
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"{name}: {error}. Give its --encoding, such as cp1252.") from None
    if not (given or data.isascii()):
        notes.say(f"{name} was read as {encoding} (--encoding).")
    return text.lstrip("\ufeff").replace("\0", "").encode()


def _sheets(data: bytes, name: str, options: Options, notes: Notes) -> list[Part]:
    """The sheets that hold a table. One of remarks need not, so long as it names no columns."""
    parts, faults = [], {}
    rows = cells = 0
    for sheet, grid in _grids(data, name, options.sheet):
        rows, cells, own = rows + len(grid), cells + grid.size, Notes()
        check_size(name, rows, cells // max(rows, 1))
        try:
            table, title = _under_header(grid, f"{name} [{sheet}]", options, own)
        except ValueError as fault:
            head = grid.head(HEAD).map(tidy).to_numpy().tolist()
            if _header(head, options)[1] > 2:
                raise
            faults[sheet] = fault
        else:
            parts.append(Part(name, sheet, table, own, title))
    if not parts:
        raise next(iter(faults.values()), NoTable(f"{name} is empty."))
    if faults:
        notes.say(f"Skipped, as sheets that hold no table: {some(faults)} (--sheet).")
    return parts


def _delimited(data: bytes, name: str, options: Options, notes: Notes) -> pd.DataFrame:
    if not data or data.isspace():
        raise NoTable(f"{name} is empty.")
    head = [line.decode() for line in itertools.islice(io.BytesIO(data), HEAD)]

    def widths(separator: str) -> list[int]:
        return [len(row) for row in csv.reader(head, delimiter=separator, skipinitialspace=True)]

    def score(separator: str) -> tuple[int, int]:
        counts = Counter(width for width in widths(separator) if width > 1)
        return max(((rows, width) for width, rows in counts.items()), default=(0, 0))

    separator = {"tab": "\t", "\\t": "\t"}.get(options.separator or "", options.separator)
    if separator is None:
        separator = max(SEPARATORS, key=score)
        if not score(separator)[0]:
            raise NoTable(f"{name} seems to have one column. Give its --separator.")
        notes.say(f"The columns of {name} are separated by {SEPARATORS[separator]}.")
    elif len(separator) != 1:
        raise ValueError(f"--separator is {separator!r}: give one character, or 'tab'.")
    width = max(widths(separator))
    CELLS.check(name, data.count(b"\n") * width)
    try:
        # A first line of full width, or the parser takes a short title for the table's shape.
        return pd.read_csv(
            io.BytesIO(separator.join(map(str, range(width))).encode() + b"\n" + data),
            sep=separator,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        if found := re.search(r"line (\d+), saw (\d+)", str(error)):
            fault = f"row {int(found[1]) - 1} has {found[2]} cells, not {width}"
        else:
            fault = "a quotation mark is never closed"
        raise ValueError(f"{name}: {fault}. Mend that, or give the --separator.") from None


def _header(rows: list[list[str]], options: Options) -> tuple[int, int]:
    """Which row names the columns, and how many known names it has."""
    filled = [sum(map(bool, row)) for row in rows]
    if not any(filled):
        return 0, 0
    usual = np.median([count for count in filled if count][-20:])
    wide = [i for i, count in enumerate(filled) if count >= max(usual - 1, min(usual, 2))]
    names = {i: sum(is_known(cell, options) for cell in set(rows[i])) for i in wide}
    best = max(wide, key=lambda i: (names[i], filled[i] if names[i] else 0))
    if not names[best] and wide[0] + 1 in names and filled[wide[0]] < usual and rows[wide[0]][0]:
        best = wide[0] + 1  # A short row with a first cell is a title, not a header with a corner.
    return best, names[best]


def _under_header(
    grid: pd.DataFrame, name: str, options: Options, notes: Notes
) -> tuple[pd.DataFrame, str]:
    """The table, and the text above its header."""
    if grid.empty:
        raise NoTable(f"{name} is empty.")
    grid = grid.apply(per_value, convert=partial(tidy, decimal=options.decimal))
    grid.index = pd.RangeIndex(1, len(grid) + 1)
    top = _header(grid.head(HEAD).to_numpy().tolist(), options)[0]
    notes.exclude("a row above the header", grid.iloc[:top, 0])
    table = grid.iloc[top + 1 :].set_axis(list(grid.iloc[top]), axis=1)
    # An unquoted separator, such as a decimal comma, pushes a row's last cell past the header.
    named = np.flatnonzero(table.columns != "")
    overflows = (table.iloc[:, named.max(initial=0) + 1 :] != "").any(axis=1)
    if len(named) and overflows.any():
        raise ValueError(
            f"{name}: row {overflows.idxmax()} has more cells than the header in row {top + 1}. "
            "Name every column, and quote any cell that holds the separator."
        )
    return table, " ".join(filter(None, grid.iloc[:top].to_numpy().flat))


def _grids(data: bytes, name: str, wanted: str | None) -> Iterator[tuple[str, pd.DataFrame]]:
    """The title and the cells of each sheet, or of the `wanted` one."""
    with refusing_damage(name, python_calamine.CalamineError, ElementTree.ParseError, KeyError):
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        if wanted is not None and wanted not in book.sheet_names:
            raise ValueError(
                f"--sheet is {wanted!r}, but the sheets of {name} are {some(book.sheet_names)}."
            )
        for title in [wanted] if wanted else book.sheet_names:
            if data.startswith(ZIP):
                _check_extent(data, name, title)
            sheet = book.get_sheet_by_name(title)
            check_size(name, sheet.total_height, sheet.total_width)
            yield title, pd.DataFrame(sheet.to_python(skip_empty_area=False), dtype=object)


def _check_extent(data: bytes, name: str, title: str) -> None:
    """The reader allocates the whole rectangle around the cells, so that is measured first."""
    count, height, letters, rest = 0, 0, {b"A"}, b""
    with zipfile.ZipFile(io.BytesIO(data)) as book:
        if "xl/workbook.xml" not in book.namelist():
            return
        with book.open(_member(book, title)) as file:
            while block := file.read(1 << 22):
                whole, end, rest = (rest[-4096:] + block).rpartition(b">")
                cells = _FILLED_CELL.findall(whole + end)
                count += len(cells)
                height = max(height, max((int(row) for _, row in cells), default=0))
                letters.update(column for column, _ in cells)
    last = max(letters, key=lambda column: (len(column), column))
    width = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(last)))
    if height * width > MOST_BLANKS + 11 * count:
        raise ValueError(
            f"The sheet {title!r} of {name} has only {count:,} filled cells, but reaches to column "
            f"{last.decode()} and row {height:,}. Delete the stray cells, or give another --sheet."
        )
    check_size(name, height, width)


def _member(book: zipfile.ZipFile, title: str) -> str:
    """The file within a workbook that holds a sheet."""
    listing = ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    sheet = {each.get("name"): each for each in listing}[title]
    link = {name.rpartition("}")[2]: value for name, value in sheet.items()}["id"]
    links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
    target = {each.get("Id"): each.attrib["Target"] for each in links}[link]
    path = "xl/" + target.removeprefix("/").removeprefix("xl/")
    return {member.lower(): member for member in book.namelist()}[path.lower()]
