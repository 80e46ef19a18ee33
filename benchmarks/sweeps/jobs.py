"""The work that a sweep hands out, as plain data. Only a language model needs a worker's disk."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from curb_agents import Result, diagnose, position_of
from curb_agents.diagnostics.policies import discount_of
from curb_agents.engines import choice
from curb_agents.learners.language.firm import is_language_model
from curb_agents.training.run import Run
from curb_benchmarks.planning import assembly, own
from curb_benchmarks.planning.settings import Settings
from curb_jit import Arrays, arrays_in, prefixed, under
from curb_wrappers import Recorded

DONOR_SEEDS = 1_000_000
"""A yoked run takes its TV from the seed this much higher."""
YOKED_POINTS = 150_000
UNBOUNDED = "a language model is diagnosed only if the experiment sets max_periods"


class Job(NamedTuple):
    """One run, from its start or from a checkpoint. A language model's calls go to `transcript`."""

    settings: Settings
    seed: int
    checkpoint: Arrays | None = None
    transcript: Path | None = None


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
        tasks = [stack.enter_context(closing(_Task(job))) for job in jobs]
        _advance(tasks, steps)
        _advance([task for task in tasks if task.take_over()], steps)
        return [task.outcome() for task in tasks]


def _advance(tasks: list["_Task"], steps: int) -> None:
    together = defaultdict(list)
    for task in tasks:
        together[task.stride(steps)].append(task)
    for stride, group in together.items():
        names = choice.advance([task.run for task in group], stride)
        for task, name in zip(group, names, strict=True):
            task.engine = name


class _Task:
    """A job's way to its result: a control's donor, and then its own training."""

    engine: str

    def __init__(self, job: Job) -> None:
        self.settings, self.seed, saved = job.settings, job.seed, job.checkpoint or {}
        self.tv, self.put_off, self.transcript = saved.get("borrowed_tv"), None, job.transcript
        self.on_donor = self.settings["control"] != "none" and self.tv is None
        if self.on_donor:
            self.run = self._with_transcripts(_donor(self.settings, self.seed))
            # A checkpoint of an earlier release has the run's own state, but not the donor's TV.
            of_donor = under("donor", saved)
            self.put_off = None if of_donor else saved
            saved = of_donor
        else:
            self._start()
        if saved:
            self.run.restore(saved)
        own.sources(self.settings)  # As they were imported just now, and not after the run.

    def close(self) -> None:
        self.run.close()

    def stride(self, steps: int) -> int:
        """How far to go now. A donor that another checkpoint waits for is not checkpointed."""
        return self.run.steps if self.on_donor and self.put_off else steps

    def take_over(self) -> bool:
        """Go on from a finished donor to the run itself."""
        if not (self.on_donor and self.run.finished):
            return False
        curves = self.run.result(self.engine).curves
        self.tv = curves.overall(curves.tv) if self.settings["control"] == "constant" else curves.tv
        self.run.close()
        self.on_donor = False
        self._start()
        if self.put_off:
            self.run.restore(self.put_off)
        return True

    def _frozen(self) -> tuple[dict[str, Any], Arrays]:
        """The greedy policies or else the trials of a simulation, and what a diagnosis needs."""
        run, settings, learners = self.run, self.settings, list(self.run.learners.values())
        figures: dict[str, Any] = {"frozen_at": run.taken, "state": run.env.unwrapped.state_index}
        arrays: Arrays = {}
        bound = None
        if paid := any(map(is_language_model, learners)):
            figures["max_periods"] = bound = settings.get("max_periods")
            if bound is None:
                return figures | {"undiagnosed": UNBOUNDED}, arrays
        # A server's fault passes, so it fails the run, which then resumes from its transcript.
        with nullcontext() if paid else _noting(figures, "undiagnosed"):
            figures["position"] = position_of(run.env)
            figures["discounts"] = [discount_of(each) for each in learners]
            env = assembly.scored_in(settings) if settings["score_in"] else run.env
            if (policies := assembly.policies_of(settings, env, learners)) is not None:
                arrays["policies"] = policies
            else:
                options: Any = {"method": "simulation", "seed": self.seed, "progress": _unheard}
                # A learner without `greedy` cannot be frozen, and may keep its memory in `learn`.
                options["learn"] = env is run.env and not all(
                    hasattr(e, "greedy") or is_language_model(e) for e in learners
                )
                report = diagnose(env, learners, figures["position"], max_periods=bound, **options)
                if trials := report.trials:
                    arrays |= prefixed("trials", trials._asdict())
        return figures, arrays

    def outcome(self) -> Outcome:
        packages = _packages() | own.sources(self.settings)
        if self.on_donor:
            return Outcome(0, None, prefixed("donor", self.run.snapshot()), packages)
        if not self.run.finished:
            borrowed = {} if self.tv is None else {"borrowed_tv": self.tv}
            return Outcome(self.run.taken, None, self.run.snapshot() | borrowed, packages)
        result, (figures, arrays) = self.run.result(self.engine), self._frozen()
        if name := self.settings.get("measure"):
            with _noting(figures, "unmeasured"):
                found = own.find(name)(self.run.env, result, self._retrain)
                figures["measures"] = {str(key): float(value) for key, value in found.items()}
        scalars = ("collusion_index", "consumer_surplus", "steps", "converged_at", "engine")
        figures |= {name: getattr(result, name) for name in scalars}
        arrays |= {name: getattr(result, name) for name in ("profits", "actions", "tv", "penalty")}
        arrays |= prefixed("curves", arrays_in(result.curves))
        return Outcome(result.steps, figures, arrays, packages)

    def _retrain(self, seed: int, watch: Callable[[Any], object] | None = None) -> Result:
        """Another seed's result. `watch` is shown its environment about 200 times on the way."""
        if self.tv is not None:
            raise ValueError("a control cannot be trained again on another seed")
        with closing(self._with_transcripts(assembly.start(self.settings, seed))) as run:
            while watch and not run.finished:
                choice.advance([run], run.steps // 200 + 1)
                watch(run.env)
            return run.result(*choice.advance([run]))

    def _start(self) -> None:
        tv = None if self.tv is None else Recorded(self.tv, _hold(self.settings))
        self.run = self._with_transcripts(assembly.start(self.settings, self.seed, tv))

    def _with_transcripts(self, run: Run) -> Run:
        """The same run, whose language models all have a transcript."""
        for firm in filter(is_language_model, run.learners.values()):
            firm.transcript.path = firm.transcript.path or self.transcript
        return run


def _unheard(periods: int) -> None:
    """A sweep shows its own progress."""


def _donor(settings: Settings, seed: int) -> Run:
    """A control pays for the TV of another run, and not for its own. This is that run."""
    real = {**settings, "until_converged": False}
    if settings["control"] == "constant":
        return assembly.start(real, seed)
    points = max(settings["steps"] // _hold(settings), 1)
    return assembly.start(real, seed + DONOR_SEEDS, points=points)


def _hold(settings: Settings) -> int:
    """The steps for which each of a donor's values stands."""
    return 1 if settings["control"] == "constant" else math.ceil(settings["steps"] / YOKED_POINTS)


@contextmanager
def _noting(figures: dict[str, Any], key: str) -> Iterator[None]:
    """A finished run is kept even if its analysis fails, with the reason under `key`."""
    try:
        yield
    except Exception as error:
        figures[key] = str(error) if isinstance(error, ValueError) else repr(error)


@functools.cache
def _packages() -> dict[str, str]:
    versions = {}
    for package in ("curb-marl", "numpy", "numba", "torch", "stable-baselines3"):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
