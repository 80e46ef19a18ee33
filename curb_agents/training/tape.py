"""The record of a run, summed into bins so that its size does not depend on the run's length."""

from typing import NamedTuple

import numpy as np

from curb_envs.support import checks
from curb_envs.support.jit import jit, records


class Tape(NamedTuple):
    """Sums over the steps between `edges`.

    Attributes:
        sums: A row per bin: each firm's profit, each firm's price or quantity, consumer surplus,
            each firm's TV, each firm's penalty.
        clock: One record: `steps` taken, the current `bin`, steps for which policies have been
            `stable`, and the step `converged_at`, or 0.
    """

    edges: np.ndarray
    sums: np.ndarray
    clock: np.ndarray
    patience: int
    until_converged: bool


def make_tape(n_firms: int, steps: int, points: int, patience: int, until_converged: bool) -> Tape:
    """Bins for a run of `steps` steps, of which the last tenth starts on an edge."""
    columns = 4 * n_firms + 1
    checks.table_fits(f"Curves of {points:,} points", 2 * points * columns, "Use fewer points.")
    if until_converged:
        # The length is not known yet: start with bins of one step, and let `coarsen` widen them.
        edges = np.arange(2 * max(points, 200) + 1)
    else:
        even = np.linspace(0, steps, min(points, steps) + 1).round().astype(np.int64)
        edges = np.union1d(even, [last_tenth(steps)])
    clock = records(1, steps=np.int64, bin=np.uint32, stable=np.int64, converged_at=np.int64)
    return Tape(edges, np.zeros((len(edges) - 1, columns)), clock, patience, until_converged)


def last_tenth(steps: int) -> int:
    """The number of steps that come before the last tenth."""
    return steps - max(steps // 10, 1)


def coarsen(tape: Tape) -> None:
    """Make room on a full tape by merging its bins in pairs."""
    half = len(tape.sums) // 2
    tape.sums[:half] = tape.sums[0::2] + tape.sums[1::2]
    tape.sums[half:] = 0
    tape.edges[:] *= 2
    tape.clock["bin"] = half


@jit
def steps_to_mark(tape: Tape) -> int:
    """The steps until the bin is full, or until the run could first be found to have converged."""
    clock = tape.clock[0]
    steps = tape.edges[clock.bin + 1] - clock.steps
    return steps if clock.converged_at else min(steps, tape.patience - clock.stable)


@jit
def elapse(tape: Tape, steps: int, stable: int) -> bool:
    """End steps, at most `steps_to_mark`, of which the last `stable` changed no policy.

    True means stop.
    """
    clock = tape.clock[0]
    clock.steps += steps
    if clock.steps == tape.edges[clock.bin + 1]:
        clock.bin += 1
    clock.stable = stable if stable < steps else clock.stable + steps
    if clock.stable == tape.patience and clock.converged_at == 0:
        clock.converged_at = clock.steps
        return tape.until_converged
    return False


@jit
def tick(tape: Tape, policy_changed: bool) -> bool:
    """End a step whose figures have been added to the current bin. True means stop."""
    return elapse(tape, 1, int(not policy_changed))


@jit
def record(tape: Tape, figures: np.ndarray, policy_changed: bool) -> bool:
    """Add a step's row of figures, and end the step."""
    row = tape.sums[tape.clock[0].bin]
    for column in range(len(figures)):
        row[column] += figures[column]
    return tick(tape, policy_changed)
