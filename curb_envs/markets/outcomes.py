"""A market's tables and benchmarks: reading a user's, and checking them for compiled code."""

import math
from typing import Any, NamedTuple

import numpy as np

from curb_envs import checks

HIDDEN = -1
"""In place of a regime that firms cannot tell from what they see."""
MAX_FIRMS = 20
MOST_NUMBERED = 2**62
"""There are fewer states than this, and fewer outcomes, so that each has a 64-bit number."""


class Benchmark(NamedTuple):
    """A reference outcome: each firm's price or quantity and profit, and consumer surplus."""

    actions: np.ndarray
    profits: np.ndarray
    surplus: float = math.nan


class Outcomes(NamedTuple):
    """What can happen in a period, in arrays indexed `[regime, shock, a_0, ..., a_n-1]`.

    A *regime* is whatever the market itself carries from one period to the next, such as the
    seller that a platform showed; play starts in regime 0. A *shock* is drawn each
    period. Most markets have one of each. All but `profits` may be given in any shape that NumPy
    broadcasts to this one.

    Attributes:
        profits: Each firm's profit, in a last axis of its own.
        surplus: Consumer surplus, or NaN throughout if it is not known.
        next_regime: The regime of the next period, if there are several.
        signal: What firms see of the period, counted from 0, if not the joint action.
        shock_chances: One for each shock, if they are not equally likely.
    """

    profits: np.ndarray
    surplus: np.ndarray
    next_regime: np.ndarray | None = None
    signal: np.ndarray | None = None
    shock_chances: np.ndarray | None = None

    def mean_over_shocks(self, table: np.ndarray) -> np.ndarray:
        """One of these tables without its axis of shocks."""
        return np.average(table, axis=1, weights=self.shock_chances)

    @property
    def signals(self) -> np.ndarray:
        """Every outcome's signal, also where that is the joint action."""
        size = self.surplus.shape
        joint = np.arange(math.prod(size[2:])).reshape(size[2:])
        return np.broadcast_to(joint if self.signal is None else self.signal, size)

    @property
    def next_regimes(self) -> np.ndarray:
        """Every outcome's next regime, also where there is only one."""
        following = 0 if self.next_regime is None else self.next_regime
        return np.broadcast_to(following, self.surplus.shape)

    def regimes_told(self) -> np.ndarray:
        """For each signal, the regime that follows it, or `HIDDEN` if several may."""
        signals, following = self.signals, self.next_regimes
        told = np.full(signals.max() + 1, HIDDEN)
        told[signals] = following
        told[signals[told[signals] != following]] = HIDDEN
        return told

    def regime_shares(self) -> np.ndarray:
        """The share of all time that firms who play at random spend in each regime."""
        from scipy import sparse  # Slow to import, and most markets have one regime.
        from scipy.sparse.linalg import spsolve

        count, following = len(self.profits), self.next_regimes.ravel()
        before = np.arange(count).repeat(len(following) // count)
        chances = np.ones(self.surplus.shape)
        if self.shock_chances is not None:
            chances = (chances.T * self.shock_chances[:, None]).T
        chances = chances.ravel() / chances[0].sum()
        moves = sparse.csc_array((chances, (following, before)), (count, count))
        # Visits, hardly discounted. Unlike the stationary equations, these have one solution.
        matrix = sparse.eye_array(count, format="csc") - (1 - 1e-12) * moves
        visits = spsolve(matrix, np.eye(1, count)[0])
        return visits / visits.sum()


def checked_grids(given: Any) -> tuple[np.ndarray, ...]:
    """Private copies of each firm's prices or quantities."""
    rows = given if isinstance(given, list | tuple) or np.ndim(given) > 0 else ()
    grids = tuple(checks.finite_array(f"grids[{firm}]", row) for firm, row in enumerate(rows))
    if not grids or any(grid.ndim != 1 or grid.size == 0 for grid in grids):
        raise checks.invalid("grids", given, "give a list of values for each firm")
    if len(grids) > MAX_FIRMS:
        raise ValueError(f"grids has {len(grids)} firms; the limit is {MAX_FIRMS}. Use fewer.")
    if math.prod(map(len, grids)) >= MOST_NUMBERED:
        raise ValueError(
            f"{len(grids)} firms with {len(grids[0]):,} actions have too many joint actions to "
            "number; the limit is 2^62, as for 15 firms with 15. Use fewer firms or fewer actions."
        )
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
        raise ValueError(
            f"outcomes.surplus{np.argwhere(np.isnan(surplus))[0].tolist()} is NaN, and other "
            "entries are not: give all of it, or NaN throughout if it is not known."
        )
    if len(profits) > 1 and outcomes.next_regime is None:
        raise ValueError(
            f"outcomes.profits has {len(profits)} regimes, but play never leaves the first: give "
            "next_regime, or put what is drawn at random on the second axis."
        )
    return Outcomes(
        profits,
        surplus,
        _indices("outcomes.next_regime", outcomes.next_regime, size, len(profits)),
        _indices("outcomes.signal", outcomes.signal, size, checks.MAX_CELLS // 2),
        _chances(outcomes.shock_chances, size[1]),
    )


def _chances(given: Any, count: int) -> np.ndarray | None:
    if given is None:
        return None
    chances = _spread("outcomes.shock_chances", given, (count,))
    if chances.min() <= 0 or abs(chances.sum() - 1) > 1e-9:
        raise checks.invalid("outcomes.shock_chances", given, "use numbers above 0 that sum to 1")
    return chances


def checked_movers(given: Any, outcomes: Outcomes) -> np.ndarray:
    """A private copy of who may move in each regime, which the latest signal must reveal."""
    shape = len(outcomes.profits), outcomes.profits.shape[-1]
    movers = np.array(_indices("movers", given, shape, 2), bool)
    if not movers.any(axis=1).all():
        raise ValueError(f"movers={movers.tolist()} is not valid: let a firm move in each regime.")
    signal, following = outcomes.signals, movers[outcomes.next_regimes]
    told = np.zeros((signal.max() + 1, movers.shape[1]), bool)
    told[signal] = following
    if (told[signal] != following).any():
        raise ValueError(
            "outcomes.signal does not tell the next movers, so firms could not see whose turn it "
            "is: use different signal numbers for outcomes after which different firms move."
        )
    return movers


def checked_signal_shape(given: Any, outcomes: Outcomes) -> tuple[int, ...]:
    """The counts of the parts of a signal, which must make up all its values."""
    sizes = tuple(checks.integer("signal_shape", size, at_least=1) for size in np.ravel(given))
    if outcomes.signal is None or math.prod(sizes) != outcomes.signal.max() + 1:
        raise ValueError(
            f"signal_shape={given!r} is not valid: give outcomes.signal, and counts whose product "
            "is its number of values."
        )
    return sizes


def _as(kind: Any, name: str, given: Any) -> Any:
    if isinstance(given, tuple | list) and 2 <= len(given) <= len(kind._fields):
        return kind(*given)
    raise checks.invalid(name, given, f"use curb_envs.{kind.__name__}(...)")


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


def payoff_table(name: str, value: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """A user's payoffs as `[a_0, ..., a_n-1, firm]`, given so or as a matrix for each firm.

    Where the sizes allow both readings, and the actions' `shape` does not tell them apart, the
    form must: matrices are a tuple, and a table is lists. Failing that, a symmetric table passes.
    """
    given = checks.finite_array(name, value)
    ways = (given, np.moveaxis(given, 0, -1)) if given.ndim >= 3 and given.size else ()
    readings = [table for table in ways if table.shape[-1] == table.ndim - 1]
    if not readings:
        raise ValueError(
            f"{name} has shape {given.shape}: give one axis of actions per firm and a last axis "
            "with one payoff per firm, such as (15, 15, 2), or a pair of matrices (A, B)."
        )
    table, *others = [table for table in readings if table.shape[:-1] == shape] or readings
    for matrices in others:
        symmetric = _is_symmetric(table)
        if _is_matrices(value, doubtful=symmetric and not _is_symmetric(matrices)):
            table = matrices
        elif not (symmetric or _is_table(value, matrices) or np.array_equal(table, matrices)):
            raise ValueError(
                f"{name} has shape {given.shape}, so it could be a table [a_0][a_1][firm] or a "
                "matrix for each firm. Pass matrices as a tuple of arrays, (A, B). Pass a table T "
                "as (T[..., 0], T[..., 1]), or as lists with a tuple of profits in each cell."
            )
    return np.ascontiguousarray(table)


def as_matrices(table: np.ndarray) -> tuple[np.ndarray, ...]:
    """A table `[a_0, ..., a_n-1, firm]` in the form that is never ambiguous."""
    return tuple(np.moveaxis(table, -1, 0))


def _is_matrices(value: Any, doubtful: bool) -> bool:
    if not isinstance(value, tuple):
        return False
    return hasattr(value[0], "__array__") or (isinstance(value[0][0], list) and not doubtful)


def _is_table(value: Any, matrices: np.ndarray) -> bool:
    """Whether these are lists of tuples, or plain lists that no usual game has as `matrices`."""
    cell = value
    while isinstance(cell, list):
        cell = cell[0]
    if not isinstance(value, list) or np.ndim(cell) > 1:
        return False
    return isinstance(cell, tuple) or len(set(matrices.shape[:-1])) > 1


def _is_symmetric(table: np.ndarray) -> bool:
    """Whether the first two firms could change places."""
    return np.array_equal(table[..., 0], table[..., 1].swapaxes(0, 1))


def pure_equilibria(profits: np.ndarray) -> list[tuple[int, ...]]:
    """The joint actions of a payoff table from which no firm gains by deviating."""
    tolerance = 1e-12 * np.abs(profits).max()
    stable = np.ones(profits.shape[:-1], dtype=bool)
    for firm in range(profits.shape[-1]):
        own = profits[..., firm]
        stable &= own >= own.max(axis=firm, keepdims=True) - tolerance
    return [tuple(joint) for joint in np.argwhere(stable).tolist()]
