"""`functools.singledispatch` for compiled code: how an engine calls a rule that it cannot name.

The choice is made while compiling, and the chosen function is inlined, so it costs nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

from curb_envs.support.jit import INTERPRETED, Function, jit, refresh
from curb_envs.support.pieces import Piece, PieceType
from curb_envs.support.versions import CASES, Versioned

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


class rule(Versioned, Generic[Arguments, Answer]):
    """A compiled function with a case for each class of named tuple in its first argument.

    The decorated function is the case for all others.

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
        if not INTERPRETED:
            self._numba_type_ = PieceType(self.name, self._piece_for)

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

    def _piece_for(self, kinds: Any) -> Piece:
        return self.of(getattr(kinds[0], "instance_class", object)).piece
