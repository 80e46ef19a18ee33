"""Any source as a table of text, indexed by row number. No library gets to guess a type."""

import codecs
import csv
import gzip
import io
import itertools
import re
import zipfile
import zlib
from collections import Counter
from pathlib import Path
from typing import Any

import chardet
import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import python_calamine

from curb_audit.reading.cells import per_value, tidy
from curb_audit.reading.columns import is_known
from curb_audit.reading.notes import Notes, some
from curb_audit.reading.options import BYTES, CELLS, ROWS, Options, Source

HEAD = 200
"""The rows that are searched for the separator and the header."""
SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "pipes"}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_DAMAGE = (pyarrow.ArrowException, python_calamine.CalamineError, zipfile.BadZipFile)
_LATIN = ["cp1252", "cp1250", "cp1254", "cp1257"]
_OTHER = ["cp1251", "koi8-r", "cp1253", "cp1255", "cp1256", "cp874"]
_OTHER += ["gb18030", "big5", "cp932", "euc-jp", "cp949"]
_FOREIGN_WORD = re.compile(rb'[A-Za-z ]{0,30}[\x80-\xff][^\r\n,;\t"]*')
_SIGN_IN_WORD = re.compile(r"[£¥³¹¼¾¿¯][^\W\d]")
CONFIDENT = 0.1
"""Low, because a log has few words to judge by, and only the spelling of names is at stake."""


def source_name(source: Source) -> str:
    return "The data frame" if isinstance(source, pd.DataFrame) else Path(source).name


def read_table(source: Source, options: Options, notes: Notes) -> pd.DataFrame:
    """The table under its header, without empty rows and columns."""
    if not isinstance(source, str | Path | pd.DataFrame):
        raise ValueError(f"Got a {type(source).__name__}: give a path or a pandas DataFrame.")
    name = source_name(source)
    try:
        table = _read(source, name, options, notes)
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


def _read(source: Source, name: str, options: Options, notes: Notes) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        _refuse_flags(name, options, "sheet", "encoding", "separator")
        return _from_frame(source, name)
    path = Path(source)
    if not path.is_file():
        raise ValueError(f"{path} is not a file.")
    BYTES.check(name, path.stat().st_size)
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"PAR1":
        _refuse_flags(name, options, "sheet", "encoding", "separator")
        with pyarrow.parquet.ParquetFile(path) as parquet:
            _check_size(name, parquet.metadata.num_rows, parquet.metadata.num_columns)
            return _from_frame(parquet.read().to_pandas(integer_object_nulls=True), name)
    if magic in _WORKBOOKS:
        _refuse_flags(name, options, "encoding", "separator")
        grid = _workbook(path, options, notes)
    else:
        _refuse_flags(name, options, "sheet")
        data = _unzipped(path) if magic[:2] == b"\x1f\x8b" else path.read_bytes()
        ROWS.check(name, max(data.count(b"\n"), data.count(b"\r")) - 1)
        grid = _delimited(_to_utf8(data, options.encoding, name, notes), name, options, notes)
    return _under_header(grid.apply(per_value, convert=tidy), name, options, notes)


def _refuse_flags(name: str, options: Options, *flags: str) -> None:
    for flag in flags:
        if getattr(options, flag) is not None:
            raise ValueError(f"{name} is not of a kind that --{flag} applies to: leave it out.")


def _check_size(name: str, rows: int, columns: int) -> None:
    ROWS.check(name, rows)
    CELLS.check(name, rows * columns)


def _unzipped(path: Path) -> bytes:
    with gzip.open(path) as file:
        size = 0
        while block := file.read(1 << 24):
            size += len(block)
            BYTES.check(f"The first part of {path.name}", size)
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


def _workbook(path: Path, options: Options, notes: Notes) -> pd.DataFrame:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        BYTES.check(f"{path.name}, unpacked,", size)
    with path.open("rb") as file:
        book = python_calamine.CalamineWorkbook.from_filelike(file)
    sheet = options.sheet
    if sheet is not None and sheet not in book.sheet_names:
        raise ValueError(f"--sheet is {sheet!r}, but the sheets are {some(book.sheet_names)}.")
    sheets = [book.get_sheet_by_name(title) for title in ([sheet] if sheet else book.sheet_names)]

    def score(candidate: Any) -> tuple[int, int]:
        head = [[tidy(cell) for cell in row] for row in candidate.to_python(nrows=HEAD)]
        return _header(head, options)[1], candidate.height

    chosen = max(sheets, key=score)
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

    def score(separator: str) -> tuple[int, int]:
        counts = Counter(width for width in widths(separator) if width > 1)
        return max(((rows, width) for width, rows in counts.items()), default=(0, 0))

    separator = {"tab": "\t", "\\t": "\t"}.get(options.separator or "", options.separator)
    if separator is None:
        separator = max(SEPARATORS, key=score)
        if not score(separator)[0]:
            raise ValueError(f"{name} seems to have one column. Give its --separator.")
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


def _under_header(grid: pd.DataFrame, name: str, options: Options, notes: Notes) -> pd.DataFrame:
    if grid.empty:
        raise ValueError(f"{name} is empty.")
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
    return table


def _to_utf8(data: bytes, encoding: str | None, name: str, notes: Notes) -> bytes:
    """The text with plain line ends, and without a byte-order mark or NULs."""
    chosen = encoding or _unicode_encoding(data)
    try:
        text = data.decode(chosen)
    except LookupError:
        raise ValueError(f"--encoding is {encoding!r}: give a name such as cp1252.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        fault = f"{name}, line {line}: the byte {data[error.start]:#x} is not valid {chosen}."
        guess = _code_page(data) if chosen == "utf-8" and not encoding else None
        if guess is None:
            raise ValueError(
                f"{fault} Name the encoding with --encoding, or save the file as UTF-8."
            ) from None
        chosen, text = guess, data.decode(guess)
        word = re.findall(r"\w*[^\x00-\x7f]\w*", text.split("\n", line)[line - 1])[0]
        notes.say(f"{name} is not UTF-8. If {word!r} is misspelt, give --encoding.")
    if not encoding:
        notes.say(f"{name} was read as {chosen}.")
    text = text.lstrip("\ufeff").replace("\0", "")
    return (re.sub(r"\r+\n?", "\n", text) if "\r" in text else text).encode()


def _unicode_encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if data[:4].count(0) == 2:
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8"


def _code_page(data: bytes) -> str | None:
    """The legacy encoding of the text, unless that is in doubt."""
    found = itertools.islice(_FOREIGN_WORD.finditer(data), 20_000)
    words = list(dict.fromkeys(match[0] for match in found))
    sample = b"\n".join(words)
    intact = sum(_fits(word, "utf-8") for word in words)
    if intact >= len(words) / 2:
        return None  # Damaged UTF-8, which any code page would garble.
    # Accents stand among plain letters, and the letters of other scripts stand together.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    latin = sum(map(len, runs)) < 1.5 * len(runs) and not re.search(rb"[\x81\x83\x8d\x8f]", sample)
    verdict = chardet.detect(sample, include_encodings=_LATIN if latin else _LATIN + _OTHER)
    guess = verdict["encoding"] if verdict["confidence"] >= CONFIDENT else None
    if latin and _fits(data, "cp1252") and not _SIGN_IN_WORD.search(sample.decode("cp1252")):
        # A few French names look Hungarian to the detector, so the commonest page goes first.
        guess = guess if verdict["confidence"] >= 5 * CONFIDENT else "cp1252"
    elif latin:
        guess = verdict["encoding"]
    return codecs.lookup(guess).name if guess and _fits(data, guess) else None


def _fits(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
