"""Copies of players and environments that share no memory, with each other or with the user's.

`copy.deepcopy` leaves out what a function has closed over, the globals that it names, its defaults,
and the attributes of a class. Those are variables that every copy's code reads. So each copy keeps
values of its own for them, which are put in place only while that copy plays.
"""

import copy
import dis
import inspect
import sys
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from enum import Enum
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

from gymnasium.utils import EzPickle
from pettingzoo import AECEnv, ParallelEnv

from curb_agents.learners.language.chat_model import ChatModel
from curb_agents.learners.language.transcript import Transcript
from curb_agents.learners.protocol import is_sb3
from curb_jit.versions import SHIPPED

_CONTAINERS = list | tuple | set | deque | dict
_UNSET = ...
"""The value of a global that a function has yet to assign."""


class Variables:
    """All that `deepcopy` would get wrong about some objects.

    Attributes:
        places: An object and an attribute's name, for each variable of the user's code, which
            knows them by `names`.
        awkward: What `copied` must be given: methods such as `history.append`, which `deepcopy`
            leaves bound to the original, and environments that it would build anew.
        models: Those of Stable-Baselines3, which cannot be copied, and which playing leaves alone.
    """

    def __init__(self, roots: Iterable[Any]) -> None:
        self.places: list[tuple[Any, str]] = []
        self.names: list[str] = []
        self.awkward: list[Any] = []
        self.models: list[Any] = []
        seen, waiting = {}, list(roots)
        while waiting:
            if id(part := waiting.pop()) not in seen:
                seen[id(part)] = part
                waiting += self._parts_of(part)

    def values(self) -> list[Any]:
        return [getattr(holder, name, _UNSET) for holder, name in self.places]

    @contextmanager
    def holding(self, values: list[Any]) -> Iterator[None]:
        """Put a copy's `values` in place. Afterwards they are updated, and the user's are back."""
        users = self.values()
        self._assign(values)
        try:
            yield
        finally:
            values[:] = self.values()
            self._assign(users)

    def _assign(self, values: list[Any]) -> None:
        for (holder, name), value in zip(self.places, values, strict=True):
            if value is not _UNSET:
                setattr(holder, name, value)
            elif hasattr(holder, name):
                delattr(holder, name)

    def _parts_of(self, part: Any) -> Iterable[Any]:
        if isinstance(part, FunctionType):
            return self._of_function(part)
        if isinstance(part, type):
            return self._of_class(part) if _is_users(part.__module__) else ()
        if isinstance(part, MethodType):
            return part.__self__, part.__func__
        if isinstance(part, partial):
            return part.func, part.args, part.keywords
        if isinstance(part, staticmethod | classmethod | property):
            return getattr(part, "__func__", None), getattr(part, "fget", None)
        if inspect.isbuiltin(part):
            if isinstance(part.__self__, ModuleType | type | None):
                return ()
            self.awkward.append(part)
            return (part.__self__,)
        if is_sb3(part) and hasattr(part, "predict"):
            self.models.append(part)
            return ()
        if isinstance(part, ChatModel | Transcript):  # Copies share these, and what they hold.
            return ()
        if isinstance(part, EzPickle):
            self.awkward.insert(0, part)
        module, held = type(part).__module__, list(getattr(part, "__dict__", {}).values())
        if isinstance(part, _CONTAINERS):
            return type(part), *held, *(part.values() if isinstance(part, dict) else part)
        if _is_users(module):
            slots = inspect.getmembers(type(part), inspect.ismemberdescriptor)
            return type(part), *held, *(getattr(part, name, None) for name, _ in slots)
        if isinstance(part, ParallelEnv | AECEnv | SimpleNamespace) or "curb_agents" in module:
            return held
        return filter(inspect.isfunction, held if callable(part) else ())  # Such as `np.vectorize`.

    def _of_function(self, function: FunctionType) -> Iterable[Any]:
        cells = [cell for cell in function.__closure__ or () if _is_filled(cell)]
        if not _is_users(function.__globals__.get("__name__")):
            # A library's decorator or wrapper may hold a function of the user's.
            return [cell.cell_contents for cell in cells if inspect.isfunction(cell.cell_contents)]
        code = [
            each for block in _blocks(function.__code__) for each in dis.get_instructions(block)
        ]
        free = dict(
            zip(map(id, function.__closure__ or ()), function.__code__.co_freevars, strict=True)
        )
        places: list[tuple[Any, ...]] = [(cell, "cell_contents", free[id(cell)]) for cell in cells]
        places += [(function, name) for name in ("__defaults__", "__kwdefaults__", "__dict__")]
        module = _Names()
        module.__dict__ = function.__globals__
        for each in code:
            known = each.opname == "LOAD_GLOBAL" and each.argval in function.__globals__
            places += [(module, each.argval)] if known or each.opname == "STORE_GLOBAL" else []
        names = {each.argval for each in code if each.opcode in dis.hasname}
        imported = [sys.modules.get(each.argval) for each in code if each.opname == "IMPORT_NAME"]
        for value in [*imported, *(getattr(place[0], place[1], None) for place in places)]:
            if isinstance(value, ModuleType) and _is_users(value.__name__):
                places += [(value, name) for name in sorted(names & vars(value).keys())]
        return [self._noted(*place) for place in places]

    def _of_class(self, kind: type) -> Iterable[Any]:
        yield from kind.__bases__
        for name, value in list(vars(kind).items()):
            # Such names belong to Python's own machinery, as do the members of an enum.
            reserved = name[0] == name[-1] == "_" or name == "_abc_impl" or issubclass(kind, Enum)
            yield value if reserved or hasattr(value, "__get__") else self._noted(kind, name)

    def _noted(self, holder: Any, attribute: str, name: str = "") -> Any:
        value = getattr(holder, attribute, _UNSET)
        if isinstance(value, ModuleType | type) or value is sys.stdout or value is sys.stderr:
            return value if isinstance(value, type) else None
        self.places.append((holder, attribute))
        self.names.append(name or attribute)
        return value


