"""Timing pieces of work against one another. Every target is a ratio within one run."""

import itertools
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from curb_benchmarks.output.tables import Table

STEPS = 3_000_000
Work = Callable[[], int]
"""Does something, and returns the number of steps that it took."""


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    value = action()
    return time.perf_counter() - began, value


def compare(
    title: str,
    works: Mapping[str, Work],
    references: list[str],
    repeats: int,
    before: Mapping[str, Work] | None = None,
) -> Table:
    """Median rates, and median ratios to the `references` and to the same works `before`."""
    rates: dict[str, list[float]] = {name: [] for name in works}
    earlier: dict[str, list[float]] = {name: [] for name in before or {}}
    # In rotation, so that a slow spell of the machine falls on all alike.
    for _, name in itertools.product(range(repeats), works):
        rates[name].append(_rate(works[name]))
        if before and name in before:
            earlier[name].append(_rate(before[name]))
    rows = [
        [name, f"{statistics.median(own):,.0f}", *(ratio(own, rates[r]) for r in references)]
        + [ratio(own, earlier[name]) if name in earlier else ""] * bool(before)
        for name, own in rates.items()
    ]
    columns = [*references, "before"] if before else references
    return Table(title, ["", "Steps a second", *(f"× {name}" for name in columns)], rows)


def ratio(these: Sequence[float], those: Sequence[float]) -> str:
    """The median of the ratios within each round."""
    return f"{statistics.median(a / b for a, b in zip(these, those, strict=True)):,.2f}"


def _rate(work: Work) -> float:
    seconds, steps = timed(work)
    return steps / seconds
