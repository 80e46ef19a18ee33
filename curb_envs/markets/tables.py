"""Payoff tables: reading one as a user wrote it, and finding its equilibria."""

from typing import Any

import numpy as np

from curb_envs import checks


def payoff_table(name: str, value: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """A user's payoffs as `[a_0, ..., a_n-1, firm]`, given so or as a matrix for each firm.

    Where the sizes allow both readings, and the actions' `shape` does not tell them apart, only a
    tuple of arrays or of lists is read as matrices. There is a warning where that is in doubt:
    if the form could be either, or only the other reading is a symmetric game.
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
        hints = {_form_of(value)}
        if _is_symmetric(table) != _is_symmetric(matrices):
            hints.add("table" if _is_symmetric(table) else "matrices")
        if _form_of(value) == "matrices" and "table" not in hints:
            table = matrices
        elif hints - {"either"} != {"table"}:
            checks.warn(
                f"{name}={value!r:.80} is read as [a_0][a_1][firm], but may be meant as a matrix "
                "for each firm: pass those as (np.array(A), np.array(B)), or a table as one array."
            )
    return np.ascontiguousarray(table)


def _form_of(value: Any) -> str:
    """Whether payoffs are written as a `"table"` would be, as `"matrices"` would, or `"either"`."""
    arrays = isinstance(value, tuple | list) and hasattr(value[0], "__array__")
    if isinstance(value, tuple):
        return "matrices" if arrays or isinstance(value[0][0], list) else "either"
    return "either" if arrays else "table"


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
