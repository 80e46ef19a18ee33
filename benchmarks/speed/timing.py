"""Timing pieces of work against one another. Every target is a ratio within one run."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

from curb_benchmarks.output.tables import Table

STEPS = 3_000_000
Work = Callable[[], int]
"""Does something, and returns the number of steps that it took."""


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    value = action()
    return time.perf_counter() - began, value


def compare(title: str, works: Mapping[str, Work], references: list[str], repeats: int) -> Table:
    # In rotation, so that a slow spell of the machine falls on all alike.
    rounds = [{name: timed(work) for name, work in works.items()} for _ in range(repeats)]
    rates = {name: statistics.median(r[name][1] / r[name][0] for r in rounds) for name in works}
    rows = [
        [name, f"{rate:,.0f}", *(f"{rate / rates[other]:,.2f}" for other in references)]
        for name, rate in rates.items()
    ]
    return Table(title, ["", "Steps a second", *(f"× {name}" for name in references)], rows)
