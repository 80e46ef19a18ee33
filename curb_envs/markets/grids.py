"""Grids of prices or quantities, laid out from each firm's own two benchmarks."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from curb_envs import checks
from curb_envs.markets.market import require_gap
from curb_envs.markets.outcomes import MAX_FIRMS, Benchmark

MAX_ACTIONS = 2_000
USUAL_ACTIONS = 15


def firm_count(n_firms: int) -> int:
    return checks.integer("n_firms", n_firms, at_least=2, at_most=MAX_FIRMS)


def make_grids(
    grid: str | ArrayLike, n_actions: int, nash: Benchmark, monopoly: Benchmark
) -> tuple[np.ndarray, ...]:
    """One ascending grid per firm: the user's own, or by name between the two benchmarks."""
    require_gap(nash, monopoly)
    n_firms = len(nash.actions)
    if not isinstance(grid, str):
        values = checks.finite_array("grid", grid)
        rows = checks.one_each("grid", values, n_firms) if values.ndim > 1 else [values] * n_firms
    else:
        checks.choice("grid", grid, ("anchored", "calvano", "tight"))
        fewest = 4 if grid == "anchored" else 2
        n_actions = checks.integer("n_actions", n_actions, at_least=fewest, at_most=MAX_ACTIONS)
        margin = 1 / (n_actions - 3) if grid == "anchored" else 0.1 if grid == "calvano" else 0.0
        ends = np.sort([nash.actions, monopoly.actions], axis=0).T
        rows = [
            np.linspace(low - margin * (high - low), high + margin * (high - low), n_actions)
            for low, high in ends
        ]
    for firm, row in enumerate(rows):
        if row.ndim != 1 or len(row) < 2 or row[0] < 0 or not (np.diff(row) > 0).all():
            raise ValueError(
                f"The grid of firm {firm} is {np.array2string(row, threshold=6)}: pass grid= with "
                "two or more values that are not negative and strictly increase."
            )
    if n_actions != USUAL_ACTIONS and any(len(row) != n_actions for row in rows):
        raise checks.invalid("n_actions", n_actions, f"grid= lists {len(rows[0])}, so leave it out")
    return tuple(rows)


def joint_values(grids: Sequence[np.ndarray], copies: int = 1) -> np.ndarray:
    """Every joint action's prices or quantities, as `[a_0, ..., a_n-1, firm]`.

    `copies` is the number of regimes times shocks for which the market will keep such a table.
    """
    checks.table_fits(
        f"The payoff table for n_firms={len(grids)} and n_actions={len(grids[0])}",
        copies * len(grids) * math.prod(len(grid) for grid in grids),
        "Use fewer firms or fewer actions.",
    )
    return np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1)
