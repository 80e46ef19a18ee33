"""Any source as a table of text, indexed by row number. No library gets to guess a type."""

import csv
import gzip
import io
import itertools
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import python_calamine

from curb_audit.reading import limits
from curb_audit.reading.decoding import to_utf8
from curb_audit.reading.notes import Notes, some
from curb_audit.reading.options import Options, Source
from curb_audit.reading.text import per_value, tidy

HEAD = 200
"""The rows that are searched for the separator and the header."""
SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "pipes"}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_DAMAGE = (pyarrow.ArrowException, python_calamine.CalamineError, zipfile.BadZipFile)
Known = Callable[[str], bool]
"""Whether a cell is the name of a column that the audit can use."""


def source_name(source: Source) -> str:
    return "The data frame" if isinstance(source, pd.DataFrame) else Path(source).name


def read_table(source: Source, options: Options, known: Known, notes: Notes) -> pd.DataFrame:
    """The table under its header, without empty rows and columns."""
    if not isinstance(source, str | Path | pd.DataFrame):
        raise ValueError(f"Got a {type(source).__name__}: give a path or a pandas DataFrame.")
    name = source_name(source)
    try:
        table = _read(source, name, options, known, notes)
    except (*_DAMAGE, gzip.BadGzipFile, zlib.error, EOFError, csv.Error) as error:
        raise ValueError(f"{name} cannot be read ({error}). Export it again.") from None

    filled = (table != "").to_numpy()
    rows, columns = filled.any(axis=1), filled.any(axis=0)
    if not rows.any():
        raise ValueError(f"{name} has no rows of data.")
    notes.exclude("an empty row", table.iloc[~rows, 0])
    if empty := [title for title in table.columns[~columns] if title]:
        notes.say(f"Empty columns were left out: {some(empty)}.")
    table.columns = [title or f"column {i}" for i, title in enumerate(table.columns, 1)]
    table = table.iloc[rows, columns]
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"{name} has two columns named {twice!r}. Rename one.")
    return table


def _read(source: Source, name: str, options: Options, known: Known, notes: Notes) -> pd.DataFrame:
    text_flags = ("encoding", "separator")
    if isinstance(source, pd.DataFrame):
        _refuse(name, options, "sheet", *text_flags)
        return _from_frame(source, name)
    path = Path(source)
    if not path.is_file():
        raise ValueError(f"{path} is not a file.")
    limits.BYTES.check(name, path.stat().st_size)
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"PAR1":
        _refuse(name, options, "sheet", *text_flags)
        with pyarrow.parquet.ParquetFile(path) as parquet:
            _check_size(name, parquet.metadata.num_rows, parquet.metadata.num_columns)
            return _from_frame(parquet.read().to_pandas(integer_object_nulls=True), name)
    if magic in _WORKBOOKS:
        _refuse(name, options, *text_flags)
        grid = _workbook(path, options.sheet, known, notes)
    else:
        _refuse(name, options, "sheet")
        data = _unzipped(path) if magic[:2] == b"\x1f\x8b" else path.read_bytes()
        limits.ROWS.check(name, max(data.count(b"\n"), data.count(b"\r")) - 1)
        grid = _delimited(to_utf8(data, options.encoding, name, notes), name, options, notes)
    return _under_header(grid.apply(per_value, convert=tidy), name, known, notes)


def _refuse(name: str, options: Options, *flags: str) -> None:
    for flag in flags:
        if getattr(options, flag) is not None:
            raise ValueError(f"{name} is not of a kind that --{flag} applies to: leave it out.")


def _check_size(name: str, rows: int, columns: int) -> None:
    limits.ROWS.check(name, rows)
    limits.CELLS.check(name, rows * columns)


def _unzipped(path: Path) -> bytes:
    with gzip.open(path) as file:
        size = 0
        while block := file.read(1 << 24):
            size += len(block)
            limits.BYTES.check(f"The first part of {path.name}", size)
        file.seek(0)
        return file.read()


