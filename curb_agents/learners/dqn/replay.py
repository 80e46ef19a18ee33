"""A replay buffer as arrays, in the columns that `Networks.learn` reads."""

from typing import NamedTuple

import numpy as np

from curb_envs import checks
from curb_jit import jit


class Replay(NamedTuple):
    """A ring of transitions, and the number ever `stored`."""

    rows: np.ndarray
    stored: np.ndarray


def make_replay(size: int, width: int) -> Replay:
    checks.table_fits(
        f"A replay buffer of {size:,} observations of length {width:,}",
        size * (2 * width + 3),
        "Use a smaller buffer_size or smaller observations.",
    )
    return Replay(np.zeros((size, 2 * width + 3), np.float32), np.zeros(1, np.int64))


@jit
def store(
    replay: Replay, seen: np.ndarray, action: int, reward: float, following: np.ndarray, ends: bool
) -> None:
    row, width = replay.rows[replay.stored[0] % len(replay.rows)], len(seen)
    for k in range(width):
        row[k], row[width + k] = seen[k], following[k]
    row[-3], row[-2], row[-1] = action, reward, not ends
    replay.stored[0] += 1


@jit
def sample(replay: Replay, draws: np.ndarray, batch: np.ndarray) -> None:
    """Fill `batch[column, sample]` with the rows that uniform `draws` pick."""
    size = min(replay.stored[0], len(replay.rows))
    for k in range(len(draws)):
        row = replay.rows[int(draws[k] * size)]
        for column in range(len(row)):
            batch[column, k] = row[column]
