"""Running every condition and seed of an experiment that its folder does not hold yet."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from dataclasses import dataclass
from typing import NamedTuple

from curb_agents.archives import DamagedFileError
from curb_agents.training.train import cores
from curb_benchmarks.planning.experiment import Condition
from curb_benchmarks.sweeps import executors
from curb_benchmarks.sweeps.jobs import Job, Outcome, work
from curb_benchmarks.sweeps.store import Store
from curb_envs.support import checks

CHECKPOINT_EVERY = {"q": 50_000_000, "dqn": 50_000}
"""Steps between checkpoints: at most about half a minute of work."""
BATCH = {"q": 1, "dqn": 20}
"""Runs per job. Beyond this a batch of networks gets no faster per run."""
RECOUNT_EVERY = 1.0
"""Seconds between counts of the workers, which a cluster gains and loses."""


@dataclass(eq=False)
class _Pending:
    condition: Condition
    seed: int
    steps: int
    stored: bool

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
        self.store, self.notify = store, notify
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
                    taken = outcome.steps if outcome else 0
                    self.pending.append(_Pending(condition, seed, taken, outcome is not None))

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
        if jobs is not None and scheduler is not None:
            self.notify("--jobs has no effect with --scheduler: the cluster's workers decide.")
        if scheduler == "":
            self.notify("--scheduler is empty, so the sweep runs on this machine.")
        jobs = cores() if jobs is None else checks.integer("jobs", jobs, at_least=1, at_most=1024)
        if not self.pending:
            return []
        if scheduler:
            place = executors.cluster(scheduler, self.notify)
        elif any(run.learner == "dqn" for run in self.pending):
            place = executors.processes(jobs)
        else:
            place = executors.threads(jobs)
        with place as (executor, workers):
            return self.run_on(executor, workers, progress)

    def run_on(
        self,
        executor: Executor,
        workers: int | Callable[[], int],
        progress: Callable[[int], object] | None = None,
    ) -> list[Failure]:
        """Finish the runs on any executor. A run that fails is returned, and stops no other."""
        count = workers if callable(workers) else lambda: workers
        kinds = Counter(run.learner for run in self.pending)
        fresh = deque(sorted(self.pending, key=lambda run: (run.learner, -run.left)))
        begun: deque[list[_Pending]] = deque()
        running: dict[Future[list[Outcome]], list[_Pending]] = {}
        failures, counted = [], -math.inf
        while fresh or begun or running:
            if time.monotonic() >= counted + RECOUNT_EVERY:
                size, counted = max(count(), 1), time.monotonic()
            while (fresh or begun) and len(running) < 2 * size:
                batch = begun.popleft() if begun else _next_batch(fresh, kinds, size)
                running[self._submit(executor, batch)] = batch
            lost = None
            for future in wait(running, RECOUNT_EVERY, FIRST_COMPLETED).done:
                batch = running.pop(future)
                error = CancelledError() if future.cancelled() else future.exception()
                if error is None:
                    before = sum(run.left for run in batch)
                    if unfinished := self._keep(batch, future.result()):
                        begun.appendleft(unfinished)
                    if progress:
                        progress(before - sum(run.left for run in unfinished))
                elif isinstance(error, BrokenExecutor | CancelledError):
                    lost = error
                elif len(batch) > 1:
                    begun.extend([run] for run in batch)
                else:
                    failures.append(Failure(batch[0].condition.name, batch[0].seed, error))
            if lost:
                raise lost
        self.pending = [run for run in self.pending if run.left]
        return failures

    def _submit(self, executor: Executor, batch: list[_Pending]) -> Future[list[Outcome]]:
        jobs = []
        for run in batch:
            saved = self.store.load(run.condition, run.seed) if run.stored else None
            jobs.append(Job(run.condition.settings, run.seed, saved.arrays if saved else None))
        return executor.submit(work, jobs, CHECKPOINT_EVERY[batch[0].learner])

    def _keep(self, batch: list[_Pending], outcomes: list[Outcome]) -> list[_Pending]:
        for run, outcome in zip(batch, outcomes, strict=True):
            self.store.save(run.condition, run.seed, outcome)
            run.stored = True
            run.steps = run.condition.settings["steps"] if outcome.figures else outcome.steps
        return [run for run in batch if run.left]


def _next_batch(fresh: deque[_Pending], kinds: Counter[str], workers: int) -> list[_Pending]:
    """Runs of one learner: as many as train well together, but few enough to share the work."""
    batch, learner = [], fresh[0].learner
    size = min(BATCH[learner], math.ceil(kinds[learner] / workers))
    while fresh and fresh[0].learner == learner and len(batch) < size:
        batch.append(fresh.popleft())
    return batch
