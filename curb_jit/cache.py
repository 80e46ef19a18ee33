"""Compiled code on disk, in a form that any number of processes can share.

numba's own cache numbers its files in an index that it rewrites without a lock, so two processes
can pair one signature with the other's code. Here a file is named by the hash of its whole key,
appears at once or not at all, and carries a checksum of both key and code.

numba documents no way to store code elsewhere, hence its `_reduce` and `_rebuild`, and its lock.
"""

import functools
import gc
import hashlib
import inspect
import logging
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba import types
from numba.core import config, serialize
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.misc.appdirs import AppDirs

from curb_jit.versions import StaleHelper, cases_of

_TOOLS = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__)
_COMPILER = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
_COMPILER_VERSION = hashlib.sha256(b"".join(_COMPILER)).hexdigest()
_CHECKSUM = hashlib.sha256().digest_size

IN_USE: dict[Any, Any] = {}
"""The functions and named tuples that code in memory was made from, with their versions then."""


def is_stale() -> bool:
    """Whether any of those has another version now."""
    try:
        return any(_version(source) != then for source, then in list(IN_USE.items()))
    except StaleHelper:  # Only the code that still needs that helper is refused.
        return True


def _version(source: Any) -> Any:
    return cases_of(source) if isinstance(source, type) else source.version()


def _use(source: Any) -> Any:
    # The first version stays on record, so that a later one is always found to differ.
    IN_USE.setdefault(source, version := _version(source))
    return version


def type_key(kind: Any) -> str:
    """A numba type, or a signature, in words that are the same in every process."""
    if isinstance(kind, types.BaseNamedTuple):
        named = kind.instance_class
        name = f"{named.__module__}.{named.__qualname__}"
        return f"{name}{named._fields}{_use(named)}{type_key(kind.types)}"
    if isinstance(kind, tuple | types.BaseTuple):
        return f"{type(kind).__name__}({', '.join(map(type_key, kind))})"
    if isinstance(kind, types.ListType):
        return f"[{type_key(kind.item_type)}]"
    return str(kind)


def load_or_compile(function: Any, signature: Any, options: dict[str, Any]) -> Callable[..., Any]:
    """A function's machine code for these types of argument, as Python can call it."""
    source = inspect.unwrap(function)
    entry = FunctionType(source.__code__, source.__globals__, closure=source.__closure__)
    with global_compiler_lock, _without_collecting():
        dispatcher = numba.njit(nogil=True, **options)(entry)
        key = _key(function, signature, dispatcher.targetctx.codegen())
        paths = _paths(function, key)
        if stored := _read(paths, key):
            dispatcher.targetctx.refresh()
            return CompileResult._rebuild(dispatcher.targetctx, *stored).entry_point
        # numba names a symbol after the function and a count within the process, so code that
        # two processes made for different types could share a name. The key tells them apart.
        entry.__qualname__ = f"{function.__qualname__}_{key}"
        dispatcher.compile(signature)
        compiled = dispatcher.overloads[signature]
        # Code is not stored if it holds addresses of this process, or parts from before an edit.
        if not (compiled.library.has_dynamic_globals or is_stale()):
            content = _sealed(key, serialize.dumps(compiled._reduce()))
            if not any(_write(path, content) for path in paths):
                _say_that_nothing_is_kept()
        return compiled.entry_point


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Python would keep searching the compiler's objects for cycles: an eighth of a compilation."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def _key(function: Any, signature: Any, codegen: Any) -> str:
    switches = config.BOUNDSCHECK, config.OPT, config.DEBUGINFO_DEFAULT
    version = _use(function), _COMPILER_VERSION
    parts = function.__qualname__, version, _TOOLS, switches, codegen.magic_tuple()
    return hashlib.sha256(f"{parts}{type_key(signature)}".encode()).hexdigest()[:32]


def _paths(function: Any, key: str) -> list[Path]:
    """Where numba would look. A folder that cannot be written is still read."""
    source = Path(inspect.getfile(inspect.unwrap(function)))
    user = Path(AppDirs("numba", appauthor=False).user_cache_dir, "curb")
    usual = [source.parent / "__pycache__", user]
    folders = [Path(config.CACHE_DIR, "curb")] if config.CACHE_DIR else usual
    return [folder / f"{source.stem}.{function.__name__}-{key}.nbc" for folder in folders]


def _read(paths: list[Path], key: str) -> Any:
    """The stored code, or None if it is missing or damaged."""
    for path in paths:
        with suppress(OSError):
            stored = path.read_bytes()
            if stored == _sealed(key, code := stored[_CHECKSUM:]):
                return pickle.loads(code)
    return None


def _sealed(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest() + code


def _write(path: Path, content: bytes) -> bool:
    draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(content)
        draft.replace(path)
    except OSError:
        with suppress(OSError):
            draft.unlink()
        return False
    return True


@functools.cache
def _say_that_nothing_is_kept() -> None:
    logging.getLogger(__name__).warning(
        "Compiled code cannot be stored, so every process compiles it anew. To keep it, set "
        "NUMBA_CACHE_DIR to a folder that you can write to."
    )
