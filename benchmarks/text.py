"""Users' text on its way in from files, and on its way out into paths and spreadsheets."""

import hashlib
import json
import os
import re
from collections.abc import Callable
from pathlib import Path

from curb_agents.output.text import printable

Notify = Callable[[str], object]
"""Where a note to the user goes."""
_FIGURE = re.compile(r"[+-]\d+\.\d+( ± \d+\.\d+| \[-?\d+\.\d+, -?\d+\.\d+\])?")
# So that the source reads well, "regret_tax", "a < b", "R&D" and "0.5 [0.4, 0.6]" stay as they are.
_MARKDOWN = re.compile(r"[\\`*|~$#]|<(?! )|&(?=\w+;|#)|(?<=\])[(\[]|(?<![^\W_])_|_(?![^\W_])")
_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)


def read_text(path: Path, max_bytes: int) -> str:
    """A file's text, whatever its Unicode encoding, byte-order mark or line ends."""
    size = path.stat().st_size
    if size > max_bytes:
        raise ValueError(f"{path} has {size:,} bytes; the limit is {max_bytes:,}. Split it.")
    try:
        return path.read_text(json.detect_encoding(path.read_bytes()))
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not Unicode text ({error}): save it as UTF-8.") from None


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]


def file_name(name: str) -> str:
    """A name that is safe in any file system, and that no other name shares."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,59}", name) and not _DEVICES.fullmatch(name):
        return name
    words = re.findall(r"[a-z0-9]+", name.lower())
    return "-".join([*filter(None, ["-".join(words)[:40]]), digest(name)])


def require_folder(folder: Path) -> None:
    """Refuse a folder that could not be made or written to, before the work that is to fill it."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise ValueError(f"Results would go to {nearest}, which is a file: give --out a folder.")
    if not os.access(nearest, os.W_OK):
        raise PermissionError(f"{nearest} cannot be written to")


def cell(text: str) -> str:
    """Text for a CSV cell, quoted with an apostrophe if a spreadsheet would run it."""
    if _FIGURE.fullmatch(text):
        return text
    return f"'{text}" if re.match(r"\s*[=+\-@]|[\t\r]", text) else text


def inline(text: str) -> str:
    """Text for one line of Markdown, with a backslash before whatever could be read as a mark."""
    return _MARKDOWN.sub(r"\\\g<0>", printable(text))
