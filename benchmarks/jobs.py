"""The work that a sweep hands out. It takes and returns plain data, so a worker needs no disk."""

from typing import Any, NamedTuple

import numpy as np

from curb_agents import engines, storage
from curb_agents.diagnostics.policies import tabulate
from curb_agents.run import Run
from curb_agents.storage import Arrays
from curb_benchmarks import settings
from curb_benchmarks.settings import Settings

MAX_POLICY_STATES = 1_000_000
"""A run with more states than this is stored without its policies."""


class Job(NamedTuple):
    """One run, from its start or from a checkpoint."""

    settings: Settings
    seed: int
    checkpoint: Arrays | None = None


class Outcome(NamedTuple):
    """How far a run got: its result's `figures` and arrays, or no figures and a checkpoint."""

    steps: int
    figures: dict[str, Any] | None
    arrays: Arrays


def work(jobs: list[Job], steps: int) -> list[Outcome]:
    """Take up to `steps` more steps of each run. Networks among them train as one batch."""
    runs = [settings.start(job.settings, job.seed) for job in jobs]
    for run, job in zip(runs, jobs, strict=True):
        if job.checkpoint is not None:
            run.restore(job.checkpoint)
    names = engines.advance(runs, steps)
    return [
        _finished(run, engine) if run.finished else Outcome(run.taken, None, run.snapshot())
        for run, engine in zip(runs, names, strict=True)
    ]


def _finished(run: Run, engine: str) -> Outcome:
    result, env = run.result(engine), run.env.unwrapped
    scalars = ("collusion_index", "consumer_surplus", "steps", "converged_at", "engine", "state")
    arrays = {name: getattr(result, name) for name in ("profits", "actions", "tv", "penalty")}
    arrays |= storage.prefixed("curves", storage.arrays_in(result.curves))
    if env.game.memory.n_states <= MAX_POLICY_STATES:
        policies = tabulate(env, result.learners)
        arrays["policies"] = policies.astype(np.min_scalar_type(max(env.market.shape)))
    return Outcome(run.taken, {name: getattr(result, name) for name in scalars}, arrays)
