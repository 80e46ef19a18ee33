"""`train`, for one seed or many."""

import copy
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any

from pettingzoo import ParallelEnv

from curb_agents import engines
from curb_agents.engines import Progress
from curb_agents.protocol import LearnerSpec
from curb_agents.result import Result
from curb_agents.run import Run
from curb_envs import checks

Learners = LearnerSpec | Sequence[LearnerSpec]


def train(
    env: ParallelEnv,
    learners: Learners,
    steps: int,
    seed: int = 0,
    engine: str = "auto",
    *,
    until_converged: bool = False,
    patience: int = 100_000,
    points: int = 200,
    progress: Progress | None = None,
) -> Result:
    """Let independent learners play `env`, starting a new episode whenever one ends.

    Args:
        env: Any parallel environment, under `CURB` or not. It is reset with `seed`.
        learners: A class such as `QLearner` (or a `functools.partial` of one) for all agents, or
            a list or dict with a class or a ready learner for each.
        steps: The length of the run; with `until_converged`, its limit.
        seed: Seeds the environment, the wrapper and each learner that is built here.
        engine: `"auto"` takes the compiled path where every part is built in, and Python
            otherwise. Both give the same result.
        until_converged: Stop once no greedy policy has changed for `patience` steps.
        points: About how many points the curves have.
        progress: Called now and then with the number of steps taken since its last call.

    Example:
        >>> from curb_agents import QLearner
        >>> from curb_envs import bertrand_v0
        >>> result = train(bertrand_v0.parallel_env(), QLearner, steps=1000)
        >>> result.engine, result.steps
        ('compiled', 1000)
    """
    checks.choice("engine", engine, engines.CHOICES)
    run = Run(
        env,
        learners,
        steps,
        seed,
        until_converged=until_converged,
        patience=patience,
        points=points,
    )
    return _finish([run], engine, progress)[0]


def train_many(
    envs: ParallelEnv | Sequence[ParallelEnv],
    learners: Learners,
    steps: int,
    seeds: int | Iterable[int] = 20,
    engine: str = "auto",
    *,
    jobs: int | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> list[Result]:
    """`train` on a copy of each environment for each seed, with the same results, but faster.

    Tables train on `jobs` cores, all by default. Networks train as one batch. The results come
    environment by environment, and seed by seed within each. `options` are those of `train`.
    """
    checks.choice("engine", engine, engines.CHOICES)
    if not isinstance(seeds, Iterable):
        seeds = range(checks.integer("seeds", seeds, at_least=1, at_most=100_000))
    seeds = [checks.integer("seed", seed) for seed in seeds]
    jobs = cores() if jobs is None else checks.integer("jobs", jobs, at_least=1)
    conditions = envs if isinstance(envs, Sequence) else [envs]
    tasks = [(env, seed) for env in conditions for seed in seeds]
    if not tasks:
        raise ValueError(f"envs={envs!r} and seeds={seeds!r} leave nothing to train: add one.")

    def begin(env: ParallelEnv, seed: int) -> Run:
        return Run(copy.deepcopy(env), copy.deepcopy(learners), steps, seed, **options)

    first = begin(*tasks[0])
    chosen = engines.select(first, engine)

    def run_of(task: int) -> Run:
        return begin(*tasks[task]) if task else first

    if chosen.batches:
        return _finish([run_of(task) for task in range(len(tasks))], engine, progress)
    if chosen.name == "python":
        return [_finish([run_of(task)], engine, progress)[0] for task in range(len(tasks))]
    return _in_threads(run_of, len(tasks), engine, jobs, progress)


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _finish(runs: list[Run], engine: str, progress: Progress | None) -> list[Result]:
    with ExitStack() as stack:
        for run in runs:
            stack.callback(run.close)
        names = engines.advance(runs, engine=engine, progress=progress)
    return [run.result(name) for run, name in zip(runs, names, strict=True)]


def _in_threads(
    run_of: Callable[[int], Run], count: int, engine: str, jobs: int, progress: Progress | None
) -> list[Result]:
    abandoned, lock = threading.Event(), threading.Lock()

    def report(steps: int) -> None:
        if abandoned.is_set():
            raise InterruptedError
        if progress:
            with lock:
                progress(steps)

    with ThreadPoolExecutor(jobs) as pool:
        try:
            return list(pool.map(lambda k: _finish([run_of(k)], engine, report)[0], range(count)))
        finally:
            abandoned.set()
