"""Compiling functions, and rules that have a case for each class of state.

Under `NUMBA_DISABLE_JIT=1` nothing is compiled, and the interpreter gives the same results.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, Self, TypeVar, cast
from weakref import WeakSet

import numba
import numpy as np
from numba import types
from numba.core.errors import TypingError
from numba.extending import models, register_model, typeof_impl
from numba.typed import List as TypedList

from curb_jit import versions
from curb_jit.arrays import INTERPRETED
from curb_jit.cache import IN_USE, is_stale, load_or_compile
from curb_jit.versions import BOUND, CASES, Versioned, is_shipped

Function = TypeVar("Function", bound=Callable[..., Any])
Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")
_SIMPLE = int | float | np.number | np.bool_ | np.random.Generator | None
_WRITES = (
    "The line above writes to an array that its function may only read, such as a period, or a "
    "remedy's core in `allow`, `shape` or `show`: write to the core, in a case of `observe`."
)


def jit(function: Function, allocates: bool = False) -> Function:
    """Compile a function, to be called from Python or inlined by compiled code.

    Unless it `allocates` arrays or reads a typed list, references are not counted.
    """
    return function if INTERPRETED else cast(Function, _Compiled(function, allocates))


def direct(function: Function) -> Function:
    """Call a compiled function or rule whose argument types never vary, without inspecting them.

    They are inspected again if the first is another tuple than before, such as a new core. With
    an inspection at every call, CURB's `step` has 0.3 of its speed.
    """
    return function if INTERPRETED else cast(Function, _Direct(function).call)


def in_python(function: Function) -> Function:
    """A compiled function as it was written, to be run by the interpreter."""
    return cast(Function, inspect.unwrap(function))


def refresh() -> None:
    """Drop the compiled code in memory, if a rule or a value that it reads has changed since."""
    BOUND.clear()  # Taking the versions fills it again.
    if is_stale():
        IN_USE.clear()
        for function in list(_ALL):
            function.forget()


class rule(Versioned, Generic[Arguments, Answer]):
    """A compiled function with a case for each class of named tuple in its first argument.

    The decorated function is the case for all others, as in `functools.singledispatch`. In
    compiled code the case is chosen while compiling, so the choice costs nothing.

    Example:
        >>> from typing import NamedTuple
        >>> @rule
        ... def sides(shape): return 0
        >>> class Square(NamedTuple): width: float
        >>> _ = sides.case(Square)(lambda square: 4)
        >>> sides(Square(1.0)), sides(None)
        (4, 0)
    """

    def __init__(self, default: Callable[Arguments, Answer]) -> None:
        functools.update_wrapper(self, default)
        self.name = default.__name__
        self._default: Any = jit(default)

    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
        return self.of(type(arguments[0]))(*arguments, **keywords)

    def version(self, callers: tuple[Any, ...] = ()) -> str:
        """The default's. A case counts toward the version of its class."""
        return self._default.version(callers)

    def case(self, kind: type) -> Callable[[Function], Function]:
        """Decorate the function to compile for a first argument of this class, or a subclass."""

        def register(function: Any) -> Any:
            compiled = function if isinstance(function, Versioned) else jit(function)
            CASES.setdefault(kind, {})[self] = compiled
            refresh()
            return compiled

        return register

    def of(self, kind: type) -> Any:
        """The case that runs for a class."""
        for base in kind.__mro__:
            if base in CASES and self in CASES[base]:
                return CASES[base][self]
        return self._default

    def has_case(self, first: Any) -> bool:
        """Whether `first` has a case of its own."""
        return self.of(type(first)) is not self._default


class _Compiled(Versioned):
    """A function, with its code for other compiled code to inline, and for Python to call."""

    def __init__(self, function: Any, allocates: bool) -> None:
        functools.update_wrapper(self, function)
        self._function, self._shipped = function, is_shipped(function)
        # `_nrt` is the only way to turn off reference counting, which costs more than a step.
        self._options = {"_nrt": allocates, "error_model": "numpy", "no_cfunc_wrapper": True}
        self._source, self._version = versions.source_of(function), ""
        self.forget()
        _ALL.add(self)

    def forget(self) -> None:
        self._dispatcher: Any = None
        self._entries: dict[Any, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if keywords or len(arguments) < self._function.__code__.co_argcount:
            (call := inspect.signature(self).bind(*arguments, **keywords)).apply_defaults()
            arguments = call.args
        if not self._shipped:
            refresh()
        return self.entry(arguments)(*arguments)

    def version(self, callers: tuple[Any, ...] = ()) -> str:
        if not (self._shipped and self._version):
            self._version = f"{self._source}{versions.version_of(self._function, callers)}"
        return self._version

    def of(self, kind: type) -> Self:
        """As a `rule` that has no cases."""
        return self

    def inlined(self) -> types.Callable:
        """The type through which compiled code calls it."""
        if self._dispatcher is None:
            compiler = numba.njit(forceinline=True, no_cpython_wrapper=True, **self._options)
            self._dispatcher = compiler(self._function)
        return numba.typeof(self._dispatcher)

    def entry(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        """The code for arguments like these."""
        if (code := self._entries.get(form := _form_of(arguments))) is None:
            signature = tuple(map(numba.typeof, arguments))
            try:
                code = self._entries[form] = load_or_compile(self, signature, self._options)
            except TypingError as error:
                if "setitem(readonly" in str(error):
                    error.add_note(_WRITES)
                raise
        return code


def _form_of(value: Any) -> Any:
    """All that a value's numba type depends on. That type is slow to find."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    if isinstance(value, tuple):
        return type(value), *map(_form_of, value)
    if isinstance(value, _SIMPLE):
        return type(value)
    if isinstance(value, TypedList):
        return numba.typeof(value)
    raise TypeError(f"Compiled code cannot take {value!r:.80}: use arrays, numbers and tuples.")


class _Direct:
    _first: Any
    _entry: Any

    def __init__(self, function: Any) -> None:
        self._function = function
        self.forget()
        _ALL.add(self)

    def call(self, *arguments: Any) -> Any:
        if BOUND and versions.any_rebound():
            refresh()
        if (first := arguments[0]) is not self._first:
            if self._entry is None:
                refresh()
            if self._entry is None or isinstance(first, tuple):
                self._entry, self._first = self._function.of(type(first)).entry(arguments), first
        return self._entry(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._function,)

    def forget(self) -> None:
        self._first, self._entry = _Direct, None  # No argument is that class.


class _FunctionType(types.Callable, types.Dummy):
    """What numba sees of a function or rule: the case for the class of the first argument."""

    def __init__(self, function: Any) -> None:
        self._function = function
        super().__init__(function.__qualname__)

    @property
    def key(self) -> Any:
        return self._function

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        # Otherwise a function would be compiled again for each constant that it is called with.
        arguments = tuple(map(types.unliteral, arguments))
        return self._case(arguments).get_call_type(context, arguments, keywords)

    def get_call_signatures(self) -> tuple[Any, bool]:
        return [], True

    def get_impl_key(self, signature: Any) -> Any:
        return self._case(signature.args).get_impl_key(signature)

    def _case(self, arguments: Any) -> types.Callable:
        kind = getattr(arguments[0], "instance_class", object) if arguments else object
        return self._function.of(kind).inlined()


register_model(_FunctionType)(models.OpaqueModel)
typeof_impl.register(Versioned, lambda function, _: _FunctionType(function))
_ALL: WeakSet[_Compiled | _Direct] = WeakSet()
