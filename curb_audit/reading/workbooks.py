"""The sheets of a workbook as grids of cells."""

import io
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

import pandas as pd
import python_calamine

from curb_audit.reading.files import ZIP, refusing_damage
from curb_audit.reading.notes import some
from curb_audit.reading.options import check_size

MAGIC = (ZIP, b"\xd0\xcf\x11\xe0")
MOST_BLANKS = 5_000_000
"""The empty cells that a sheet may span, beyond ten for each filled one."""
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{1,3})(\d+)[^>]*(?<!/)>""")


def sheets(data: bytes, name: str, wanted: str | None) -> Iterator[tuple[str, pd.DataFrame]]:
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
