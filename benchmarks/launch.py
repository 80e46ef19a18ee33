"""Experiments from start to finish in a terminal: training, tables and files."""

import time
from collections.abc import Sequence
from pathlib import Path

from curb_benchmarks.analysis import results
from curb_benchmarks.output import report, tables, terminal
from curb_benchmarks.planning.experiment import Experiment
from curb_benchmarks.sweeps.store import Store
from curb_benchmarks.sweeps.sweep import Sweep

FAILED, INTERRUPTED = 1, 130


def launch(
    experiments: Sequence[Experiment], out: Path, jobs: int | None, scheduler: str | None
) -> int:
    """Finish each experiment under `out`, and return the exit status."""
    status = 0
    for store in [Store.at(out, each) for each in experiments]:
        began, name = time.monotonic(), store.experiment.name
        sweep = Sweep(store, terminal.warn)
        count = len(sweep.pending)
        try:
            with terminal.progress(name, sweep.steps_left) as advance:
                failures = sweep.run(jobs, scheduler, advance)
        except KeyboardInterrupt:
            terminal.warn("Interrupted. Finished runs are kept: run the same command to go on.")
            return INTERRUPTED
        for condition, seed, error in failures:
            terminal.warn(f"{name}: {condition!r}, seed {seed} failed: {error!r}")
            status = FAILED
        _present(store)
        terminal.say(f"Trained {count - len(failures):,} runs in {time.monotonic() - began:.0f} s.")
    return status


def _present(store: Store) -> None:
    if groups := results.read(store, terminal.warn):
        terminal.show(tables.overview(store.experiment.title, list(groups.values())))
        for path in [
            *report.write_files(store, groups, terminal.warn),
            store.folder / "summary.csv",
        ]:
            terminal.say(f"Saved {path}")
