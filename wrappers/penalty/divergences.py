"""How far a firm's answers to defection lie from its answers to cooperation."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from curb_envs.support import checks
from curb_envs.support.jit import jit
from curb_envs.support.lanes import LANES, distance, short_distance
from curb_wrappers.penalty.window import Window

TV, JS, JS_NORMALIZED, RECORDED, OWN_DIVERGENCE = range(5)
DIVERGENCES = {"tv": TV, "js": JS, "js_normalized": JS_NORMALIZED}
LONGEST_SMALL = 2**16 - 1
"""Up to this window, the sum in TV fits in 31 bits: it is at most W² / 2."""

Divergence = Callable[[np.ndarray, np.ndarray], float]
"""Your own: from a firm's distributions over its actions after defection and after cooperation."""


class Recorded:
    """A divergence that ignores play: a control for whether the measurement matters.

    Args:
        values: A constant, or an array `[time, firm]`. The last row stays in force.
        hold: How many steps each row lasts.
    """

    def __init__(self, values: ArrayLike, hold: int = 1) -> None:
        self.values = np.atleast_2d(checks.finite_array("values", values))
        self.hold = checks.integer("hold", hold, at_least=1)
        if self.values.ndim != 2 or self.values.size == 0 or self.values.min() < 0:
            raise ValueError(
                f"values={values!r:.80} is not valid: give a number or an array [time, firm], "
                "none of it negative."
            )

    def table(self, n_firms: int) -> np.ndarray:
        """The values with one column per firm."""
        if self.values.shape[1] not in (1, n_firms):
            raise ValueError(
                f"values has shape {self.values.shape}: give one column, or one for each of the "
                f"{n_firms} firms."
            )
        return np.broadcast_to(self.values, (len(self.values), n_firms)).copy()


@jit
def total_variation(window: Window, i: int, j: int) -> float:
    """Half the L1 distance, over a common denominator so that the sum is exact."""
    count, split = window.pairs[i, j].count, window.split[i, j]
    if window.split.shape[3] == LANES and len(window.ranks) <= LONGEST_SMALL:
        total = short_distance(split[1], count[0], split[0], count[1])
    else:
        total = distance(split[1], count[0], split[0], count[1])
    return total / (2 * count[0] * count[1])


@jit
def jensen_shannon(window: Window, i: int, j: int) -> float:
    """In nats, so at most ln 2."""
    pair = window.pairs[i, j]
    total = 0.0
    for rank in range(window.split.shape[3]):
        p = window.split[i, j, 0, rank] / pair.count[0]
        q = window.split[i, j, 1, rank] / pair.count[1]
        if p > 0:
            total += p * math.log(2 * p / (p + q))
        if q > 0:
            total += q * math.log(2 * q / (p + q))
    return max(total / 2, 0.0)


@jit
def diverge(window: Window, i: int, j: int, kind: int) -> float:
    """A built-in divergence of j's answers to i. Both sides must have answers."""
    if kind == TV:
        return total_variation(window, i, j)
    return jensen_shannon(window, i, j) / (math.log(2) if kind == JS_NORMALIZED else 1.0)
