"""The speed of training, of vector environments and of diagnosis."""

import gc
import itertools
import shlex
import subprocess
import sys
import tracemalloc
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

import curb_agents
from curb_agents import QLearner, diagnose, train
from curb_agents.engines import choice
from curb_agents.training.run import Run
from curb_benchmarks.diagnoses import diagnose_file
from curb_benchmarks.output.tables import Table
from curb_benchmarks.scripted_firms import Punisher
from curb_benchmarks.speed.command import peak_of
from curb_benchmarks.speed.timing import STEPS, WARM_UP, ratio, shared, timed, warm_and_compare
from curb_benchmarks.speed.workloads import (
    COPIES,
    SEAT,
    SEEDS,
    seats,
    step_at_random,
    step_vector,
    train_seeds,
)
from curb_envs import bertrand_v0
from curb_envs.registry import make_seat
from curb_envs.seats.seat import SEAT_PERIODS
from curb_wrappers import CURB, PriceRule, RegretTax, Yardstick

CALLS, VECTOR_STEPS, PLAIN_STEPS = 20_000, 3_000, 50_000
CARTPOLE = "CartPole-v1"
"""Gymnasium's own vector environment, beside which ours are timed."""
TEN_FIRMS = f"""
from curb_benchmarks.speed.workloads import CURB, curb_envs, step_at_random
market = curb_envs.bertrand_v0.parallel_env(n_firms=10, observation="scaled")
step_at_random(CURB(market, warn_unread=False), {CALLS})
"""


def tabular(repeats: int, peer: str | None = None, before: Path | None = None) -> Table:
    """Whole runs of the compiled engine. `peer` is a command that prints its steps last."""
    plain = bertrand_v0.parallel_env()
    envs = {
        "CURB, λ = 0.2": CURB(plain, 0.2),  # Near the threshold, play takes longer to settle.
        "RegretTax": RegretTax(plain),
        "PriceRule, rise_every=3": PriceRule(plain, rise_every=3),
        "PriceRule, hold_cuts=5": PriceRule(plain, hold_cuts=5),
        "PriceRule, cap=1.7": PriceRule(plain, cap=1.7),
        "Yardstick": Yardstick(plain),
        "CURB, nash": CURB(plain, injection="nash"),
        "CURB, adaptive": CURB(plain, injection="adaptive"),
        "CURB, window 50,000": CURB(plain, window=50_000),
    }
    works = shared({"plain": STEPS, "CURB": STEPS, "noisy Cournot, plain": STEPS})
    train_tables = partial(train_seeds, learner=QLearner, steps=STEPS, seeds=SEEDS)
    works |= {name: partial(train_tables, env) for name, env in envs.items()}
    works["CURB, two cores"] = partial(train_tables, CURB(plain), jobs=2)
    if peer:
        works["peer"] = partial(run_peer, peer)
    references = ["plain", "CURB", *(["peer"] if peer else [])]
    return warm_and_compare("Q-learning, two firms, compiled", works, references, repeats, before)


