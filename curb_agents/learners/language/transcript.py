"""Every request to a model and its reply, kept so that none is paid for twice."""

import json
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

from curb_agents.archives import DamagedFileError, require_version

VERSION = 1
_OPENING = b'{"format_version"'


class Reply(NamedTuple):
    """What a model answered. Only a server tells why it stopped, and counts tokens."""

    reply: str
    finish_reason: str | None = None
    prompt_tokens: int = 0
    completion_tokens: int = 0


class Transcript:
    """Replies by key. With a `path` they are JSON Lines, which many processes may add to."""

    def __init__(self, path: Path | None) -> None:
        self.path = path

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    @cached_property
    def replies(self) -> dict[str, Reply]:
        found: dict[str, Reply] = {}
        if self.path and self.path.exists():
            with self.path.open("rb") as file:
                for number, line in enumerate(file, start=1):
                    if line.strip() and not _is_cut_off(line):
                        found.setdefault(*self._entry(line, number))
        return found

    def require_writable(self) -> None:
        """Fail before a call is paid for, and not after it."""
        if self.path:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path.open("ab").close()

    def add(self, key: str, request: dict[str, Any], reply: Reply) -> None:
        self.replies[key] = reply
        if self.path:
            import filelock  # Slow to import, and other learners never need it.

            line = json.dumps({"format_version": VERSION, "key": key, **request, **reply._asdict()})
            lock = filelock.FileLock(self.path.with_name(f".{self.path.name}.lock"))
            with lock, self.path.open("a+b") as file:
                _end_last_line(file)
                file.write(line.encode() + b"\n")

    def _entry(self, line: bytes, number: int) -> tuple[str, Reply]:
        entry: Any = None
        with suppress(ValueError):
            entry = json.loads(line)
        if isinstance(entry, dict) and "format_version" in entry:
            require_version(str(self.path), entry["format_version"], VERSION)
            if entry.keys() >= {"key", *Reply._fields}:
                return entry["key"], Reply(*(entry[name] for name in Reply._fields))
        raise DamagedFileError(
            f"Line {number:,} of {self.path} is damaged, or is no part of a transcript: remove "
            "that line, or choose another file."
        )


def _is_cut_off(line: bytes) -> bool:
    """Whether this is the start of an entry whose writer was killed."""
    if line.endswith(b"\n") or not _OPENING.startswith(line[: len(_OPENING)]):
        return False
    try:
        json.loads(line)
    except ValueError:
        return True
    return False


def _end_last_line(file: IO[bytes]) -> None:
    file.seek(max(file.seek(0, 2) - 1, 0))
    if file.read() not in (b"", b"\n"):
        file.seek(0)
        if _is_cut_off(last := file.read().rpartition(b"\n")[2]):
            file.truncate(file.tell() - len(last))
        else:
            file.write(b"\n")
