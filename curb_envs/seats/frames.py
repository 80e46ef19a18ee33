"""Showing states that nobody was in, through wrappers that map observations or stack them."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Discrete


class FrameStack(NamedTuple):
    """A wrapper that shows the last `size` observations as one.

    Attributes:
        join: Makes that one from a list of them, oldest first.
        base: Where it is a number with a digit for each, how many values a digit has.
    """

    size: int
    join: Callable[[list[Any]], Any] = np.concatenate
    base: int = 0

    def newest(self, stacked: Any) -> Any:
        """The part that depends on no earlier period, also once it is flattened or rescaled."""
        if self.base:
            return stacked % self.base
        return np.ravel(stacked)[np.size(stacked) - np.size(stacked) // self.size :]


Change = Callable[[Any], Any] | FrameStack
"""What a wrapper does to observations."""


def shown(changes: Sequence[Change], *observations: Any) -> list[Any]:
    """Successive observations after `changes`, innermost first.

    A frame stack is filled as if the first of them had stood for as long as the stack remembers.
    """
    seen = list(observations)
    for change in changes:
        if isinstance(change, FrameStack):
            frames = seen[:1] * (change.size - 1) + seen
            seen = [change.join(frames[first : first + change.size]) for first in range(len(seen))]
        else:
            seen = [change(copy.copy(each)) for each in seen]
    return seen


def explain(changes: Sequence[Change], bare: Any, real: Any) -> bool:
    """Whether `changes` account for the `real` observation that wrappers made of a `bare` one."""
    (expected,) = shown(changes, bare)
    if np.shape(expected) != np.shape(real):
        return False
    for change in reversed(changes):
        if isinstance(change, FrameStack):
            expected, real = change.newest(expected), change.newest(real)
    return alike(expected, real)


def alike(one: Any, other: Any) -> bool:
    """Whether two values agree, but for single-precision rounding."""
    if np.shape(one) != np.shape(other):
        return False
    if np.asarray(one).dtype.kind != "f":
        return np.array_equal(one, other)
    return np.allclose(one, other, rtol=1e-5, atol=1e-6)


def supersuit_stack(modifier: Any) -> FrameStack | None:
    """The frame stack that a modifier in one of SuperSuit's wrappers is, if it is one."""
    if type(modifier).__name__ != "FrameStackModifier":  # The class is local to a function.
        return None
    frame, stack = modifier.old_obs_space, modifier.observation_space
    if not isinstance(frame, Discrete):
        return FrameStack(math.prod(stack.shape) // math.prod(frame.shape))
    base = int(frame.n)
    size = round(math.log(stack.n, base)) if base > 1 else 1
    return FrameStack(size, partial(reduce, lambda number, digit: number * base + digit), base)
