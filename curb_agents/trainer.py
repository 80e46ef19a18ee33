"""`train`, for one seed or many."""

import copy
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import islice
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from curb_agents.engines import choice
from curb_agents.engines.choice import Progress
from curb_agents.learners.protocol import Learners, Role, is_learner, is_sb3, reseed_all
from curb_agents.learners.saving import StoredLearner
from curb_agents.training.memory import memory_left, require_memory, run_bytes
from curb_agents.training.result import Result
from curb_agents.training.run import PATIENCE, POINTS, Log, Run
from curb_envs import checks
from curb_wrappers.remedy import remedies_of

MAX_COUNT = 100_000
"""The most seeds, and the most environments."""
_SMALLER = (
    "Train fewer seeds or environments in one call and keep only what you need of their results, "
    "or use fewer points, or smaller tables, networks or replay buffers."
)


def train(
    env: ParallelEnv,
    learners: Learners,
    steps: int,
    seed: int = 0,
    engine: str = "auto",
    *,
    until_converged: bool = False,
    patience: int = PATIENCE,
    points: int = POINTS,
    progress: Progress | None = None,
    log: Log | None = None,
) -> Result:
    """Let independent learners play `env`, starting a new episode whenever one ends.

    Args:
        env: Any parallel environment, under `CURB` or not. It is reset with `seed`.
        learners: A class such as `QLearner` (or a `functools.partial` of one) for all agents, or
            a list or dict with one for each: a class, a ready learner, or a rule that a seat takes
            as a rival, such as `"tit_for_tat"`, a fixed action or a `Strategy` class.
        steps: The length of the run; with `until_converged`, its limit.
        seed: Seeds the environment, the wrapper and each learner that is built here.
        engine: `"auto"` takes the `"compiled"` path where every part is built in or registered,
            and the `"python"` path otherwise. Both give the same result.
        until_converged: Stop once no greedy policy has changed for `patience` steps.
        points: About how many points the curves have.
        progress: Called now and then with the number of steps taken since its last call.
        log: Called as `log(values, step)` for each point of the curves, as soon as it is known.
            `values` are the means since the last call, named as in `Result.to_frame`.

    Example:
        >>> from curb_agents import QLearner
        >>> from curb_envs import bertrand_v0
        >>> result = train(bertrand_v0.parallel_env(), QLearner, steps=1000)
        >>> result.engine, result.steps
        ('compiled', 1000)
    """
    checks.choice("engine", engine, choice.CHOICES)
    run = Run(env, learners, steps, seed, until_converged, patience, points, log)
    _warn_of_unused(run)
    return _finish([run], engine, progress)[0]


