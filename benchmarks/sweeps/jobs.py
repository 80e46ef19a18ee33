"""The work that a sweep hands out. It takes and returns plain data, so a worker needs no disk."""

import functools
from collections import defaultdict
from contextlib import ExitStack, suppress
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np

from curb_agents.diagnostics.policies import tabulate
from curb_agents.training import engines
from curb_benchmarks.planning import settings
from curb_benchmarks.planning.settings import Settings
from curb_benchmarks.sweeps import controls
from curb_benchmarks.sweeps.freezing import freeze_at
from curb_envs.support.arrays import Arrays, arrays_in, prefixed, under


class Job(NamedTuple):
    """One run, from its start or from a checkpoint."""

    settings: Settings
    seed: int
    checkpoint: Arrays | None = None


class Outcome(NamedTuple):
    """How far a run got: its result's `figures` and arrays, or no figures and a checkpoint.

    `packages` are the versions on the machine that did the work.
    """

    steps: int
    figures: dict[str, Any] | None
    arrays: Arrays
    packages: dict[str, str]


def work(jobs: list[Job], steps: int) -> list[Outcome]:
    """Take about `steps` more steps of each run. Networks among them train as one batch."""
    with ExitStack() as stack:
        tasks = [stack.enter_context(_Task(job)) for job in jobs]
        _advance(tasks, steps)
        _advance([task for task in tasks if task.take_over()], steps)
        frozen = [task for task in tasks if task.freeze()]
        _advance(frozen, steps)
        return [task.outcome() for task in tasks]


def _advance(tasks: list["_Task"], steps: int) -> None:
    together = defaultdict(list)
    for task in tasks:
        together[task.stride(steps)].append(task)
    for stride, group in together.items():
        names = engines.advance([task.run for task in group], stride)
        for task, name in zip(group, names, strict=True):
            task.engine = name


class _Task:
    """A job's way to its result: a control's donor, training, freezing, and the last steps."""

    engine: str

    def __init__(self, job: Job) -> None:
        self.settings, self.seed, saved = job.settings, job.seed, job.checkpoint or {}
        self.frozen: tuple[int, int, Arrays] | None = None
        self.tv, self.put_off = saved.get("borrowed_tv"), None
        self.lending = self.settings["control"] != "none" and self.tv is None
        if self.lending:
            self.run = controls.donor(self.settings, self.seed)
            # A checkpoint of an earlier release has the run's own state, but not the donor's TV.
            own, saved = saved, under("donor", saved)
            self.put_off = None if saved else own
        else:
            self._start()
        if saved:
            self.run.restore(saved)

    def __enter__(self) -> "_Task":
        return self

    def __exit__(self, *_: object) -> None:
        self.run.close()

    def stride(self, steps: int) -> int:
        """How far to go now. Nothing is checkpointed between freezing and the end."""
        left = self.run.steps - self.run.taken
        if self.frozen or (self.lending and self.put_off):
            return left
        if self.lending:
            return steps
        return max(min(steps, freeze_at(self.settings, self.run) - self.run.taken), 0)

    def take_over(self) -> bool:
        """Go on from a finished donor to the run itself."""
        if not (self.lending and self.run.finished):
            return False
        self.tv = controls.lent(self.settings, self.run.result(self.engine).curves)
        self.run.close()
        self.lending = False
        self._start()
        if self.put_off:
            self.run.restore(self.put_off)
        return True

    def freeze(self) -> bool:
        """Take down the greedy policies, if the time has come."""
        run, env = self.run, self.run.env.unwrapped
        if self.lending or not (run.finished or run.taken >= freeze_at(self.settings, run)):
            return False
        arrays = {}
        if settings.policies_fit(env):
            policies = tabulate(env, run.learners)
            arrays["policies"] = policies.astype(np.min_scalar_type(max(env.market.shape)))
        self.frozen = run.taken, env.state_index, arrays
        return True

    def outcome(self) -> Outcome:
        if self.lending:
            return Outcome(0, None, prefixed("donor", self.run.snapshot()), _packages())
        if self.frozen is None:
            borrowed = {} if self.tv is None else {"borrowed_tv": self.tv}
            return Outcome(self.run.taken, None, self.run.snapshot() | borrowed, _packages())
        result, (frozen_at, state, arrays) = self.run.result(self.engine), self.frozen
        scalars = ("collusion_index", "consumer_surplus", "steps", "converged_at", "engine")
        figures = {name: getattr(result, name) for name in scalars}
        figures |= {"frozen_at": frozen_at, "state": state}
        arrays |= {name: getattr(result, name) for name in ("profits", "actions", "tv", "penalty")}
        arrays |= prefixed("curves", arrays_in(result.curves))
        return Outcome(result.steps, figures, arrays, _packages())

    def _start(self) -> None:
        tv = None if self.tv is None else controls.borrowed(self.settings, self.tv)
        self.run = settings.start(self.settings, self.seed, tv)


@functools.cache
def _packages() -> dict[str, str]:
    versions = {}
    for package in ("curb-marl", "numpy", "numba", "torch"):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
