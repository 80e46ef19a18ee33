"""Vector environments: their rate beside Gymnasium's own vector CartPole, and their memory."""

import gc
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from itertools import cycle, islice
from typing import Any

import gymnasium
from gymnasium.vector.utils import batch_space

from curb_agents import QLearner, vector_markets
from curb_benchmarks.output.tables import Table
from curb_benchmarks.speed.timing import Work, compare
from curb_envs import bertrand_v0
from curb_envs.seats.seat import SEAT_PERIODS
from curb_wrappers import CURB
from curb_wrappers.registry import REMEDIES

SEAT = "curb_agents:curb/BertrandCURB-v1"
REFERENCE = "CartPole-v1"
COPIES = 256
STEPS = 3_000


def rates(repeats: int, copies: int = COPIES, steps: int = STEPS) -> Table:
    """Steps of a copy, with random actions, a seeded reset and every autoreset included."""
    seats: Any = partial(gymnasium.make_vec, SEAT, copies)
    plain = dict.fromkeys(REMEDIES, False)
    envs = {
        REFERENCE: gymnasium.make_vec(REFERENCE, copies),
        "seats, plain": seats(**plain),
        **{f"seats, {r.__name__}": seats(**plain | {name: True}) for name, r in REMEDIES.items()},
        "seats, CURB, scaled observations": seats(observation="scaled"),
        "seats, CURB, episodes of 20": seats(max_cycles=20),
        "seats, CURB, rivals that learn": seats(rivals=QLearner),
        "all firms, CURB": vector_markets(
            CURB(bertrand_v0.parallel_env(max_cycles=SEAT_PERIODS)), copies
        ),
    }
    with _nobody_learns():
        works = {name: _work(env, steps) for name, env in envs.items()}
        if find_spec("stable_baselines3"):
            works["seats, CURB, as a VecEnv"] = _sb3_work(copies, steps // 10)
        works["seats, CURB, one by one"] = _work(seats(engine="python"), steps // 30)
        return compare(f"Vector environments of {copies:,} copies", works, [REFERENCE], repeats)


def memory(copies: int = COPIES, steps: int = STEPS) -> Table:
    """The peak of all that Python and NumPy allocate, from making the seats to their last step."""
    sizes = {
        "usual size": (copies, steps),
        "10 times the copies": (10 * copies, steps),
        "10 times the steps": (copies, 10 * steps),
    }
    rows = []
    with _nobody_learns():
        _play(2, 1)  # Compiled code is not the copies' to pay for.
        peaks = {name: _peak(partial(_play, *size)) for name, size in sizes.items()}
    for name, size in sizes.items():
        ratio = peaks[name] / peaks["usual size"]
        rows.append([name, *(f"{n:,}" for n in size), f"{peaks[name] / 2**20:.1f}", f"{ratio:.2f}"])
    return Table("Vector seats under CURB", ["", "Copies", "Steps", "Peak MB", "× usual"], rows)


def _play(copies: int, steps: int) -> None:
    _work(gymnasium.make_vec(SEAT, copies), steps, variety=3)()


def _work(env: Any, steps: int, variety: int = 997) -> Work:
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(min(variety, steps))]
    return _warmed(env, partial(env.reset, seed=0), actions, steps)


def _sb3_work(copies: int, steps: int) -> Work:
    from curb_agents import sb3_vec_env

    env = sb3_vec_env(SEAT, copies, seed=0)
    space = batch_space(env.action_space, copies)
    space.seed(0)
    return _warmed(env, env.reset, [space.sample() for _ in range(steps)], steps)


def _warmed(env: Any, reset: Callable[[], object], actions: list[Any], steps: int) -> Work:
    def work(steps: int = steps) -> int:
        reset()
        for batch in islice(cycle(actions), steps):
            env.step(batch)
        return steps * env.num_envs

    work(1)
    return work


def _peak(action: Callable[[], object]) -> int:
    gc.collect()
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@contextmanager
def _nobody_learns() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Nothing reads the transitions")
        yield
