"""Versioned archives of arrays and JSON. Nothing is pickled, so nothing runs on loading."""

import io
import json
import os
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from gymnasium.spaces import Box, Discrete, Space

from curb_jit import Arrays

FORMAT_VERSION = 1


class DamagedFileError(ValueError):
    """A stored file is cut short, or is not what its name says."""


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` whole, or not at all."""
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        if draft.exists():
            draft.unlink()


def require_version(path: Path | str, version: Any, newest: int = FORMAT_VERSION) -> None:
    """Refuse what a later release wrote."""
    if version not in range(1, newest + 1):
        raise ValueError(
            f"{path} has format version {version!r}, and this release reads up to {newest}: "
            "upgrade curb-marl."
        )


def save(
    path: Path | str,
    kind: str,
    header: Mapping[str, Any],
    arrays: Arrays,
    version: int = FORMAT_VERSION,
) -> None:
    """Write an `.npz` archive, under exactly the name given."""
    text = json.dumps({"kind": kind, "format_version": version, **header})
    # The header goes last, so that it is missed if damage cuts the list of members short.
    content: dict[str, Any] = {**arrays, "header": np.frombuffer(text.encode(), np.uint8)}
    with replacing(Path(path)) as file:
        np.savez(file, **content)


def load(
    path: Path | str, kind: str, newest: int = FORMAT_VERSION
) -> tuple[dict[str, Any], Arrays]:
    """Read what `save` wrote, in any version up to `newest`."""
    data = Path(path).read_bytes()
    try:
        with np.load(io.BytesIO(data)) as archive:
            if name := archive.zip.testzip():
                raise zipfile.BadZipFile(f"{name} fails its checksum.")
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").tobytes())
        found = header["kind"]
    except MemoryError:
        raise
    except Exception as error:  # The bytes are in memory, so whatever fails is their fault.
        raise DamagedFileError(
            f"{path} is damaged or is not a saved {kind}: save it again."
        ) from error
    require_version(path, header.get("format_version"), newest)
    if found != kind:
        way = "read its experiment's summary.csv" if found == "run" else "load it as that"
        raise ValueError(f"{path} holds a {found}, not a {kind}: {way}.")
    return header, arrays


def restore(targets: Arrays, stored: Arrays) -> None:
    """Copy stored arrays into live ones of the same names and shapes."""
    for name, target in targets.items():
        if name not in stored or stored[name].shape != target.shape:
            raise DamagedFileError(f"The stored {name!r} is missing or misshapen: save it again.")
    for name, target in targets.items():
        target[...] = stored[name]


def rng_state(rng: np.random.Generator) -> np.ndarray:
    return np.frombuffer(json.dumps(rng.bit_generator.state).encode(), np.uint8)


def set_rng_state(rng: np.random.Generator, state: np.ndarray) -> None:
    rng.bit_generator.state = json.loads(state.tobytes())


def describe_space(space: Space) -> dict[str, Any]:
    if isinstance(space, Discrete):
        return {"n": int(space.n), "start": int(space.start)}
    assert isinstance(space, Box)
    return {"low": space.low.tolist(), "high": space.high.tolist(), "dtype": str(space.dtype)}


def make_space(description: Mapping[str, Any]) -> Space:
    if "n" in description:
        return Discrete(description["n"], start=description["start"])
    low, high = (np.array(description[end], description["dtype"]) for end in ("low", "high"))
    return Box(low, high, dtype=low.dtype.type)