def python(repeats: int, before: Path | None = None) -> Table:
    """The path that learners of other libraries take, one call of `step` after another."""
    works = shared({"market's step": CALLS, "CURB's step": CALLS, "train, CURB": CALLS // 5})
    taxed = RegretTax(bertrand_v0.parallel_env())
    works["RegretTax's step"] = partial(step_at_random, taxed, steps=CALLS)
    return warm_and_compare("The Python path", works, ["market's step"], 3 * repeats, before)


def firms(repeats: int) -> Table:
    """The cost of `step` with ten firms, whose market is a formula, against two with a table."""
    rows = []
    for remedy, observation in itertools.product(("plain", "CURB"), ("index", "scaled")):
        envs = [bertrand_v0.parallel_env(n_firms=n, observation=observation) for n in (2, 10)]
        works = [partial(step_at_random, CURB(env) if remedy == "CURB" else env) for env in envs]
        for work in works:
            work(WARM_UP)
        rounds = [[timed(partial(work, CALLS))[0] for work in works] for _ in range(3 * repeats)]
        two, ten = np.transpose(rounds) / CALLS * 1e6
        times = (f"{np.median(each):.1f}" for each in (two, ten))
        rows.append([f"{remedy}, {observation}", *times, ratio(ten.tolist(), two.tolist())])
    peak = peak_of([sys.executable, "-c", TEN_FIRMS])
    note = f"A process that steps ten firms under CURB peaks at {peak:.0f} MB."
    return Table("Microseconds a step", ["", "Two firms", "Ten", "× two"], rows, [note])


def phases(repeats: int) -> Table:
    """Where the time of a step goes: by the stage of a run, as each part of CURB is added."""
    plain = bertrand_v0.parallel_env()
    envs = {
        "market and learners": plain,
        "with the window and penalty": CURB(plain, injection=None),
        "with injection too": CURB(plain),
    }
    rows = []
    for name, env in envs.items():
        train(env, QLearner, WARM_UP)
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

    def each_alone(steps: int) -> int:
        # Their best case: two plain `learn` calls, with no bridge and no wrapper to pay for.
        with one_thread():
            for _ in range(2):
                seat = make_seat("bertrand", rivals=0, observation="scaled")
                DQN("MlpPolicy", seat, **options).learn(steps)
        return steps

    train_one = partial(train_seeds, env, seeds=1)
    works = {
        baseline: partial(each_alone, steps=1_000),
        "SB3 pair, bridged": partial(train_one, sb3(DQN, **options), steps=1_000),
        "DQNLearner pair, Python path": partial(train_one, ours, steps=5_000, engine="python"),
        **shared({"DQNLearner pair": 20_000, "DQNLearner, 20 seeds batched": 10_000}),
    }
    return warm_and_compare("DQN under CURB, one core", works, [baseline], repeats, before)


def dqn(before: Path | None = None) -> Table:
    """Whole runs, timed once. A batch holds fewer distinct states as exploration fades."""
    return warm_and_compare(
        "DQN, one core", shared({"the paper's DQN runs": 2_000_000}), [], 1, before
    )


def vectors(repeats: int, before: Path | None = None) -> Table:
    """Steps of a copy, with random actions, a seeded reset and every autoreset included."""
    market = CURB(bertrand_v0.parallel_env(max_cycles=SEAT_PERIODS))
    step = partial(step_vector, steps=VECTOR_STEPS)
    works = {
        CARTPOLE: partial(step, gymnasium.make_vec(CARTPOLE, COPIES)),
        **shared({"seats, plain": VECTOR_STEPS, "seats, CURB": VECTOR_STEPS}),
        "seats, RegretTax": partial(step, seats(curb=False, regret_tax=True)),
        "seats, Delay": partial(step, seats(curb=False, delay=True)),
        "seats, CURB, scaled observations": partial(step, seats(observation="scaled")),
        "seats, CURB, episodes of 20": partial(step, seats(max_cycles=20)),
        **shared({"seats, CURB, rivals that learn": VECTOR_STEPS}),
        "all firms, CURB": partial(step, curb_agents.vector_markets(market, COPIES)),
        "seats, CURB, one by one": partial(step, seats(engine="python"), steps=VECTOR_STEPS // 30),
    }
    if find_spec("stable_baselines3"):
        env = curb_agents.sb3_vec_env(SEAT, COPIES, seed=0)
        works["seats, CURB, as a VecEnv"] = partial(_step_vec_env, env, steps=VECTOR_STEPS // 10)
    title = f"Vector environments of {COPIES:,} copies"
    return warm_and_compare(title, works, [CARTPOLE], repeats, before)


def vector_memory(copies: int = COPIES, steps: int = VECTOR_STEPS) -> Table:
    """The peak of all that Python and NumPy allocate, from making the seats to their last step."""
    sizes = {
        "usual size": (copies, steps),
        "10 times the copies": (10 * copies, steps),
        "10 times the steps": (copies, 10 * steps),
    }
    step_vector(gymnasium.make_vec(SEAT, 2), 1)  # Compiled code is not the copies' to pay for.
    peaks = {name: _peak(*size) for name, size in sizes.items()}
    rows = []
    for name, size in sizes.items():
        ratio = peaks[name] / peaks["usual size"]
        rows.append([name, *(f"{n:,}" for n in size), f"{peaks[name] / 2**20:.1f}", f"{ratio:.2f}"])
    return Table("Vector seats under CURB", ["", "Copies", "Steps", "Peak MB", "× usual"], rows)


def _step_vec_env(env: Any, steps: int) -> int:
    env.reset()
    for actions in np.random.default_rng(0).integers(15, size=(steps, env.num_envs)):
        env.step(actions)
    return steps * env.num_envs


def _peak(copies: int, steps: int) -> int:
    gc.collect()
    tracemalloc.start()
    try:
        step_vector(gymnasium.make_vec(SEAT, copies), steps)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def diagnosis(strategies: Path | None = None) -> Table:
    """Full diagnoses, every figure read: of trained firms, a strategy file and scripts."""
    env = bertrand_v0.parallel_env(n_firms=3)
    result = train(env, QLearner, 2 * STEPS)
    rows = [["3 firms, 3,375 states", f"{timed(lambda: str(diagnose(env, result)))[0]:.3f}"]]
    if strategies:
        seconds, texts = timed(partial(diagnose_strategies, strategies))
        rows.append([f"{len(texts)} pairs from a file", f"{seconds:.3f}"])
    firms = [Punisher(firm, late=1) for firm in (0, 1)]
    works = partial(diagnose, bertrand_v0.parallel_env(), firms), partial(_play, firms, PLAIN_STEPS)
    simulated, plain = zip(*([timed(work)[0] for work in works] for _ in range(8)), strict=True)
    rows.append(["Two scripted firms, by simulation", f"{np.median(simulated):.3f}"])
    rows.append([f"The same, over {PLAIN_STEPS:,} plain steps of theirs", ratio(simulated, plain)])
    return Table("Diagnosis", ["", "Seconds"], rows)


def _play(firms: list[Any], steps: int) -> None:
    env = bertrand_v0.parallel_env()
    seen, _ = env.reset(seed=0)
    for _ in range(steps):
        seen = env.step({a: firm.act(seen[a]) for a, firm in zip(seen, firms, strict=True)})[0]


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
