"""The files of a source, out of their folders and archives, within the limit of size."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from curb_audit.reading.options import BYTES, FILES

ZIP = b"PK\x03\x04"
DEEPEST = 3
"""The most archives that may lie one inside the other."""
_SUFFIXES = """.csv .tsv .txt .dat .json .jsonl .ndjson .geojson .parquet .pq .gz .zip .xlsx .xlsm
    .xlsb .xls .ods"""
_ABOUT = re.compile(r"(?i)(^|/)(\.|~\$|__MACOSX/|(readme|licen[cs]e)[^/]*$)")
_OTHER_ARCHIVE = re.compile(rb"(?s)7z\xbc\xaf|Rar!\x1a|BZh\d1AY|\xfd7zXZ|\x28\xb5/\xfd|.{257}ustar")
_OWN_OUTPUT = re.compile(rb"(?!.*\b(price|time),)[a-z_,]+,format_version\n")
_DAMAGE = zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError
_NO_TABLE = "hold no table of prices"


@contextmanager
def refusing_damage(name: str, *faults: type[Exception]) -> Iterator[None]:
    """Turn a library's complaint about a file into a refusal that names it."""
    try:
        yield
    except faults + _DAMAGE as error:
        raise ValueError(f"{name} cannot be read ({error}). Export it again.") from None


@dataclass
class Files:
    """A walk over the paths of one source.

    Attributes:
        ignored: A file that is not to be read where it lies in a folder.
        on_disk: The resolved files that were opened.
        skipped: The names of what was not read, by the reason.
    """

    ignored: Path | None = None
    on_disk: list[Path] = field(default_factory=list)
    skipped: dict[str, list[str]] = field(default_factory=dict)
    size: int = 0
    count: int = 0

    def skip(self, name: str, reason: str = _NO_TABLE) -> None:
        self.skipped.setdefault(reason, []).append(name)

    def read(self, path: Path, name: str) -> Iterator[tuple[str, bytes]]:
        """The name and the unpacked content of each file at or under a path."""
        if path.is_dir():
            for file in sorted(filter(Path.is_file, path.rglob("*"))):
                inner = file.relative_to(path).as_posix()
                if file.resolve() == self.ignored:
                    self.skip(f"{name}/{inner}", "are the table of sellers")
                elif not _may_be_table(inner):
                    self.skip(f"{name}/{inner}")
                else:
                    yield from self.read(file, f"{name}/{inner}")
        elif not path.is_file():
            raise ValueError(f"{path} is not a file or a folder.")
        elif path.resolve() in self.on_disk:
            self.skip(name, "were given twice")
        else:
            self._check(name, path.stat().st_size)
            if not _OWN_OUTPUT.match(data := path.read_bytes(), 0, 4096):
                self.on_disk.append(path.resolve())
            yield from self._unpacked(name, data, 0)

    def _check(self, name: str, more: int) -> None:
        what = f"The log, unpacked as far as {name}," if self.size else f"{name}, unpacked,"
        BYTES.check(what, self.size + more)

    def _unpacked(self, name: str, data: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        self.count += 1
        FILES.check(f"The log, as far as {name},", self.count)
        if depth > DEEPEST:
            raise ValueError(f"{name} lies inside over {DEEPEST} archives. Unpack it first.")
        if _OTHER_ARCHIVE.match(data):
            raise ValueError(f"{name} is neither a zip nor a gzip. Unpack it, and give the folder.")
        with refusing_damage(name, NotImplementedError):
            if data.startswith(b"\x1f\x8b"):
                yield from self._unpacked(name, self._gunzipped(name, data), depth + 1)
            elif data.startswith(ZIP):
                yield from self._unzipped(name, data, depth)
            elif _OWN_OUTPUT.match(data, 0, 4096):
                self.skip(name, "are the output of an audit")
            else:
                self.size += len(data)
                yield name, data

    def _gunzipped(self, name: str, data: bytes) -> bytes:
        with gzip.open(io.BytesIO(data)) as file:
            size = 0
            while block := file.read(1 << 24):
                size += len(block)
                self._check(f"the first part of {name}", size)
            file.seek(0)
            return file.read()

    def _unzipped(self, name: str, data: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            size = sum(member.file_size for member in members)
            self._check(name, size)
            if {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & {*archive.namelist()}:
                self.size += size
                yield name, data
                return
            for member in sorted(members, key=lambda member: member.filename):
                inner = f"{name}/{member.filename}"
                if not _may_be_table(member.filename):
                    self.skip(inner)
                    continue
                if member.flag_bits & 1:
                    raise ValueError(f"{inner} has a password. Unpack it, and give the folder.")
                with archive.open(member) as file:
                    # No more than was counted, even if the archive understates the size.
                    content = file.read(member.file_size)
                yield from self._unpacked(inner, content, depth + 1)


def _may_be_table(name: str) -> bool:
    return PurePosixPath(name).suffix.lower() in _SUFFIXES.split() and not _ABOUT.search(name)