def _from_frame(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    _check_size(name, *frame.shape)
    levels = [level for level in frame.index.names if level not in (None, *frame.columns)]
    if levels:
        frame = frame.reset_index(levels)
    elif isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and "time" not in frame:
        frame = frame.rename_axis("time").reset_index()
    table = pd.DataFrame({i: _as_text(cells) for i, (_, cells) in enumerate(frame.items())})
    table.columns = [tidy(title) for title in frame.columns]
    table.index = pd.RangeIndex(1, len(table) + 1)
    return table


def _as_text(cells: pd.Series) -> pd.Series:
    cells = cells.reset_index(drop=True)
    if cells.dtype.kind == "M" or cells.dtype == np.float32:
        # In bulk for speed, and so that a float32 keeps its own short spelling.
        cells = cells.astype(str).where(cells.notna(), "")
    try:
        return per_value(cells, tidy)
    except TypeError:  # Lists and other cells that cannot be hashed.
        return per_value(cells.map(str), tidy)


def _workbook(path: Path, sheet: str | None, known: Known, notes: Notes) -> pd.DataFrame:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.BYTES.check(f"{path.name}, unpacked,", size)
    with path.open("rb") as file:
        book = python_calamine.CalamineWorkbook.from_filelike(file)
    if sheet is not None and sheet not in book.sheet_names:
        raise ValueError(f"--sheet is {sheet!r}, but the sheets are {some(book.sheet_names)}.")
    sheets = [book.get_sheet_by_name(title) for title in ([sheet] if sheet else book.sheet_names)]

    def merit(candidate: Any) -> tuple[int, int]:
        head = candidate.to_python(nrows=HEAD)
        return _header([[tidy(cell) for cell in row] for row in head], known)[1], candidate.height

    chosen = max(sheets, key=merit)
    if others := [other.name for other in sheets if other is not chosen]:
        notes.say(f"The sheet {chosen.name!r} was read, and not {some(others)} (--sheet).")
    _check_size(path.name, chosen.total_height, chosen.total_width)
    return pd.DataFrame(chosen.to_python(skip_empty_area=False), dtype=object)


def _delimited(data: bytes, name: str, options: Options, notes: Notes) -> pd.DataFrame:
    if not data.strip():
        raise ValueError(f"{name} is empty.")
    head = [line.decode() for line in itertools.islice(io.BytesIO(data), HEAD)]

    def widths(separator: str) -> list[int]:
        return [len(row) for row in csv.reader(head, delimiter=separator, skipinitialspace=True)]

    def merit(separator: str) -> tuple[int, int]:
        counts = Counter(width for width in widths(separator) if width > 1)
        return max(((rows, width) for width, rows in counts.items()), default=(0, 0))

    separator = {"tab": "\t", "\\t": "\t"}.get(options.separator or "", options.separator)
    if separator is None:
        separator = max(SEPARATORS, key=merit)
        if not merit(separator)[0]:
            raise ValueError(f"{name} seems to have one column. Give its --separator.")
        notes.say(f"The columns of {name} are separated by {SEPARATORS[separator]}.")
    elif len(separator) != 1:
        raise ValueError(f"--separator is {separator!r}: give one character, or 'tab'.")
    width = max(widths(separator))
    limits.CELLS.check(name, data.count(b"\n") * width)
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


def _header(rows: Sequence[Sequence[str]], known: Known) -> tuple[int, int]:
    """Which row names the columns, and how many known names it has."""
    filled = [sum(map(bool, row)) for row in rows]
    if not any(filled):
        return 0, 0
    usual = np.median([count for count in filled if count][-20:])
    wide = [i for i, count in enumerate(filled) if count >= max(usual - 1, min(usual, 2))]
    names = {i: sum(map(known, set(rows[i]))) for i in wide}
    best = max(wide, key=lambda i: (names[i], filled[i] if names[i] else 0))
    if not names[best] and wide[0] + 1 in names and filled[wide[0]] < usual and rows[wide[0]][0]:
        best = wide[0] + 1  # A short row with a first cell is a title, not a header with a corner.
    return best, names[best]


def _under_header(grid: pd.DataFrame, name: str, known: Known, notes: Notes) -> pd.DataFrame:
    if grid.empty:
        raise ValueError(f"{name} is empty.")
    grid.index = pd.RangeIndex(1, len(grid) + 1)
    top = _header(grid.head(HEAD).to_numpy().tolist(), known)[0]
    notes.exclude("a row above the header", grid.iloc[:top, 0])
    table = grid.iloc[top + 1 :].set_axis(list(grid.iloc[top]), axis=1)
    # An unquoted separator, such as a decimal comma, pushes a row's last cell past the header.
    named = np.flatnonzero(table.columns != "")
    spilt = (table.iloc[:, named.max(initial=0) + 1 :] != "").any(axis=1)
    if len(named) and spilt.any():
        raise ValueError(
            f"{name}: row {spilt.idxmax()} has more cells than the header in row {top + 1}. "
            "Name every column, and quote any cell that holds the separator."
        )
    return table