def train_many(
    envs: ParallelEnv | Iterable[ParallelEnv],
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

    Tables train on up to `jobs` cores, all by default. Networks train as one batch, and runs on the
    Python path one after another. The results come environment by environment, and seed by seed
    within each. `options` are those of `train`, but for `log`.

    Ready learners are copied too: each copy starts from what the learner knows, and draws from the
    run's seed. Callbacks are not copied, so they hear of every run.

    Every result keeps its learners and curves. Runs that would not fit in memory together, judged
    by each environment's first as it starts, are refused before any is trained.
    """
    checks.choice("engine", engine, choice.CHOICES)
    if options.get("log"):
        raise ValueError("One log would mix the figures of all runs: call train for each seed.")
    if not np.iterable(seeds):
        seeds = range(checks.integer("seeds", seeds, at_least=1, at_most=MAX_COUNT))
    seeds = [checks.integer("seed", seed) for seed in _listed("seeds", seeds)]
    jobs = cores() if jobs is None else checks.integer("jobs", jobs, at_least=1)
    several = isinstance(envs, Iterable) and not isinstance(envs, ParallelEnv)
    conditions = _listed("envs", envs) if several else [envs]
    if not conditions or not seeds:
        raise ValueError(f"envs={envs!r} and seeds={seeds!r} leave nothing to train: add one.")
    count = len(conditions) * len(seeds)
    begun: dict[int, Run] = {}

    def begin(task: int) -> Run:
        place, seed = divmod(task, len(seeds))
        return run_on_copies(conditions[place], learners, steps, seeds[seed], **options)

    def finish(group: list[int], progress: Progress | None) -> list[Result]:
        runs = [begun.pop(task) if task in begun else begin(task) for task in group]
        return _finish(runs, engine, progress)

    try:
        batched, threaded, in_turn = _plan(begin, begun, count, len(seeds), engine, jobs)
        results = finish(batched, progress)
        results += _in_threads(finish, threaded, jobs, progress)
        results += [finish([task], progress)[0] for task in in_turn]
    finally:
        for run in begun.values():  # Those that a refusal or a fault kept from training.
            run.close()
    by_task = dict(zip(batched + threaded + in_turn, results, strict=True))
    return [by_task[task] for task in range(count)]


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _listed(name: str, values: Any) -> list[Any]:
    if len(listed := list(islice(values, MAX_COUNT + 1))) > MAX_COUNT:
        raise ValueError(f"{name}={values!r:.80} has over {MAX_COUNT:,} entries: give fewer.")
    return listed


def _plan(
    begin: Callable[[int], Run],
    begun: dict[int, Run],
    count: int,
    seeds: int,
    engine: str,
    jobs: int,
) -> tuple[list[int], list[int], list[int]]:
    """The tasks to train as a batch, in threads, and in turn. Runs that it keeps go into `begun`.

    Each environment's first run shows its path, its size and any fault, before anything is trained.
    """
    limit, held, passing = memory_left(), 0, 0
    for task in range(min(count, 2)):
        begun[task] = begin(task)
    _warn_of_unused(begun[0])
    batched: list[int] = []
    threaded: list[int] = []
    in_turn: list[int] = []
    for first in range(0, count, seeds):
        run = begun[first] = begun.get(first) or begin(first)
        chosen = choice.select(run, engine)
        group = batched if chosen.batches else in_turn if chosen.name == "python" else threaded
        group.extend(range(first, first + seeds))
        if count > 1:
            kept, working = run_bytes(run, other=begun[0 if first else 1])
            held += seeds * (kept + working if group is batched else kept)
            passing = max(passing, working * (min(jobs, len(group)) if group is threaded else 1))
            what = f"{first + seeds:,} of {count:,} runs".removeprefix(f"{count:,} of ")
            require_memory(what, held + passing, limit, _SMALLER)
        if first > 1 and held >= limit / 8:
            # It is begun again in its turn, so that a refusal does not first fill the memory.
            begun.pop(first).close()
    return batched, threaded, in_turn


def _warn_of_unused(run: Run) -> None:
    if (patience := run.recording.patience) != PATIENCE and not run.can_converge:
        checks.unused("patience", patience, "these learners count no `policy_changes`.")


def _finish(runs: list[Run], engine: str, progress: Progress | None) -> list[Result]:
    with ExitStack() as stack:
        for run in runs:
            stack.callback(run.close)
        names = choice.advance(runs, engine=engine, progress=progress)
    return [run.result(name) for run, name in zip(runs, names, strict=True)]


def _in_threads(
    finish: Callable[[list[int], Progress], list[Result]],
    tasks: list[int],
    jobs: int,
    progress: Progress | None,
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
            return list(pool.map(lambda task: finish([task], report)[0], tasks))
        finally:
            abandoned.set()


def run_on_copies(env: ParallelEnv, learners: Any, steps: int, seed: int, **options: Any) -> Run:
    """A run that leaves `env` and `learners` as they are, and draws only from `seed`."""
    # One memo for both, so that a learner that watches the environment watches the copy.
    memo = {id(callback): callback for callback in _listeners(env)}
    env = copy.deepcopy(env, memo)
    of_env = set(memo)
    learners = copy.deepcopy(learners, memo)
    copied = [part for key, part in memo.items() if key not in of_env]
    _require_own_files(copied)
    reseed_all(copied, np.random.SeedSequence(seed, spawn_key=[2]))
    run = Run(env, learners, steps, seed, **options)
    for agent, learner in run.learners.items():
        if isinstance(learner, StoredLearner) and any(learner is part for part in memo.values()):
            learner.rng = np.random.default_rng(Role.of(env, agent, seed).seed)
    return run


def _listeners(env: ParallelEnv) -> list[Any]:
    """The callbacks that report to the user, and are no method of a wrapper or a learner."""
    return [
        callback
        for remedy in remedies_of(env)
        for callback in remedy.delivery.callbacks
        if not isinstance(owner := getattr(callback, "__self__", None), ParallelEnv)
        and not is_learner(owner)
    ]


def _require_own_files(parts: list[Any]) -> None:
    """Refuse callbacks of Stable-Baselines3 whose copies would write over each other's files."""
    for part in filter(is_sb3, parts):
        for name in ("save_path", "best_model_save_path", "log_path"):
            if path := getattr(part, "__dict__", {}).get(name):
                raise ValueError(
                    f"Every run would write to {path}, the {name} of its {type(part).__name__}: "
                    "call train for each seed, with a folder of its own."
                )
