"""Compiling functions, and rules that have a case for each class of state.

Under `NUMBA_DISABLE_JIT=1` nothing is compiled, and the interpreter gives the same results.
"""

import functools
import inspect
from collections.abc import Callable
from operator import is_
from typing import Any, Generic, ParamSpec, Self, TypeVar, cast
from weakref import WeakSet

import numba
from numba import types
from numba.extending import models, register_model, typeof_impl

from curb_jit import versions
from curb_jit.addresses import ByAddress, ByAddressType, form_of
from curb_jit.arrays import INTERPRETED
from curb_jit.cache import IN_USE, is_stale, load_or_compile
from curb_jit.versions import BOUND, CASES, Versioned, is_shipped

Function = TypeVar("Function", bound=Callable[..., Any])
Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def jit(function: Function, allocates: bool = False) -> Function:
    """Compile a function, to be called from Python or inlined by compiled code.

    Unless it `allocates` arrays or reads a typed list, references are not counted.
    """
    return function if INTERPRETED else cast(Function, _Compiled(function, allocates))


def direct(function: Function, fixed: int = 0) -> Function:
    """Call a compiled function or rule whose argument types never vary, without inspecting them.

    The first `fixed` arguments are not even unpacked again, for as long as they are the same
    objects as in the call before. So keep such a function beside their owner, one for each owner.
    """
    if INTERPRETED and hasattr(function, "takes_tuples"):
        return cast(Function, lambda *given: function(given[:fixed], given[fixed:]))
    return function if INTERPRETED else cast(Function, _Direct(function, fixed))


def takes_tuples(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel for `direct` that takes its `fixed` arguments and the rest as two tuples.

    Any other is called from such a function, and so compiled twice: a tenth of a first run.
    """
    compiled: Any = function if INTERPRETED else _Compiled(function, allocates=False)
    compiled.takes_tuples = function
    return compiled


def in_python(function: Function) -> Function:
    """A compiled function as it was written, to be run by the interpreter."""
    return cast(Function, inspect.unwrap(function))


def refresh() -> None:
    """Drop the compiled code in memory, if a rule or a value that it reads has changed since."""
    BOUND.clear()  # Taking the versions fills it again.
    if is_stale():
        IN_USE.clear()
        for function in list(_ALL):
            function.dispatcher, function.entries = None, {}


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
        self.dispatcher: Any = None
        self.entries: dict[Any, Callable[..., Any]] = {}
        _ALL.add(self)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if keywords:
            arguments = inspect.signature(self).bind(*arguments, **keywords).args
        if not self._shipped:
            refresh()
        return self.entry((), arguments)(0, arguments)

    def version(self, callers: tuple[Any, ...] = ()) -> str:
        if not (self._shipped and self._version):
            self._version = f"{self._source}{versions.version_of(self._function, callers)}"
        return self._version

    def of(self, kind: type) -> Self:
        """As a `rule` that has no cases."""
        return self

    def inlined(self) -> types.Callable:
        """The type through which compiled code calls it."""
        if self.dispatcher is None:
            compiler = numba.njit(forceinline=True, no_cpython_wrapper=True, **self._options)
            self.dispatcher = compiler(self._function)
        return numba.typeof(self.dispatcher)

    def entry(self, fixed: tuple[Any, ...], rest: tuple[Any, ...]) -> Callable[..., Any]:
        """Code for arguments like these. It takes the address of the `fixed`, and the `rest`."""
        form = form_of(fixed), form_of(rest)
        if (code := self.entries.get(form)) is None:
            signature = ByAddressType([*map(numba.typeof, fixed)]), numba.typeof(rest)
            code = self.entries[form] = load_or_compile(self, signature, self._options)
        return code


class _Direct:
    def __init__(self, function: Any, count: int) -> None:
        self._function, self._count = function, count
        self._fixed = self._compiled = self._entries = self._entry = cast(Any, None)

    def __call__(self, *arguments: Any) -> Any:
        if BOUND and versions.any_rebound():
            refresh()
        fixed = self._fixed
        current = fixed is not None and self._entries is self._compiled.entries
        if not (current and all(map(is_, fixed.values, arguments))):
            fixed = self._fix(arguments, current)
        return self._entry(fixed.address, arguments[self._count :])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._function, self._count)

    def _fix(self, arguments: tuple[Any, ...], current: bool) -> ByAddress:
        if current and all(map(_same, self._fixed.values, arguments)):
            return self._fixed
        refresh()
        fixed, compiled = ByAddress(arguments[: self._count]), self._function.of(type(arguments[0]))
        self._entry = compiled.entry(fixed.values, arguments[self._count :])
        self._fixed, self._compiled, self._entries = fixed, compiled, compiled.entries
        return fixed


def _same(a: Any, b: Any) -> bool:
    """Whether these are one object, or tuples that were made anew of the same objects."""
    alike = isinstance(a, tuple) and type(a) is type(b) and len(a) == len(b)
    return a is b or (alike and all(map(_same, a, b)))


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
_ALL: WeakSet[_Compiled] = WeakSet()
