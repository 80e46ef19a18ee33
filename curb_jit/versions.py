"""What compiled code was made from, so that it is made anew when any of that changes.

numba copies into a kernel the functions that it calls, and the values that they read from globals,
modules and closures. A *version* is a hash of all those.
"""

import dis
import functools
import hashlib
import inspect
import operator
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numba.extending import is_jitted

SHIPPED = ("curb_jit", "curb_envs", "curb_wrappers", "curb_agents", "curb_benchmarks")
_TOOLS = sys.stdlib_module_names | {"numpy", "numba"}
_THIS_PROCESS = uuid.uuid4().hex
_HELPERS: WeakKeyDictionary[Any, str] = WeakKeyDictionary()
CASES: dict[type, dict[Any, Any]] = {}
"""Each named tuple's cases by rule, which a kernel that takes or makes the tuple may inline."""
BOUND: dict[tuple[int, str], Callable[[], bool]] = {}
"""For each name and array that a user's function was found to read, whether it has changed."""


class StaleHelper(ValueError):
    """numba holds code of a user's helper that is out of date, and that cannot be replaced."""


class Versioned:
    """A compiled function or rule."""

    def version(self, callers: tuple[Any, ...] = ()) -> str:
        raise NotImplementedError

    def __reduce__(self) -> str:
        return self.__qualname__  # type: ignore[attr-defined]


def is_shipped(function: Any) -> bool:
    """Whether a function or method is this library's, and not a user's."""
    return _in_library(getattr(function, "__globals__", {}))


def source_of(thing: Any) -> str:
    """A hash of the file that defines `thing`. Code typed at a prompt is like no other."""
    path = Path(inspect.getfile(thing))
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else uuid.uuid4().hex


def version_of(function: Any, callers: tuple[Any, ...] = ()) -> str:
    """A hash of a Python function's code, and of all that it reads."""
    text, names, attributes = _read_code(function.__code__)
    values = _look_up(function.__globals__, names)
    for cell in function.__closure__ or ():
        values.append(cell.cell_contents)
        if not is_shipped(function):
            _watch(cell, "", functools.partial(getattr, cell, "cell_contents"), operator.is_not)
    values += [function.__defaults__, *(function.__kwdefaults__ or {}).values()]
    described = _describe(tuple(values), attributes, (*callers, function))
    return hashlib.sha256(f"{text}{described}".encode()).hexdigest()


def cases_of(kind: type, callers: tuple[Any, ...] = ()) -> list[list[tuple[str, str]]]:
    """The versions of a class's cases, and of those that it inherits."""
    return [
        sorted((rule.name, case.version((*callers, kind))) for rule, case in CASES[base].items())
        for base in kind.__mro__
        if base in CASES
    ]


def any_rebound() -> bool:
    """Whether anything in `BOUND` has changed since. It is quick enough for every step."""
    return any(changed() for changed in list(BOUND.values()))


def _watch(owner: Any, name: str, read: Callable[[], Any], differs: Callable[..., bool]) -> None:
    then = read()
    BOUND[id(owner), name] = lambda: differs(read(), then)


def _look_up(namespace: dict[str, Any], names: list[str]) -> list[Any]:
    for name in () if _in_library(namespace) else namespace.keys() & names:
        _watch(namespace, name, functools.partial(namespace.get, name), operator.is_not)
    return [namespace.get(name) for name in names]


def _in_library(namespace: dict[str, Any]) -> bool:
    return namespace.get("__name__", "").partition(".")[0] in SHIPPED


@functools.cache
def _read_code(code: CodeType) -> tuple[str, list[str], list[str]]:
    """Code as text, the globals that it reads, and all its names. Inner functions count."""
    inner = [_read_code(each) for each in code.co_consts if isinstance(each, CodeType)]
    constants = [each for each in code.co_consts if not isinstance(each, CodeType)]
    read = [each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL"]
    return (
        repr((code.co_code, code.co_names, constants, [text for text, _, _ in inner])),
        sorted(set(read).union(*(names for _, names, _ in inner))),
        sorted(set(code.co_names).union(*(names for _, _, names in inner))),
    )


def _describe(value: Any, attributes: list[str], callers: tuple[Any, ...]) -> str:
    """A value as text that changes when it does. Of a module, only these `attributes` count."""
    if isinstance(value, Versioned):
        return value.version(callers)
    if isinstance(value, tuple):
        parts = [_describe(part, attributes, callers) for part in value]
        return f"{getattr(value, '_fields', '')}{parts}"
    if isinstance(value, np.ndarray | np.generic):
        if not is_shipped(callers[-1]):
            _watch(value, "", value.tobytes, operator.ne)
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if not (callable(value) or isinstance(value, ModuleType)):
        return repr(value)
    function = inspect.unwrap(value) if callable(value) else value
    home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
    if (home or "numpy").partition(".")[0] in _TOOLS or any(function is e for e in callers):
        return f"{home}.{getattr(value, '__name__', _THIS_PROCESS)}"
    if isinstance(value, ModuleType):
        return _describe(tuple(_look_up(vars(value), attributes)), attributes, (*callers, value))
    if isinstance(value, type):
        members = ("__qualname__", "_fields", "_field_defaults", "__members__")
        return f"{[getattr(value, name, None) for name in members]}{cases_of(value, callers)}"
    if is_shipped(function):
        return f"{function.__name__}{source_of(function)}"
    if isinstance(function, FunctionType):
        return _helper_version(value, version_of(function, callers))
    return _THIS_PROCESS


def _helper_version(helper: Any, version: str) -> str:
    """The version of a user's function that numba compiles apart, and keeps its own code of."""
    before = _HELPERS.get(helper)
    if before not in (None, version) and not is_jitted(helper):
        raise StaleHelper(
            f"A value that {helper.__name__} reads has changed, but numba would keep the old one: "
            "define that function again, or compile it with numba.njit."
        )
    _HELPERS[helper] = version
    if is_jitted(helper):
        if before != version:
            helper.recompile()
        return version
    return version + _THIS_PROCESS  # An overload's real code is out of sight.


def has_cases(kind: type) -> bool:
    """Whether a class has, or inherits, a case of any rule."""
    return not CASES.keys().isdisjoint(kind.__mro__)
