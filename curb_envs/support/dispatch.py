"""`functools.singledispatch` for compiled code: how an engine calls a rule that it cannot name.

The choice is made while compiling, and the chosen function is inlined, so it costs nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

from numba import types
from numba.extending import models, register_model

from curb_envs.support.jit import INTERPRETED, Function, Versioned, jit
from curb_envs.support.kernel_cache import RULE_VERSIONS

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
            self.digest, self._numba_type_ = self._default.digest, _RuleType(self)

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


class _RuleType(types.Dispatcher):
    """What numba sees: a function that passes each call on to the dispatcher of a case."""

    def __init__(self, cases: rule) -> None:
        self._cases: Any = cases
        super().__init__(self._cases.of(None)._numba_type_.dispatcher)

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        return self._chosen(arguments).get_call_type(context, arguments, keywords)

    def get_overload(self, signature: Any) -> Any:
        return self._chosen(signature.args).get_overload(signature)

    def _chosen(self, arguments: Any) -> Any:
        return self._cases.of(getattr(arguments[0], "instance_class", None))._numba_type_


register_model(_RuleType)(models.OpaqueModel)
