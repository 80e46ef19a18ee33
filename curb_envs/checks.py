"""Checks of users' input. Each error names the value and the remedy."""

import difflib
import importlib
import math
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

MAX_CELLS = 30_000_000
"""The most numbers that any one table may hold: 240 MB of doubles."""
WHOLE = frozenset([int, np.int64, np.int32])
"""The usual types of an action, which need only be compared with their bounds."""
_LIBRARIES = ("curb_", "gymnasium.", "pettingzoo.", "supersuit.", "stable_baselines3.", "torchrl.")


class NotApplicable(ValueError):
    """Parts that are each valid, but make no sense together."""


class UnknownArgument(TypeError, ValueError):
    """A keyword that nothing takes. Libraries that try keywords of their own expect a TypeError."""


def invalid(name: str, value: Any, remedy: str) -> ValueError:
    """The error for a bad argument."""
    return ValueError(f"{name}={value!r:.80} is not valid: {remedy}.")


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value


def number(
    name: str,
    value: Any,
    *,
    at_least: float = -math.inf,
    above: float = -math.inf,
    at_most: float = math.inf,
    below: float = math.inf,
) -> float:
    """Return `value` as a finite float within the given bounds."""
    value = _scalar(value)
    if isinstance(value, Real) and not isinstance(value, bool):
        real = float(value)
        if at_least <= real <= at_most and above < real < below:
            return real
    bounds = {"at least": at_least, "above": above, "at most": at_most, "below": below}
    wanted = " and ".join(f"{word} {b:g}" for word, b in bounds.items() if math.isfinite(b))
    raise invalid(name, value, f"use a finite number {wanted}".rstrip())


def integer(name: str, value: Any, *, at_least: int = 0, at_most: int | None = None) -> int:
    """Return `value` as an int within the given bounds. A whole float, such as 3e6, passes."""
    value = _scalar(value)
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if whole and not isinstance(value, bool):
        result = int(value)
        if result >= at_least and (at_most is None or result <= at_most):
            return result
    wanted = f"of at least {at_least}" if at_most is None else f"from {at_least} to {at_most:,}"
    raise invalid(name, value, f"use a whole number {wanted}")


def flag(name: str, value: Any) -> bool:
    """Return `value` if it is a boolean, so that the text "false" is not taken as true."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise invalid(name, value, "use true or false")


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    """Return `value` if it is one of `options`; otherwise suggest the nearest."""
    options = list(options)
    if isinstance(value, str) and value in options:
        return value
    nearest = difflib.get_close_matches(str(value).lower(), options, n=1, cutoff=0.4)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"Unknown {name} {value!r}.{hint} Choose from: {', '.join(options)}.")


def one_each(name: str, value: Any, count: int) -> list[Any]:
    """Spread one value over `count` firms, or check that there is one per firm."""
    value = _scalar(value)
    if isinstance(value, str) or not isinstance(value, Sequence | np.ndarray):
        return [value] * count
    if len(value) != count:
        raise ValueError(
            f"{name}={value!r:.80} has {len(value)} entries for {count} firms: "
            "give one value, or one per firm."
        )
    return list(value)


def numbers(name: str, value: Any, count: int, **bounds: float) -> np.ndarray:
    """Return one checked number per firm."""
    return np.array([number(name, each, **bounds) for each in one_each(name, value, count)])


def actions(what: str, where: str, value: Any, shape: Sequence[int]) -> tuple[int, ...]:
    """Return one action per firm, each counted from 0 on a grid of its size in `shape`."""
    return tuple(
        integer(f"firm {firm}'s {what} in {where}", action, at_most=shape[firm] - 1)
        for firm, action in enumerate(one_each(f"{what}s", value, len(shape)))
    )


def finite_array(name: str, value: Any, *, gaps: bool = False) -> np.ndarray:
    """Return a private copy of `value` as an array of finite floats, or with `gaps` of NaN."""
    if isinstance(value, np.ndarray):
        table_fits(name, value.size, "Pass a smaller table.")
    try:
        if np.iscomplexobj(value) or np.ma.is_masked(value):
            raise TypeError
        array = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError):
        raise invalid(name, value, "use a rectangular array of numbers") from None
    if (wrong := np.isinf(array) if gaps else ~np.isfinite(array)).any():
        where = np.argwhere(wrong)[0].tolist()
        raise ValueError(f"{name}{where or ''} is {array[tuple(where)]}: use finite numbers only.")
    return array


def warn(message: str) -> None:
    """Warn of a result that is right but surprising, at the line that called into this library."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def unused(name: str, value: Any, why: str) -> None:
    """Warn of an argument that the others leave without effect."""
    warn(f"{name}={value!r} has no effect: {why}")


def installed(package: str, extra: str = "deep", needed_by: str = "This") -> None:
    """Import a package of an extra, or say how to get it."""
    try:
        importlib.import_module(package)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{needed_by} needs {package}, which is in the `{extra}` extra: run pip install "
            f"'.[{extra}]' in the curb-marl checkout.",
            name=package,
        ) from error


def table_fits(what: str, cells: int, remedy: str) -> None:
    """Refuse a table beyond `MAX_CELLS`. Call this before allocating it."""
    if cells > MAX_CELLS:
        size = f"{cells:,}" if cells < 10**15 else f"about 10^{int(math.log10(cells))}"
        raise ValueError(f"{what} would hold {size} numbers; the limit is {MAX_CELLS:,}. {remedy}")


def joint_action(
    actions: Mapping[Any, Any], agents: Sequence[Any], spaces: Mapping[Any, Discrete]
) -> list[int]:
    """Return each live agent's action, counted from 0."""
    if not isinstance(actions, Mapping):
        raise invalid("actions", actions, f"pass a dict with the keys {agents}")
    for agent in agents:
        if agent not in actions:
            raise ValueError(f"No action for {agent!r}: pass one for each of {list(agents)}.")
    for agent in actions:
        if agent not in spaces:
            raise ValueError(f"Action for unknown agent {agent!r}: use {list(agents)}.")
    return [action_index(agent, actions[agent], spaces[agent]) for agent in agents]


def action_index(agent: Any, action: Any, space: Discrete) -> int:
    """Return one agent's action, counted from 0."""
    first, count = int(space.start), int(space.n)
    if type(action) in WHOLE and 0 <= (index := int(action) - first) < count:
        return index
    return integer(f"{agent}'s action", action, at_least=first, at_most=first + count - 1) - first


def reset_options(options: Any, known: Sequence[str]) -> Mapping[str, Any]:
    """Return a reset's options. Others than the `known` may be a wrapper's, unless misspelt."""
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise invalid("options", options, f"use a dict with any of {known}")
    for key in options.keys() - set(known):
        if difflib.get_close_matches(str(key).lower(), known, cutoff=0.8):
            choice("option", key, known)
        if key != "options":  # What PettingZoo's conformance tests send.
            unused(f"options[{key!r}]", options[key], f"a market reads only {', '.join(known)}.")
    return options


def in_play(agents: Sequence[Any], started: bool) -> None:
    """Refuse a step outside an episode."""
    if not started:
        raise RuntimeError("step() was called before reset(): call reset() first.")
    if not agents:
        raise RuntimeError("step() was called after the episode ended: call reset() first.")
