"""The one way in which this project compiles a function.

Under `NUMBA_DISABLE_JIT=1` nothing is compiled, and the interpreter gives the same results.
"""

import functools
import inspect
from collections.abc import Callable
from operator import is_
from typing import Any, Self, TypeVar, cast
from weakref import WeakSet

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from numpy.typing import DTypeLike

from curb_envs.support.kernel_cache import IN_USE, KernelCache, is_stale
from curb_envs.support.pieces import Piece, PieceType
from curb_envs.support.pinning import Pinned
from curb_envs.support.versions import (
    BOUND,
    Versioned,
    any_rebound,
    is_shipped,
    source_of,
    version_of,
)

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
    return _compile(function, _nrt=False)


def jit_apart(function: Function) -> Function:
    """Compile a kernel whose arrays `are_apart`, so that it may keep their numbers in registers."""
    return _compile(function, _nrt=False, apart=True)


def jit_allocating(function: Function) -> Function:
    """Compile a function that makes arrays or reads a typed list."""
    return _compile(function)


def or_interpreted(stand_in: Callable[..., Any]) -> Callable[[Any], Any]:
    """Decorate an intrinsic, which has no body that the interpreter could run, with one."""
    return lambda compiled: stand_in if INTERPRETED else compiled


def direct(function: Function, pinned: int = 0) -> Function:
    """Call a compiled function or rule whose argument types never vary, without inspecting them.

    The first `pinned` arguments are not even unpacked again, for as long as they are the same
    objects as in the call before. So keep such a function beside their owner, one for each owner.
    """
    return function if INTERPRETED else cast(Function, _Direct(function, pinned))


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


def refresh() -> None:
    """Drop the compiled code in memory, if a rule or a value that it reads has changed since."""
    BOUND.clear()  # Taking the versions fills it again.
    if is_stale():
        IN_USE.clear()
        for function in list(_ALL):
            vars(function).pop("piece", None)
            vars(function).pop("entry", None)


def _compile(function: Function, **options: bool) -> Function:
    return function if INTERPRETED else cast(Function, _Compiled(function, **options))


class _Compiled(Versioned):
    """A function that compiled code inlines, and that Python calls through a cached `entry`."""

    def __init__(self, function: Any, apart: bool = False, **options: bool) -> None:
        functools.update_wrapper(self, function)
        self._function, self._apart, self._shipped = function, apart, is_shipped(function)
        self._options = {**options, "error_model": "numpy", "no_cfunc_wrapper": True}
        self._source, self._version = source_of(function), ""
        _ALL.add(self)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if keywords:
            arguments = inspect.signature(self).bind(*arguments, **keywords).args
        if not self._shipped:
            refresh()
        return self.entry((), arguments)

    def version(self, callers: tuple[Any, ...] = ()) -> str:
        if not (self._shipped and self._version):
            self._version = f"{self._source}{version_of(self._function, callers)}"
        return self._version

    def of(self, kind: type) -> Self:
        """As a `rule` that has no cases."""
        return self

    def __reduce__(self) -> str:
        return self.__qualname__  # type: ignore[attr-defined]

    @functools.cached_property
    def piece(self) -> Piece:
        return Piece(self._function, self._options, self._apart)

    @functools.cached_property
    def _numba_type_(self) -> PieceType:
        return PieceType(self._function.__qualname__, lambda _: self.piece)

    @functools.cached_property
    def entry(self) -> Any:
        """A numba dispatcher that takes the arguments in two tuples: pinned ones, and the rest."""

        def entry(pinned: Any, rest: Any) -> Any:
            return self(*(pinned + rest))

        dispatcher = numba.njit(nogil=True, **self._options)(entry)
        dispatcher._cache = KernelCache(self, entry, _COMPILER)
        return dispatcher


class _Direct:
    def __init__(self, function: Any, count: int) -> None:
        self._function, self._count = function, count
        self._pinned = self._compiled = self._dispatcher = self._entry = cast(Any, None)

    def __call__(self, *arguments: Any) -> Any:
        if BOUND and any_rebound():
            refresh()
        pinned = self._pinned
        current = pinned is not None and self._dispatcher is self._compiled.entry
        if not (current and all(map(is_, pinned.values, arguments))):
            pinned = self._pin(arguments, current)
        return self._entry(pinned.address, arguments[self._count :])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._function, self._count)

    def _pin(self, arguments: tuple[Any, ...], current: bool) -> Pinned:
        if current and all(map(_same, self._pinned.values, arguments)):
            return self._pinned
        refresh()
        pinned, compiled = Pinned(arguments[: self._count]), self._function.of(type(arguments[0]))
        if self._dispatcher is not compiled.entry or self._pinned.kind is not pinned.kind:
            rest = numba.typeof(arguments[self._count :])
            self._entry = compiled.entry.compile((pinned.kind, rest))
        self._pinned, self._compiled, self._dispatcher = pinned, compiled, compiled.entry
        return pinned


def _same(a: Any, b: Any) -> bool:
    """Whether these are one object, or tuples that were made anew of the same objects."""
    alike = isinstance(a, tuple) and type(a) is type(b) and len(a) == len(b)
    return a is b or (alike and all(map(_same, a, b)))


_ALL: WeakSet[_Compiled] = WeakSet()
_COMPILER = "".join(map(source_of, (jit, Piece, Pinned)))
