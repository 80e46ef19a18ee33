"""Running every condition and seed of an experiment that its folder does not hold yet."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import closing
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from curb_agents.archives import DamagedFileError
from curb_agents.engines import choice
from curb_agents.learners.registry import registered_name
from curb_agents.learners.rivals import RuleRival
from curb_agents.trainer import cores
from curb_agents.training.memory import memory_left, require_memory, run_bytes
from curb_benchmarks.planning import assembly, own
from curb_benchmarks.planning.conditions import Condition
from curb_benchmarks.planning.settings import Settings, learner_names
from curb_benchmarks.sweeps import executors
from curb_benchmarks.sweeps.jobs import Job, Outcome, work
from curb_benchmarks.sweeps.store import TRANSCRIPT, Store
from curb_benchmarks.text import Notify
from curb_envs import checks

RECOUNT_EVERY = 1.0
"""Seconds between counts of the workers, which a cluster gains and loses."""
WHOLE = 2**62
"""The stride of a run that cannot be checkpointed."""


class Pace(NamedTuple):
    """How runs are handed out. Those of one pace may share a job.

    Attributes:
        batch: The most runs in a job.
        stride: The steps between checkpoints.
        threads: Whether training releases the GIL, so that it needs no process of its own.
    """

    learner: str
    batch: int
    stride: int
    threads: bool


def pace_of(settings: Settings) -> Pace:
    with closing(assembly.start(settings, seed=0)) as run:
        engine, kinds = choice.select(run), [type(each) for each in run.learners.values()]
    # An inherited `snapshot` would miss what a subclass adds, and a wrapper's state is unknown.
    saves = all(registered_name(k) or {"snapshot", "restore"} <= vars(k).keys() for k in kinds)
    wrapped = settings.get("remedy") or choice.obstacle_in(run.env)
    resumes = engine is not choice.PYTHON or (saves and not wrapped and RuleRival not in kinds)
    return Pace(
        " and ".join(learner_names(settings)),
        getattr(kinds[0], "batch", 1) if engine.batches else 1,
        min(getattr(kind, "checkpoint_every", 1_000_000) for kind in kinds) if resumes else WHOLE,
        engine is not choice.PYTHON and not engine.batches,
    )


@dataclass(eq=False)
class _Pending:
    condition: Condition
    seed: int
    steps: int
    stored: bool
    pace: Pace

    @property
    def left(self) -> int:
        return self.condition.settings["steps"] - self.steps


class Failure(NamedTuple):
    condition: str
    seed: int
    error: BaseException


class Sweep:
    """The unfinished runs of a store. `notify` is told of any that were damaged.

    Nothing is written until the workers are there, so a sweep that is refused changes nothing.
    """

    def __init__(self, store: Store, notify: Notify = print) -> None:
        self.store, self.notify = store, notify
        store.own_markets()  # This refuses one that has changed.
        self._damaged: list[tuple[Condition, int]] = []
        self.pending = [run for c in store.experiment.conditions for run in self._unfinished(c)]

    @property
    def steps_left(self) -> int:
        return sum(run.left for run in self.pending)

    def run(
        self,
        jobs: int | None = None,
        scheduler: str | None = None,
        progress: Callable[[float], object] = lambda share: None,
    ) -> list[Failure]:
        """Finish the runs on `jobs` local cores (all by default), or on a Dask cluster.

        `progress` is told what share of them is done.
        """
        if jobs is not None and scheduler is not None:
            self.notify("--jobs has no effect with --scheduler: the cluster's workers decide.")
        if scheduler == "":
            self.notify("--scheduler is empty, so the sweep runs on this machine.")
        jobs = cores() if jobs is None else checks.integer("jobs", jobs, at_least=1, at_most=1024)
        if scheduler and self.pending:
            place = executors.cluster(scheduler, self.notify)
        else:
            self._require_memory(jobs)
            threads = all(run.pace.threads for run in self.pending)
            place = executors.threads(jobs) if threads else executors.processes(jobs)
        with place as (executor, count_workers):
            return self.run_on(executor, count_workers, progress)

    def run_on(
        self,
        executor: futures.Executor,
        count_workers: Callable[[], int],
        progress: Callable[[float], object] = lambda share: None,
    ) -> list[Failure]:
        """Finish the runs on any executor. A run that fails is returned, and stops no other."""
        with self.store.locked():
            self.store.create()
            while self._damaged:
                self.store.discard(*self._damaged.pop())
            return self._hand_out(executor, count_workers, progress)

    def _hand_out(
        self,
        executor: futures.Executor,
        count_workers: Callable[[], int],
        progress: Callable[[float], object],
    ) -> list[Failure]:
        kinds = Counter(run.pace for run in self.pending)
        fresh = deque(sorted(self.pending, key=lambda run: (run.pace.threads, run.pace, -run.left)))
        begun: deque[list[_Pending]] = deque()
        running: dict[futures.Future[list[Outcome]], list[_Pending]] = {}
        failures, counted, workers = [], -math.inf, 1
        # Each run counts the same, since steps do not cost alike.
        at_start, done = {run: run.left for run in self.pending}, 0.0
        while fresh or begun or running:
            if time.monotonic() >= counted + RECOUNT_EVERY:
                workers = max(count_workers(), 1)
                counted = time.monotonic()
            while (fresh or begun) and len(running) < 2 * workers:
                batch = begun.popleft() if begun else _next_batch(fresh, kinds, workers)
                running[self._submit(executor, batch)] = batch
            lost = None
            for future in futures.wait(running, RECOUNT_EVERY, futures.FIRST_COMPLETED).done:
                batch = running.pop(future)
                error = futures.CancelledError() if future.cancelled() else future.exception()
                if error is None:
                    done += sum(run.left / at_start[run] for run in batch)
                    if unfinished := self._keep(batch, future.result()):
                        begun.appendleft(unfinished)
                    done -= sum(run.left / at_start[run] for run in batch)
                    progress(round(done / len(at_start), 6))
                elif isinstance(error, futures.BrokenExecutor | futures.CancelledError):
                    lost = error
                elif len(batch) > 1:
                    begun.extend([run] for run in batch)
                else:
                    failures.append(Failure(batch[0].condition.name, batch[0].seed, error))
            if lost:
                raise lost
        self.pending = [run for run in self.pending if run.left]
        return failures

    def _require_memory(self, jobs: int) -> None:
        """Refuse a condition whose runs would not fit in memory, as many as train at one time."""
        for name, group in groupby(self.pending, lambda run: run.condition.name):
            runs = list(group)
            count = min(len(runs), jobs * runs[0].pace.batch)
            settings = runs[0].condition.settings
            with closing(assembly.start(settings, 0)) as run:
                size = count * sum(run_bytes(run))
            remedy = "Use fewer --jobs or seeds, or smaller tables, networks or replay buffers."
            require_memory(f"{count:,} runs of {name!r} at once", size, memory_left(), remedy)

    def _unfinished(self, condition: Condition) -> Iterator[_Pending]:
        pace = None
        for seed in self.store.experiment.seeds_of(condition):
            try:
                outcome = self.store.load(condition, seed)
            except DamagedFileError:
                folder = self.store.run_folder(condition, seed)
                self.notify(f"{folder} is damaged, so it is run again.")
                self._damaged.append((condition, seed))
                outcome = None
            if outcome is not None:
                folder = self.store.run_folder(condition, 0).parent
                _require_same_code(condition, outcome, f"choose another --out, or remove {folder}")
                # A new bound asks for a new diagnosis, for which the run replays its transcript.
                bound = condition.settings.get("max_periods")
                if bound and (outcome.figures or {}).get("max_periods", bound) != bound:
                    outcome = None
            if outcome is None or outcome.figures is None:
                if pace is None:
                    self.store.require_extensible(condition)
                    pace = pace_of(condition.settings)
                taken = outcome.steps if outcome else 0
                yield _Pending(condition, seed, taken, bool(outcome), pace)

    def _submit(
        self, executor: futures.Executor, batch: list[_Pending]
    ) -> futures.Future[list[Outcome]]:
        jobs = []
        for run in batch:
            saved = self.store.load(run.condition, run.seed) if run.stored else None
            transcript = self.store.run_folder(run.condition, run.seed).absolute() / TRANSCRIPT
            checkpoint = saved.arrays if saved else None
            jobs.append(Job(run.condition.settings, run.seed, checkpoint, transcript))
        return executor.submit(work, jobs, batch[0].pace.stride)

    def _keep(self, batch: list[_Pending], outcomes: list[Outcome]) -> list[_Pending]:
        for run, outcome in zip(batch, outcomes, strict=True):
            again = "give every worker the same code, and run the command again"
            _require_same_code(run.condition, outcome, again)
            self.store.save(run.condition, run.seed, outcome)
            run.stored = True
            run.steps = run.condition.settings["steps"] if outcome.figures else outcome.steps
        return [run for run in batch if run.left]


def _require_same_code(condition: Condition, outcome: Outcome, remedy: str) -> None:
    """Refuse a run that another version of a user's own module made."""
    for module, now in own.sources(condition.settings).items():
        if outcome.packages.get(module, now) != now:
            raise ValueError(
                f"{module} is not what it was in a run of {condition.name!r}, and runs of "
                f"different code must not be mixed: {remedy}."
            )


def _next_batch(fresh: deque[_Pending], kinds: Counter[Pace], workers: int) -> list[_Pending]:
    """Runs of one pace: as many as train well together, but few enough to share the work."""
    batch: list[_Pending] = []
    pace = fresh[0].pace
    size = min(pace.batch, math.ceil(kinds[pace] / workers))
    while fresh and fresh[0].pace == pace and len(batch) < size:
        batch.append(fresh.popleft())
    return batch
