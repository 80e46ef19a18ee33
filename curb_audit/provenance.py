"""What it takes to repeat an audit: its command, and a checksum of each input."""

import hashlib
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from curb_audit.reading.options import Options, Source, listed


def command(source: Source, options: Options, **more: str) -> str:
    """What to type for this audit: `curb audit`, or a call where a data frame is given."""
    chosen = {name: value for name, value in (vars(options) | more).items() if value is not None}
    if any(isinstance(each, pd.DataFrame) for each in (source, options.sellers)):
        keywords = (f"{name}={_typed(value)}" for name, value in chosen.items())
        return f"audit({', '.join([_typed(source), *keywords])})"
    parts = ["curb", "audit", *listed(source)]
    for name, value in chosen.items():
        flag = f"--{'no-' * (value is False)}{name.replace('_', '-')}"
        parts += [flag] if name == "fill_down" else [p for v in listed(value) for p in (flag, v)]
    return shlex.join(parts)


def _typed(value: Any) -> str:
    if isinstance(value, pd.DataFrame):
        return "frame"
    return repr(str(value) if isinstance(value, Path) else value)


def checksums(files: list[Path], *sources: Source | None) -> Iterator[tuple[str, str]]:
    """The name and the SHA-256 of each file, and of each data frame among the `sources`."""
    for source in sources:
        if isinstance(source, pd.DataFrame):
            yield (
                "frame.to_csv()",
                hashlib.sha256(source.to_csv().encode(errors="replace")).hexdigest(),
            )
    for path in files:
        with path.open("rb") as file:
            yield path.name, hashlib.file_digest(file, "sha256").hexdigest()
