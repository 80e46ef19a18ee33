"""The record of a run, summed into bins so that its size does not depend on the run's length."""

from typing import Any, NamedTuple

import numpy as np

from curb_envs import Market, checks
from curb_jit import jit, records

FEWEST_BINS = 200
"""A run of unknown length keeps this many, even for fewer points, to find its last tenth."""


class Curves(NamedTuple):
    """Means over consecutive parts of a run, each ending at `steps`.

    `profits`, `actions`, `tv` and `penalty` have a column per firm. `actions` are prices or
    quantities in a market, and action numbers elsewhere. What is not defined is NaN.
    """

    steps: np.ndarray
    collusion_index: np.ndarray
    profits: np.ndarray
    actions: np.ndarray
    consumer_surplus: np.ndarray
    tv: np.ndarray
    penalty: np.ndarray

    def overall(self, curve: np.ndarray) -> np.ndarray:
        """The mean of one of these curves over the whole run."""
        return np.average(curve, axis=0, weights=np.diff(self.steps, prepend=0))


def columns_of(figures: Any, action_name: str) -> dict[str, Any]:
    """The figures of `Curves` or of a `Result`, by name: as means over firms, and for each firm."""
    by_firm = {action_name: figures.actions, "profit": figures.profits}
    by_firm |= {"tv": figures.tv, "penalty": figures.penalty}
    return {
        "collusion_index": figures.collusion_index,
        **{name: values.mean(axis=-1) for name, values in by_firm.items()},
        "consumer_surplus": figures.consumer_surplus,
        **{f"{name}_{k}": each for name, v in by_firm.items() for k, each in enumerate(v.T)},
    }


def benchmarks_of(market: Market) -> dict[str, list[float]]:
    """The levels of some of those columns at Nash and at monopoly."""
    both = market.nash, market.monopoly
    levels = {
        market.action_name: list(market.mean_actions),
        "profit": [float(each.profits.mean()) for each in both],
        "consumer_surplus": [float(each.surplus) for each in both],
    }
    return {name: pair for name, pair in levels.items() if not np.isnan(pair).any()}


class Recording(NamedTuple):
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


def make_recording(
    n_firms: int, steps: int, points: int, patience: int, until_converged: bool
) -> Recording:
    """Bins for a run of `steps` steps, of which the last tenth starts on an edge."""
    columns = 4 * n_firms + 1
    checks.table_fits(f"Curves of {points:,} points", 2 * points * columns, "Use fewer points.")
    if until_converged:
        # The length is not known yet: start with bins of one step, and let `coarsen` widen them.
        edges = np.arange(2 * max(points, FEWEST_BINS) + 1)
    else:
        even = np.linspace(0, steps, min(points, steps) + 1).round().astype(np.int64)
        edges = np.union1d(even, [last_tenth(steps)])
    clock = records(1, steps=np.int64, bin=np.uint32, stable=np.int64, converged_at=np.int64)
    return Recording(edges, np.zeros((len(edges) - 1, columns)), clock, patience, until_converged)


def last_tenth(steps: int) -> int:
    """The number of steps that come before the last tenth."""
    return steps - max(steps // 10, 1)


def coarsen(recording: Recording) -> None:
    """Make room on a full recording by merging its bins in pairs."""
    half = len(recording.sums) // 2
    recording.sums[:half] = recording.sums[0::2] + recording.sums[1::2]
    recording.sums[half:] = 0
    recording.edges[:] *= 2
    recording.clock["bin"] = half


@jit
def steps_to_pause(recording: Recording) -> int:
    """The steps until the bin is full, or until the run could first be found to have converged."""
    clock = recording.clock[0]
    steps = recording.edges[clock.bin + 1] - clock.steps
    return steps if clock.converged_at else min(steps, recording.patience - clock.stable)


@jit
def end_steps(recording: Recording, steps: int, stable: int) -> bool:
    """End steps, at most `steps_to_pause`, of which the last `stable` changed no policy.

    True means stop.
    """
    clock = recording.clock[0]
    clock.steps += steps
    if clock.steps == recording.edges[clock.bin + 1]:
        clock.bin += 1
    clock.stable = stable if stable < steps else clock.stable + steps
    if clock.stable == recording.patience and clock.converged_at == 0:
        clock.converged_at = clock.steps
        return recording.until_converged
    return False


@jit
def record_step(recording: Recording, figures: np.ndarray, policy_changed: bool) -> bool:
    """Add a step's row of figures, and end the step."""
    row = recording.sums[recording.clock[0].bin]
    for column in range(len(figures)):
        row[column] += figures[column]
    return end_steps(recording, 1, int(not policy_changed))


def read_curves(
    recording: Recording, points: int, market: Market | None, measures_tv: bool
) -> tuple[Curves, Curves]:
    """The curves of a run so far, and the single point that is the mean of its last tenth."""
    steps = int(recording.clock["steps"][0])
    edges = np.append(recording.edges[recording.edges < steps], steps)
    sums = recording.sums[: len(edges) - 1]
    first = int(np.abs(edges[:-1] - last_tenth(steps)).argmin())

    whole = _curves(edges[1:], sums / np.diff(edges)[:, None], market, measures_tv)
    last = sums[first:].sum(axis=0, keepdims=True) / (steps - edges[first])
    final = _curves(edges[-1:], last, market, measures_tv)
    if recording.until_converged and points < FEWEST_BINS:
        whole = _merged(whole, points)
    return whole, final


def latest_point(recording: Recording, market: Market | None, measures_tv: bool) -> Curves:
    """The single point of the bin that the latest step fell in."""
    steps = recording.clock["steps"]
    (place,) = recording.edges.searchsorted(steps) - 1
    means = recording.sums[[place]] / (steps - recording.edges[place])
    return _curves(steps.copy(), means, market, measures_tv)


def _curves(ends: np.ndarray, means: np.ndarray, market: Market | None, has_tv: bool) -> Curves:
    n = means.shape[1] // 4
    profits, actions, surplus, tv, penalty = np.hsplit(means, [n, 2 * n, 2 * n + 1, 3 * n + 1])
    index = market.collusion_index(profits) if market else np.full(len(means), np.nan)
    tv = tv if has_tv else np.full(tv.shape, np.nan)
    return Curves(ends, index, profits, actions, surplus[:, 0], tv, penalty)


def _merged(curves: Curves, points: int) -> Curves:
    """The same curves in at most `points` parts."""
    groups = np.array_split(np.arange(len(curves.steps)), min(points, len(curves.steps)))
    widths = np.diff(curves.steps, prepend=0)
    means = (
        np.array([np.average(curve[group], axis=0, weights=widths[group]) for group in groups])
        for curve in curves[1:]
    )
    return Curves(curves.steps[[group[-1] for group in groups]], *means)
