"""Compiled code on disk, in a form that any number of processes can share.

numba's own cache numbers its files in an index that it rewrites without a lock, so two processes
can pair one signature with the other's code. Here a file is named by the hash of its whole key,
appears at once or not at all, and carries a checksum of both key and code.
"""

import functools
import hashlib
import inspect
import logging
import pickle
import sys
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba import types
from numba.core import config, serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.misc.appdirs import AppDirs

from curb_envs.support.versions import cases_of

_TOOLS = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__)
_CHECKSUM = hashlib.sha256().digest_size

IN_USE: dict[Any, Any] = {}
"""The functions and named tuples that code in memory was made from, with their versions then."""


def is_stale() -> bool:
    """Whether any of those has another version now."""
    return any(_version(source) != then for source, then in list(IN_USE.items()))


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


class KernelCache(NullCache):
    """One compiled function's cache, as the dispatcher of its `entry` uses it.

    Args:
        compiler: The version of the code that compiles it.
    """

    def __init__(self, function: Any, entry: Any, compiler: str) -> None:
        self._function, self._entry = function, entry
        self._name, self._compiler = function.__qualname__, compiler
        self._source = Path(inspect.getfile(inspect.unwrap(function)))

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The stored code, or None if it is missing or damaged and must be compiled."""
        context.refresh()
        key = self._key(signature, context.codegen())
        for path in self._paths(key):
            with suppress(OSError):
                stored = path.read_bytes()
                code = stored[_CHECKSUM:]
                if stored == _sealed(key, code):
                    loaded = CompileResult._rebuild(context, *pickle.loads(code))
                    # A class that was defined again is equal to the stored one in all but identity.
                    return loaded._replace(signature=loaded.signature.replace(args=signature))
        # numba names a symbol after the function and a count within the process, so code that
        # two processes made for different types could share a name. The key tells them apart.
        self._entry.__qualname__ = f"{self._name}_{key}"
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store the code in the first folder that takes it."""
        # numba does this for what it loads, and for what it has made machine code of: not pieces.
        for environment in compiled._find_referenced_environments():
            compiled.codegen.set_env(environment.env_name, environment)
        if compiled.library.has_dynamic_globals or is_stale():
            return  # It holds addresses of this process, or may hold pieces from before an edit.
        key = self._key(signature, compiled.codegen)
        content = _sealed(key, serialize.dumps(compiled._reduce()))
        if not any(_write(path, content) for path in self._paths(key)):
            _say_that_nothing_is_kept()

    def _key(self, signature: Any, codegen: Any) -> str:
        switches = config.BOUNDSCHECK, config.OPT, config.DEBUGINFO_DEFAULT
        version = _use(self._function), self._compiler
        parts = self._name, version, _TOOLS, switches, codegen.magic_tuple()
        return hashlib.sha256(f"{parts}{type_key(signature)}".encode()).hexdigest()[:32]

    def _paths(self, key: str) -> list[Path]:
        """Where numba would look. A folder that cannot be written is still read."""
        folders = [self._source.parent / "__pycache__"]
        folders.append(Path(AppDirs("numba", appauthor=False).user_cache_dir, "curb"))
        if config.CACHE_DIR:
            folders = [Path(config.CACHE_DIR, "curb")]
        name = f"{self._source.stem}.{self._function.__name__}-{key}.nbc"
        return [folder / name for folder in folders]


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
