"""The speed of training and of diagnosis."""

import shlex
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import curb_agents
from curb_agents import QLearner, diagnose, train
from curb_agents.engines import choice
from curb_agents.training.run import Run
from curb_benchmarks.diagnoses import diagnose_file
from curb_benchmarks.output.tables import Table
from curb_benchmarks.speed.timing import STEPS, Work, compare, timed, warmed, works_at
from curb_benchmarks.speed.workloads import SEEDS, WORKLOADS, step_at_random, train_seeds
from curb_envs import bertrand_v0
from curb_envs.registry import make_seat
from curb_wrappers import CURB, PriceRule, RegretTax, Yardstick

CALLS = 20_000


def tabular(repeats: int, peer: str | None = None, before: Path | None = None) -> Table:
    """Whole runs of the compiled engine. `peer` is a command that prints its steps last."""
    plain, shared = bertrand_v0.parallel_env(), ("plain", "CURB", "noisy Cournot, plain")
    others = {
        "CURB.paper, λ = 0.5": (CURB.paper(plain, 0.5), 1),
        # Near the threshold, play takes longer to settle under either recipe.
        "CURB, λ = 0.2": (CURB(plain, 0.2), 1),
        "CURB.paper, λ = 0.2": (CURB.paper(plain), 1),
        "RegretTax": (RegretTax(plain), 1),
        "PriceRule, rise_every=3": (PriceRule(plain, rise_every=3), 1),
        "PriceRule, hold_cuts=5": (PriceRule(plain, hold_cuts=5), 1),
        "PriceRule, cap=1.7": (PriceRule(plain, cap=1.7), 1),
        "Yardstick": (Yardstick(plain), 1),
        "CURB, adaptive": (CURB(plain, injection="adaptive"), 1),
        "CURB, window 50,000": (CURB(plain, window=50_000), 1),
        "CURB, two cores": (CURB(plain), 2),
    }
    runs = {name: WORKLOADS[name] for name in shared}
    for name, (env, jobs) in others.items():
        runs[name] = partial(train_seeds, env, QLearner, seeds=SEEDS, jobs=jobs)
    with works_at(before, dict.fromkeys(shared, STEPS)) as earlier:
        works = warmed(runs, dict.fromkeys(runs, STEPS))
        if peer:
            works["peer"] = partial(run_peer, peer)
        references = ["plain", "CURB", *(["peer"] if peer else [])]
        return compare("Q-learning, two firms, compiled", works, references, repeats, earlier)


def python(repeats: int, before: Path | None = None) -> Table:
    """The path that learners of other libraries take, one call of `step` after another."""
    shared = {"market's step": CALLS, "CURB's step": CALLS, "train, CURB": CALLS // 5}
    tax = partial(step_at_random, RegretTax(bertrand_v0.parallel_env()))
    runs = {name: WORKLOADS[name] for name in shared} | {"RegretTax's step": tax}
    with works_at(before, shared) as earlier:
        works = warmed(runs, dict.fromkeys(runs, CALLS) | shared)
        return compare("The Python path", works, ["market's step"], 3 * repeats, earlier)


def phases(repeats: int) -> Table:
    """Where the time of a step goes: by the stage of a run, as each part of CURB is added."""
    plain = bertrand_v0.parallel_env()
    envs = {
        "market and learners": plain,
        "with the window and penalty": CURB(plain, injection=None),
        "with our injection too": CURB(plain),
        "CURB.paper": CURB.paper(plain),
    }
    rows = []
    for name, env in envs.items():
        train(env, QLearner, 200)
        seconds = np.zeros((repeats, 10, 3))
        for repeat, seed in np.ndindex(seconds.shape[:2]):
            run = Run(env, QLearner, STEPS, seed)
            for third in range(3):
                seconds[repeat, seed, third] = timed(partial(choice.advance, [run], STEPS // 3))[0]
        each = np.median(seconds.mean(axis=1), axis=0) / (STEPS // 3) * 1e9
        rows.append([name, *(f"{value:.0f}" for value in (*each, each.mean()))])
    header = ["", "First million", "Second", "Third", "Whole run"]
    return Table("Nanoseconds per step", header, rows)


def deep(repeats: int, before: Path | None = None) -> Table:
    """Our DQN against Stable-Baselines3's, with the same network and one update per step."""
    ours, sb3 = curb_agents.DQNLearner, curb_agents.sb3
    from stable_baselines3 import DQN

    from curb_agents.learners.dqn.networks import one_thread

    env, baseline = CURB(bertrand_v0.parallel_env(observation="scaled")), "SB3 pair, each alone"
    options: dict[str, Any] = {
        "policy_kwargs": {"net_arch": [32, 32]},
        "learning_rate": 1e-3,
        "gamma": 0.95,
        "train_freq": 1,
        "buffer_size": 10_000,
        "learning_starts": 32,
        "target_update_interval": 100,
        "device": "cpu",
    }

    def each_alone() -> int:
        # Their best case: two plain `learn` calls, with no bridge and no wrapper to pay for.
        with one_thread():
            for _ in range(2):
                seat = make_seat("bertrand", rivals=0, observation="scaled")
                DQN("MlpPolicy", seat, **options).learn(1_000)
        return 1_000

    for learner in (sb3(DQN, **options), ours):
        train(env, learner, 200, engine="python")
    works: dict[str, Work] = {
        baseline: each_alone,
        "SB3 pair, bridged": partial(train_seeds, env, sb3(DQN, **options), 1_000, 1),
        "DQNLearner pair, Python path": partial(train_seeds, env, ours, 5_000, 1, engine="python"),
    }
    shared = {"DQNLearner pair": 20_000, "DQNLearner, 20 seeds batched": 10_000}
    with works_at(before, shared) as earlier:
        works |= warmed({name: WORKLOADS[name] for name in shared}, shared)
        return compare("DQN under CURB, one core", works, [baseline], repeats, earlier)


def diagnosis(strategies: Path | None = None) -> Table:
    """Full diagnoses, every figure read: of three trained firms, and of a strategy file."""
    env = bertrand_v0.parallel_env(n_firms=3)
    result = train(env, QLearner, 2 * STEPS)
    rows = [["3 firms, 3,375 states", f"{timed(lambda: str(diagnose(env, result)))[0]:.3f}"]]
    if strategies:
        seconds, texts = timed(partial(diagnose_strategies, strategies))
        rows.append([f"{len(texts)} pairs from a file", f"{seconds:.3f}"])
    return Table("Diagnosis", ["", "Seconds"], rows)


def diagnose_strategies(path: Path) -> list[str]:
    return list(map(str, diagnose_file(path, bertrand_v0.parallel_env(grid="calvano")).values()))


def run_peer(command: str) -> int:
    # Windows splits a command line itself, and its backslashes are no escapes.
    words = command if sys.platform == "win32" else shlex.split(command)
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    last = ["", *done.stdout.split()][-1]
    if done.returncode or not last.isdecimal():
        raise ValueError(
            f"--peer {command!r} ended with status {done.returncode} and the output {last!r}: give "
            "a command that trains on one core, and prints the number of its steps last."
        )
    return int(last)
