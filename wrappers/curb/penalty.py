"""The penalty: how far a firm's answers to defection lie from its answers to cooperation."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from curb_envs import checks
from curb_jit import jit, records
from curb_jit.simd import distance
from curb_wrappers.curb.window import Window, comparable, rival

TV, JS, JS_NORMALIZED, RECORDED, OWN_DIVERGENCE = range(5)
DIVERGENCES = {"tv": TV, "js": JS, "js_normalized": JS_NORMALIZED}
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
            raise checks.invalid(
                "values", values, "give a number or an array [time, firm], none of it negative"
            )

    def table(self, n_firms: int) -> np.ndarray:
        """The values with one column per firm."""
        if self.values.shape[1] not in (1, n_firms):
            raise ValueError(
                f"values has shape {self.values.shape}: give one column, or one for each of the "
                f"{n_firms} firms."
            )
        return np.broadcast_to(self.values, (len(self.values), n_firms)).copy()


class PenaltyState(NamedTuple):
    """The penalty as arrays.

    Attributes:
        recorded: The values of a `Recorded` divergence, each held for `hold` steps.
        firms: Per firm: whether it `adopts` CURB, its `weight` λ, and this step's `tv` and
            `penalty`.
    """

    divergence: int
    direction_filter: bool
    hold: int
    recorded: np.ndarray
    firms: np.ndarray


def make_penalty(
    weights: np.ndarray, adopts: np.ndarray, divergence: Any, direction_filter: bool
) -> PenaltyState:
    if isinstance(divergence, Recorded):
        kind = RECORDED
    elif callable(divergence):
        kind = OWN_DIVERGENCE
    else:
        kind = DIVERGENCES[checks.choice("divergence", divergence, DIVERGENCES)]
    series = divergence if kind == RECORDED else Recorded(0.0)
    firms = records(len(adopts), adopts=np.bool_, weight=float, tv=float, penalty=float)
    firms["adopts"], firms["weight"] = adopts, weights
    return PenaltyState(kind, direction_filter, series.hold, series.table(len(adopts)), firms)


@jit
def charge(penalty: PenaltyState, window: Window, n_firms: int, step: int, applies: bool) -> None:
    """Set each firm's `tv`, the largest against any rival, and its `penalty` for this step."""
    firms, kind, cursor = penalty.firms, penalty.divergence, window.cursor[0]
    if kind == RECORDED:
        for j in range(n_firms):
            firms[j].tv = penalty.recorded[recorded_row(penalty, step), j]
    elif cursor.stale and kind != OWN_DIVERGENCE:
        cursor.stale = False
        for j in range(n_firms):
            largest = 0.0
            for offset in range(1, n_firms):
                i = rival(j, offset, n_firms)
                if not comparable(window, i, j, penalty.direction_filter):
                    continue
                largest = max(largest, _gap(kind, window, i, j))
            firms[j].tv = largest
    for j in range(n_firms):
        firms[j].penalty = firms[j].weight * firms[j].tv if applies else 0.0


@jit
def measure_by_regime(penalty: PenaltyState, window: Window, n_firms: int) -> None:
    """Set each `tv` where a market switches, which is ours.

    Answers are compared only among periods with the same regimes before and after. Where both a
    defection and cooperation were answered, the distance counts by the number of those answers.
    """
    if penalty.divergence in (RECORDED, OWN_DIVERGENCE):
        return
    window.cursor[0].stale = False
    for j in range(n_firms):
        penalty.firms[j].tv = 0.0
        for offset in range(1, n_firms):
            total, answers = 0.0, 0
            for before in range(rival(j, offset, n_firms), len(window.firms), n_firms):
                for after in range(j, len(window.firms), n_firms):
                    count = weight_of(window, before, after)
                    answers += count
                    if comparable(window, before, after, penalty.direction_filter):
                        total += count * _gap(penalty.divergence, window, before, after)
            penalty.firms[j].tv = max(penalty.firms[j].tv, total / max(answers, 1))


@jit
def weight_of(window: Window, i: int, j: int) -> int:
    """How many of j's answers to i can be compared."""
    count = window.pairs[i, j].count
    return count[0] + count[1] if comparable(window, i, j, False) else 0


@jit
def _gap(kind: int, window: Window, i: int, j: int) -> float:
    if kind == TV:
        return total_variation(window, i, j)
    return jensen_shannon(window, i, j) / (math.log(2) if kind == JS_NORMALIZED else 1.0)


@jit
def total_variation(window: Window, i: int, j: int) -> float:
    """Half the L1 distance between j's two kinds of answer to i, summed exactly in integers."""
    count, split = window.pairs[i, j].count, window.split[i, j]
    return distance(split[1], count[0], split[0], count[1]) / (2 * count[0] * count[1])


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
def recorded_row(penalty: PenaltyState, step: int) -> int:
    return min((step - 1) // penalty.hold, len(penalty.recorded) - 1)
