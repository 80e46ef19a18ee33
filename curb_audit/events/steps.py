"""Quantities that change at moments and hold between them."""

from typing import NamedTuple, Self

import numpy as np


class Steps(NamedTuple):
    """`values[0]` holds before `times[0]`, and `values[i + 1]` from `times[i]` on."""

    times: np.ndarray
    values: np.ndarray

    @classmethod
    def of_levels(cls, times: np.ndarray, levels: np.ndarray) -> Self:
        return cls(times, np.concatenate([levels[:1], levels]))

    @classmethod
    def of_jumps(cls, times: np.ndarray, jumps: np.ndarray | float, start: float = 0.0) -> Self:
        """The running total of jumps, which may come in any order and share a time."""
        distinct, codes = np.unique(times, return_inverse=True)
        sums = np.bincount(codes, np.broadcast_to(jumps, codes.shape), len(distinct))
        return cls(distinct, start + np.concatenate([[0.0], sums.cumsum()]))

    def thinned(self, grain: float | None = None) -> Self:
        """Quicker to read: without steps that change nothing, and with one step in each `grain`."""
        times = self.times if grain is None else np.ceil(self.times / grain) * grain
        last = np.diff(times, append=np.inf) > 0
        values = self.values[np.append(True, last)]
        moves = np.diff(values) != 0
        return type(self)(times[last][moves], values[np.append(True, moves)])

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.values[self.times.searchsorted(times, "right")]


def happened(events: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Whether an event falls after each row of `edges`, and no later than the next row."""
    return np.diff(events.searchsorted(edges, "right"), axis=0) > 0


def since(events: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The time since the last event, which is infinite before the first."""
    return times - np.concatenate([[-np.inf], events])[events.searchsorted(times, "right")]


def total(steps: list[Steps], weight: float = 1.0) -> Steps:
    return Steps.of_jumps(
        np.concatenate([step.times for step in steps]),
        weight * np.concatenate([np.diff(step.values) for step in steps]),
        weight * sum(step.values[0] for step in steps),
    )
