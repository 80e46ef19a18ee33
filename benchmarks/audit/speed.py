"""The time and memory of the whole `curb audit` command, at one size and at ten times that."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from curb_benchmarks.audit.worlds import World, simulate, sticky
from curb_benchmarks.speed.command import PEAK_OF

LAYOUTS = {
    # The sellers in a market, and the reports of one seller in a day.
    "daily panel, 5 sellers a market": (5, 1.0, World(sticky)),
    "daily panel, 20 sellers a market": (20, 1.0, World(sticky)),
    "log of changes, 5 sellers a market": (5, 0.34, World(sticky, per_day=24)),
}
DAYS = 1_000


def speed(rows: int) -> Iterator[dict[str, Any]]:
    """The log grows by its markets, and in the last layout by its length."""
    plans = [
        (
            name,
            sellers,
            [
                (world._replace(markets=round(n / rate / sellers / DAYS)), DAYS)
                for n in (rows // 10, rows)
            ],
        )
        for name, (sellers, rate, world) in LAYOUTS.items()
    ]
    longer = [(World(sticky, markets=20), n // 100) for n in (rows // 10, rows)]
    for name, sellers, sizes in [*plans, ("daily panel, ten times as long", 5, longer)]:
        first = None
        for world, days in sizes:
            log = simulate(world._replace(markets=max(world.markets, 1)), 0, 0.5, days, sellers)
            with tempfile.TemporaryDirectory() as folder:
                log.to_csv(Path(folder, "log.csv"), index=False)
                cost = _measure(Path(folder, "log.csv"))
            first = first or cost
            ratios = {f"{key}_ratio": cost[key] / first[key] for key in cost}
            yield {"log": name, "rows": len(log)} | cost | ratios


def _measure(file: Path) -> dict[str, float]:
    command = [sys.executable, "-m", "curb_cli", "audit", str(file), f"--out={file.parent}/out"]
    before, began = os.times(), time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", PEAK_OF, *command], capture_output=True, text=True, check=False
    )
    seconds, after = time.perf_counter() - began, os.times()
    if done.returncode:
        raise RuntimeError(f"curb audit failed: {done.stderr[-2000:]}")
    return {
        "seconds": seconds,
        "cpu_seconds": sum(after[2:4]) - sum(before[2:4]),
        "megabytes": float(done.stdout) / (2**20 if sys.platform == "darwin" else 2**10),
    }