class _Names:
    """A function's globals, as attributes."""


def copied(parts: Any, awkward: list[Any], memo: dict[int, Any]) -> tuple[Any, list[Any]]:
    """A deep copy of `parts`, and what is `awkward` in it."""
    rebuilt = [each for each in awkward if isinstance(each, EzPickle)]
    memo |= {id(each): object.__new__(type(each)) for each in rebuilt}
    for method in awkward[len(rebuilt) :]:
        memo[id(method)] = getattr(copy.deepcopy(method.__self__, memo), method.__name__)
    for each in rebuilt:
        vars(memo[id(each)]).update(copy.deepcopy(vars(each), memo))
    return copy.deepcopy(parts, memo), [memo[id(each)] for each in awkward]


def refusal_to_copy(named: Mapping[str, Any], memo: dict[int, Any], error: Exception) -> ValueError:
    """The error that says which of the `named` parts stood in the way."""

    def resists(part: Any) -> bool:
        with suppress(Exception):
            copy.deepcopy(part, dict(memo))
            return False
        return True

    name = next((name for name, part in named.items() if resists(part)), "state of play")
    return ValueError(
        f"The {name} cannot be copied ({error}), and a simulation plays on copies. Keep a memory "
        "in plain attributes, such as lists and detached tensors. What holds no memory of play, "
        "such as a connection, can go in a class whose __deepcopy__ returns self."
    )


def _is_users(module: str | None) -> bool:
    """Whether a module is neither ours, Python's nor an installed library's."""
    package = (module or "").partition(".")[0]
    folder = str(getattr(sys.modules.get(package), "__file__", ""))
    known = package in SHIPPED or package in sys.stdlib_module_names
    installed = "site-packages" in folder or "dist-packages" in folder
    return package == "__main__" or not (known or installed)


def _blocks(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _blocks(constant)


def _is_filled(cell: Any) -> bool:
    with suppress(ValueError):
        return cell.cell_contents is not cell
    return False
