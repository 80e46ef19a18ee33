"""The grids, payoffs and two benchmarks of a user's own market, from a table or a function."""

from typing import Any

import numpy as np

from curb_envs import checks
from curb_envs.markets import solving
from curb_envs.markets.formulas import OwnFormula
from curb_envs.markets.outcomes import (
    Benchmark,
    Outcomes,
    checked_benchmark,
    checked_grids,
    payoff_table,
    pure_equilibria,
)

Grids = tuple[np.ndarray, ...]


def parts_of_table(profits: Any, surplus: Any) -> tuple[Grids, Outcomes, Benchmark, Benchmark]:
    """See `Market.from_table`."""
    table = payoff_table("profits", profits)
    shape = table.shape[:-1]
    consumers = np.full(shape, np.nan)
    if surplus is not None:
        consumers = checks.finite_array("surplus", surplus)
        if consumers.shape != shape:
            raise ValueError(f"surplus has shape {consumers.shape}: give it shape {shape}.")
    equilibria = pure_equilibria(table)
    if not equilibria:
        raise ValueError(
            "The payoff table has no pure Nash equilibrium to measure against: "
            "build a Market with benchmarks of your own."
        )
    total = table.sum(axis=-1)
    maxima = [tuple(joint) for joint in np.argwhere(total == total.max())]
    nash, monopoly = (
        Benchmark(np.array(joint, float), table[joint], float(consumers[joint]))
        for joint in (
            min(equilibria, key=lambda joint: total[joint]),
            max(maxima, key=lambda joint: table[joint].min()),
        )
    )
    grids = tuple(np.arange(size, dtype=float) for size in shape)
    outcomes = Outcomes(table[None, None], consumers[None, None])
    return grids, outcomes, nash, monopoly


def parts_of_profit(
    profit: Any, grids: Any, surplus: Any, nash: Any, monopoly: Any
) -> tuple[Grids, OwnFormula, Benchmark, Benchmark]:
    """See `Market.from_profit`."""
    rows = checked_grids(grids)
    if len(rows) < 2 or not all(len(row) > 1 and (np.diff(row) > 0).all() for row in rows):
        raise checks.invalid("grids", grids, "give two or more firms ascending values each")
    formula = OwnFormula(profit, surplus, rows)
    small = formula.is_worth_a_table([len(row) for row in rows])
    solver = solving.Solver(profit, rows, formula.table(rows).profits[0, 0] if small else None)

    def benchmark(name: str, given: Any) -> Benchmark:
        if isinstance(given, Benchmark):
            return checked_benchmark(name, given, len(rows))
        actions = getattr(solver, name)() if given is None else given
        actions = checks.numbers(name, actions, len(rows))
        (row,) = formula.expected(actions)
        return Benchmark(actions, row[: len(rows)], row[-1])

    return rows, formula, benchmark("nash", nash), benchmark("monopoly", monopoly)


def aggressive_side(given: str | None, grids: Grids, nash: Benchmark, monopoly: Benchmark) -> str:
    """The side of monopoly on which Nash lies. A side that was `given` must agree."""
    shift = (nash.actions - monopoly.actions).sum()
    if not abs(shift) > 1e-6 * np.ptp(grids[0]):
        return given or "low"
    side = "high" if shift > 0 else "low"
    if given not in (None, side):
        raise ValueError(
            f"aggressive={given!r}, but a monopolist would choose {monopoly.actions} and "
            f"competitors {nash.actions}: leave it out, or pass aggressive={side!r}."
        )
    return side
