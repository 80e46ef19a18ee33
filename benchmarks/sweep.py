"""Running every condition and seed of an experiment that its folder does not hold yet."""

import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from typing import NamedTuple

from curb_agents.storage import DamagedFileError
from curb_agents.training import cores
from curb_benchmarks import executors
from curb_benchmarks.experiment import Condition
from curb_benchmarks.jobs import Job, Outcome, work
from curb_benchmarks.store import Store
from curb_envs import checks

CHECKPOINT_EVERY = {"q": 50_000_000, "dqn": 50_000}
"""Steps between checkpoints: at most about half a minute of work."""
BATCH = {"q": 1, "dqn": 20}
"""Runs per job. Beyond this a batch of networks gets no faster per run."""


@dataclass
class _Pending:
    condition: Condition
    seed: int
    steps: int

    @property
    def learner(self) -> str:
        return self.condition.settings["learner"]["name"]

    @property
    def left(self) -> int:
        return self.condition.settings["steps"] - self.steps


class Failure(NamedTuple):
    condition: str
    seed: int
    error: BaseException


class Sweep:
    """The unfinished runs of a store. `notify` is told of any that were damaged."""

    def __init__(self, store: Store, notify: Callable[[str], object] = print) -> None:
        self.store = store
        self.pending: list[_Pending] = []
        store.create()
        for condition in store.experiment.conditions:
            for seed in store.experiment.seeds:
                try:
                    outcome = store.load(condition, seed)
                except DamagedFileError:
                    notify(f"{store.run_folder(condition, seed)} is damaged, so it is run again.")
                    store.discard(condition, seed)
                    outcome = None
                if outcome is None or outcome.figures is None:
                    self.pending.append(_Pending(condition, seed, outcome.steps if outcome else 0))

    @property
    def steps_left(self) -> int:
        return sum(run.left for run in self.pending)

    def run(
        self,
        jobs: int | None = None,
        scheduler: str | None = None,
        progress: Callable[[int], object] | None = None,
    ) -> list[Failure]:
        """Finish the runs on `jobs` local cores (all by default), or on a Dask cluster."""
        jobs = cores() if jobs is None else checks.integer("jobs", jobs, at_least=1, at_most=1024)
        if not self.pending:
            return []
        if scheduler:
            place = executors.cluster(scheduler)
        elif any(run.learner == "dqn" for run in self.pending):
            place = executors.processes(jobs)
        else:
            place = executors.threads(jobs)
        with place as (executor, workers):
            return self.run_on(executor, workers, progress)

    def run_on(
        self, executor: Executor, workers: int, progress: Callable[[int], object] | None = None
    ) -> list[Failure]:
        """Finish the runs on any executor. A run that fails is returned, and stops no other."""
        waiting = deque(self._batches(workers))
        running: dict[Future[list[Outcome]], list[_Pending]] = {}
        failures = []
        while waiting or running:
            while waiting and len(running) < 2 * workers:
                batch = waiting.popleft()
                running[self._submit(executor, batch)] = batch
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                batch, error = running.pop(future), future.exception()
                if error is None:
                    before = sum(run.left for run in batch)
                    unfinished = self._keep(batch, future.result())
                    if unfinished:
                        waiting.appendleft(unfinished)
                    if progress:
                        progress(before - sum(run.left for run in unfinished))
                elif len(batch) > 1:
                    waiting.extend([run] for run in batch)
                else:
                    failures.append(Failure(batch[0].condition.name, batch[0].seed, error))
        self.pending = [run for run in self.pending if run.left]
        return failures

    def _batches(self, workers: int) -> list[list[_Pending]]:
        batches = []
        for learner, largest in BATCH.items():
            runs = sorted((r for r in self.pending if r.learner == learner), key=lambda r: -r.left)
            size = max(min(largest, math.ceil(len(runs) / workers)), 1)
            batches += [runs[first : first + size] for first in range(0, len(runs), size)]
        return batches

    def _submit(self, executor: Executor, batch: list[_Pending]) -> Future[list[Outcome]]:
        jobs = []
        for run in batch:
            saved = self.store.load(run.condition, run.seed) if run.steps else None
            jobs.append(Job(run.condition.settings, run.seed, saved.arrays if saved else None))
        return executor.submit(work, jobs, CHECKPOINT_EVERY[batch[0].learner])

    def _keep(self, batch: list[_Pending], outcomes: list[Outcome]) -> list[_Pending]:
        for run, outcome in zip(batch, outcomes, strict=True):
            self.store.save(run.condition, run.seed, outcome)
            run.steps = run.condition.settings["steps"] if outcome.figures else outcome.steps
        return [run for run in batch if run.left]
