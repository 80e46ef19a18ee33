"""A market's tables and benchmarks, and the checks that let compiled code trust them."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from curb_envs.support import checks


class Benchmark(NamedTuple):
    """A reference outcome: each firm's price or quantity and profit, and consumer surplus."""

    actions: np.ndarray
    profits: np.ndarray
    surplus: float = math.nan


class Outcomes(NamedTuple):
    """What can happen in a period, in arrays indexed `[regime, shock, a_0, ..., a_n-1]`.

    A *regime* is whatever the market itself carries from one period to the next, such as the
    seller that a platform showed; play starts in regime 0. A *shock* is drawn uniformly each
    period. Most markets have one of each. All but `profits` may be given in any shape that NumPy
    broadcasts to this one.

    Attributes:
        profits: Each firm's profit, in a last axis of its own.
        surplus: Consumer surplus, or NaN throughout if it is not known.
        next_regime: The regime of the next period, if there are several.
        signal: What firms see of the period, counted from 0, if not the joint action.
    """

    profits: np.ndarray
    surplus: np.ndarray
    next_regime: np.ndarray | None = None
    signal: np.ndarray | None = None


def checked_grids(given: Any) -> tuple[np.ndarray, ...]:
    """Private copies of each firm's prices or quantities."""
    rows = given if isinstance(given, list | tuple) or np.ndim(given) > 0 else ()
    grids = tuple(checks.finite_array(f"grids[{firm}]", row) for firm, row in enumerate(rows))
    if not grids or any(grid.ndim != 1 or grid.size == 0 for grid in grids):
        raise ValueError(f"grids={given!r:.80} is not valid: give a list of values for each firm.")
    return grids


def checked_benchmark(name: str, given: Any, n_firms: int) -> Benchmark:
    """A private copy with one entry per firm. Actions and surplus may be NaN, for not known."""
    benchmark = _as(Benchmark, name, given)
    return Benchmark(
        _spread(f"{name}.actions", benchmark.actions, (n_firms,), gaps=True),
        _spread(f"{name}.profits", benchmark.profits, (n_firms,)),
        float(_spread(f"{name}.surplus", benchmark.surplus, (), gaps=True)),
    )


def checked_outcomes(given: Any, shape: tuple[int, ...]) -> Outcomes:
    """A private copy in full shapes, every index of which lies inside its table."""
    outcomes = _as(Outcomes, "outcomes", given)
    profits = checks.finite_array("outcomes.profits", outcomes.profits)
    if profits.shape[2:] != (*shape, len(shape)) or profits.size == 0:
        raise ValueError(
            f"outcomes.profits has shape {profits.shape}: for these grids, give it the shape "
            f"(regimes, shocks, {', '.join(map(str, shape))}, {len(shape)})."
        )
    size = profits.shape[:-1]
    surplus = _spread("outcomes.surplus", outcomes.surplus, size, gaps=True)
    if 0 < np.isnan(surplus).sum() < surplus.size:
        surplus[:] = np.nan
        warnings.warn(
            "outcomes.surplus is NaN in places, so none of it is used: fill them in.", stacklevel=4
        )
    if len(profits) > 1 and outcomes.next_regime is None:
        warnings.warn(
            f"outcomes.profits has {len(profits)} regimes, but play never leaves the first: give "
            "next_regime, or put what is drawn at random on the second axis.",
            stacklevel=4,
        )
    return Outcomes(
        profits,
        surplus,
        _indices("outcomes.next_regime", outcomes.next_regime, size, len(profits)),
        _indices("outcomes.signal", outcomes.signal, size, checks.MAX_CELLS // 2),
    )


def _as(kind: Any, name: str, given: Any) -> Any:
    if isinstance(given, tuple | list) and 2 <= len(given) <= len(kind._fields):
        return kind(*given)
    raise ValueError(f"{name}={given!r:.80} is not valid: use curb_envs.{kind.__name__}(...).")


def _spread(name: str, given: Any, shape: tuple[int, ...], gaps: bool = False) -> np.ndarray:
    array = checks.finite_array(name, given, gaps=gaps)
    try:
        return array if array.shape == shape else np.broadcast_to(array, shape).copy()
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}: give it shape {shape}.") from None


def _indices(name: str, given: Any, shape: tuple[int, ...], count: int) -> np.ndarray | None:
    if given is None:
        return None
    array = _spread(name, given, shape)
    wrong = (array < 0) | (array >= count) | (array != array.round())
    if wrong.any():
        where = [int(k) for k in np.unravel_index(wrong.argmax(), shape)]
        raise ValueError(
            f"{name}{where} is {array[tuple(where)]:g}: use whole numbers from 0 to {count - 1:,}."
        )
    return array.astype(np.int64)
