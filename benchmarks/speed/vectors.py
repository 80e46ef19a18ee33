"""Vector environments: their rate beside Gymnasium's own vector CartPole, and their memory."""

import gc
import tracemalloc
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

import curb_agents
from curb_benchmarks.output.tables import Table
from curb_benchmarks.speed.timing import compare, warmed, works_at
from curb_benchmarks.speed.workloads import COPIES, SEAT, WORKLOADS, seats, step_vector
from curb_envs import bertrand_v0
from curb_envs.seats.seat import SEAT_PERIODS
from curb_wrappers import CURB
from curb_wrappers.registry import REMEDIES

REFERENCE = "CartPole-v1"
STEPS = 3_000


def rates(
    repeats: int, copies: int = COPIES, steps: int = STEPS, before: Path | None = None
) -> Table:
    """Steps of a copy, with random actions, a seeded reset and every autoreset included."""
    plain = dict.fromkeys(REMEDIES, False)
    market = bertrand_v0.parallel_env(max_cycles=SEAT_PERIODS)
    shown = {name: REMEDIES[name] for name in ("curb", "regret_tax", "delay")}
    envs = {
        REFERENCE: gymnasium.make_vec(REFERENCE, copies),
        "seats, plain": seats(copies, **plain),
        **{f"seats, {r.__name__}": seats(copies, **plain | {k: True}) for k, r in shown.items()},
        "seats, CURB, scaled observations": seats(copies, observation="scaled"),
        "seats, CURB, episodes of 20": seats(copies, max_cycles=20),
        "seats, CURB, rivals that learn": seats(copies, rivals=curb_agents.QLearner),
        "all firms, CURB": curb_agents.vector_markets(CURB(market), copies),
        "seats, CURB, one by one": seats(copies, engine="python"),
    }
    runs = {name: partial(step_vector, env) for name, env in envs.items()}
    lengths = dict.fromkeys(runs, steps) | {"seats, CURB, one by one": steps // 30}
    if find_spec("stable_baselines3"):
        name = "seats, CURB, as a VecEnv"
        runs[name] = partial(_step_vec_env, curb_agents.sb3_vec_env(SEAT, copies, seed=0))
        lengths[name] = steps // 10
    with works_at(before, {name: steps for name in runs if name in WORKLOADS}) as earlier:
        title = f"Vector environments of {copies:,} copies"
        return compare(title, warmed(runs, lengths), [REFERENCE], repeats, earlier)


def memory(copies: int = COPIES, steps: int = STEPS) -> Table:
    """The peak of all that Python and NumPy allocate, from making the seats to their last step."""
    sizes = {
        "usual size": (copies, steps),
        "10 times the copies": (10 * copies, steps),
        "10 times the steps": (copies, 10 * steps),
    }
    step_vector(seats(2), 1)  # Compiled code is not the copies' to pay for.
    peaks, rows = {name: _peak(*size) for name, size in sizes.items()}, []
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
