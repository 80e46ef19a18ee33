"""Experiments from start to finish in a terminal: training, tables and files."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path

from curb_benchmarks.analysis import claims, results
from curb_benchmarks.output import report, terminal
from curb_benchmarks.planning.experiment import Experiment
from curb_benchmarks.sweeps.store import Store
from curb_benchmarks.sweeps.sweep import Sweep
from curb_benchmarks.text import require_folder
from curb_jit import waiting

FAILED, INTERRUPTED = 1, 130


def launch(
    plan: Callable[[], Sequence[Experiment]],
    out: Path,
    jobs: int | None,
    scheduler: str | None,
    judged: bool = False,
) -> int:
    """Finish each experiment that `plan` reads, under `out`, and return the exit status.

    Those that are `judged` end with the published claims about them.
    """
    status = 0
    with waiting.announced(terminal.warn):
        stores = [Store.at(out, each) for each in plan()]
        for store in stores:
            require_folder(store.folder)
        for sweep in [Sweep(store, terminal.warn) for store in stores]:
            began, name, count = time.monotonic(), sweep.store.experiment.name, len(sweep.pending)
            try:
                with terminal.progress(name) as show:
                    failures = sweep.run(jobs, scheduler, show)
            except KeyboardInterrupt:
                terminal.warn("Interrupted. Finished runs are kept: run the same command to go on.")
                return INTERRUPTED
            for condition, seed, error in failures:
                terminal.warn(f"{name}: {condition!r}, seed {seed} failed: {error!r}")
                status = FAILED
            with sweep.store.locked():
                _present(sweep.store, judged)
            seconds = time.monotonic() - began
            terminal.say(f"Trained {count - len(failures):,} runs in {seconds:.0f} s.")
    return status


def _present(store: Store, judged: bool) -> None:
    if groups := results.read(store, terminal.warn):
        for table in report.headlines(store.experiment, groups):
            terminal.show(table)
        for table in claims.about(store.experiment, groups, terminal.warn) if judged else ():
            terminal.show(table)
        for path in report.write_files(store, groups, terminal.warn):
            terminal.say(f"Saved {path}")
