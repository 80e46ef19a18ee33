"""The time and memory of the whole `curb audit` command, at one size and at ten times that."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from curb_benchmarks.audit.worlds import World, simulate, sticky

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
    """Memory is the most that the command and its workers hold together, read 20 times a second."""
    command = [sys.executable, "-m", "curb_cli", "audit", str(file), f"--out={file.parent}/out"]
    messages, peak = file.with_name("messages"), 0
    before, began = os.times(), time.perf_counter()
    with messages.open("wb") as sink, subprocess.Popen(command, stdout=sink, stderr=sink) as run:
        while run.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                parent = psutil.Process(run.pid)
                family = [parent, *parent.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
            time.sleep(0.05)
    seconds, after = time.perf_counter() - began, os.times()
    if run.returncode:
        raise RuntimeError(f"curb audit failed: {messages.read_text(errors='replace')[-2000:]}")
    cpu = sum(after[2:4]) - sum(before[2:4])
    return {"seconds": seconds, "cpu_seconds": cpu, "megabytes": peak / 2**20}
