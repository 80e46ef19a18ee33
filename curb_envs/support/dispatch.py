"""`functools.singledispatch` for compiled code: how an engine calls a rule that it cannot name.

The choice is made while compiling, and the chosen function is inlined, so it costs nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar, cast

from curb_envs.support.jit import INTERPRETED, Function, Versioned, jit
from curb_envs.support.kernel_cache import RULE_VERSIONS
from curb_envs.support.pieces import Piece, PieceType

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
        self._cases: dict[Any, Any] = {}
        if not INTERPRETED:
            self.digest = cast(Versioned, self._default).digest
            self._numba_type_ = PieceType(self.name, self._piece_for)

    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
        return self.of(type(arguments[0]))(*arguments, **keywords)

    def case(self, kind: type) -> Callable[[Function], Function]:
        """Decorate the function to compile for a first argument of exactly this class."""

        def register(function: Any) -> Any:
            compiled = function if isinstance(function, Versioned) else jit(function)
            self._cases[kind] = compiled
            if not INTERPRETED:
                RULE_VERSIONS.setdefault(kind, set()).add(f"{self.name} {compiled.digest}")
            return compiled

        return register

    def of(self, kind: Any) -> Callable[Arguments, Answer]:
        """The case that runs for a class."""
        return self._cases.get(kind, self._default)

    def has_case(self, first: Any) -> bool:
        """Whether `first` has a case of its own."""
        return type(first) in self._cases

    def _piece_for(self, kinds: Any) -> Piece:
        return self._cases.get(getattr(kinds[0], "instance_class", None), self._default).piece
