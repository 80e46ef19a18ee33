"""The one way in which this project compiles a function.

Under `NUMBA_DISABLE_JIT=1` nothing is compiled, and the interpreter gives the same results.
"""

import functools
import hashlib
import inspect
import uuid
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from numpy.typing import DTypeLike

from curb_envs.support.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

INTERPRETED = bool(numba.config.DISABLE_JIT)

index: Any = (lambda value: int(value) % 2**64) if INTERPRETED else np.uintp
"""Marks an index as not negative, so that compiled code does not test whether it wraps around."""
signed: Any = int if INTERPRETED else np.int64
"""Undoes `index`, for arithmetic: numba makes a float of a signed and an unsigned number."""


def jit(function: Function) -> Function:
    """Compile a small piece that allocates nothing, to be called from Python or inlined.

    Reference counting is off: it would cost more than the arithmetic of a step.
    """
    return _compile(function, _nrt=False, forceinline=True)


def jit_allocating(function: Function) -> Function:
    """Compile a function that makes arrays or reads a typed list."""
    return _compile(function)


def or_interpreted(stand_in: Callable[..., Any]) -> Callable[[Any], Any]:
    """Decorate an intrinsic, which has no body that the interpreter could run, with one."""
    return lambda compiled: stand_in if INTERPRETED else compiled


def direct(function: Function) -> Function:
    """Call a compiled function whose argument types never vary, without inspecting them again.

    numba spends ten times longer on the types of a nested tuple than on the call itself.
    """
    return function if INTERPRETED else cast(Function, _Direct(function))


def in_python(function: Function) -> Function:
    """A compiled function as it was written, to be run by the interpreter."""
    return cast(Function, inspect.unwrap(function))


def records(shape: int | tuple[int, ...], **fields: DTypeLike) -> np.ndarray:
    """Zeroed records with named fields, which compiled code can change in place."""
    kind = np.dtype(list(fields.items()), align=True)
    # The interpreter reads fields as attributes only from np.record.
    return np.zeros(shape, np.dtype((np.record, kind)) if INTERPRETED else kind)


@or_interpreted(lambda items, each, extra: np.empty(each * len(items) + extra))
@intrinsic(prefer_literal=True)
def scratch(_: Any, items: Any, each: Any, extra: Any) -> Any:
    """Room for `each * len(items) + extra` floats, for a tuple and two literal numbers.

    It is on the stack of the compiled caller, so it must not be returned. No other array can
    overlap it, which lets the compiler keep it in registers.
    """
    kind, size = types.float64[::1], each.literal_value * len(items) + extra.literal_value

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        array, whole = context.make_array(kind)(context, builder), cgutils.intp_t
        data = cgutils.alloca_once(builder, context.get_data_type(kind.dtype), size)
        populate_array(array, data, [whole(size)], [whole(8)], whole(8), meminfo=None)
        return array._getvalue()

    return kind(items, each, extra), emit


def _compile(function: Function, **options: bool) -> Function:
    return function if INTERPRETED else cast(Function, _Compiled(function, **options))


class Versioned:
    """Something that compiled code can inline, with a `digest` of all its source."""

    digest: str


class _Compiled(Versioned):
    """A function in two forms, each compiled when first needed and cached on disk.

    The one that compiled code calls has no entry from Python. Unpacking these nested tuples from
    Python objects takes longer to compile than most of the functions themselves.
    """

    def __init__(self, function: Any, **options: bool) -> None:
        functools.update_wrapper(self, function)
        self.digest = _digest(function)
        self.from_python = self._form(function, "entry", **options)
        inner = self._form(function, "inner", no_cpython_wrapper=True, **options)
        self._numba_type_ = numba.typeof(inner)
        self._inner = inner  # The type above holds it only weakly.

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.from_python(*arguments, **keywords)

    def __reduce__(self) -> str:
        return self.__qualname__  # type: ignore[attr-defined]

    def _form(self, function: Any, name: str, **options: bool) -> Any:
        twin = FunctionType(function.__code__, function.__globals__, None, function.__defaults__)
        twin.__qualname__ = f"{function.__qualname__}_{name}"
        options |= {"nogil": True, "no_cfunc_wrapper": True}
        dispatcher = numba.njit(error_model="numpy", **options)(twin)
        dispatcher._cache = KernelCache(twin, self.digest)
        return dispatcher


class _Direct:
    def __init__(self, function: Any) -> None:
        self._function, self._entry = function, None

    def __call__(self, *arguments: Any) -> Any:
        if self._entry is None:
            self._entry = self._function.from_python.compile(tuple(map(numba.typeof, arguments)))
        return self._entry(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._function,)


def _digest(function: Any) -> str:
    # Compiled code holds copies of the pieces that it inlines, so their files count as well.
    digest = hashlib.sha256(Path(__file__).read_bytes())
    source = Path(inspect.getfile(function))
    # Code typed at a prompt has no file to tell its versions apart, so none is taken for another.
    digest.update(source.read_bytes() if source.is_file() else uuid.uuid4().bytes)
    for value in function.__globals__.values():
        if isinstance(value, Versioned) and value.__module__ != function.__module__:
            digest.update(value.digest.encode())
    return digest.hexdigest()
