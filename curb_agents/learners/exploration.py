"""ε-greedy choice with ε_t = exp(−βt), from one uniform draw per step."""

import math

import numpy as np

from curb_envs import checks
from curb_jit import jit, records, signed

DECAY = 4e-6
EXPLOIT = -1
"""In place of a random action: take the greedy one."""


def make_schedule(decay: float, first: float = 1.0) -> np.ndarray:
    """One record: the current `epsilon`, and the `factor` that it shrinks by each step."""
    schedule = records(1, epsilon=float, factor=float)
    first = checks.number("exploration", first, at_least=0, at_most=1)
    schedule[0] = first, math.exp(-checks.number("exploration_decay", decay, at_least=0))
    return schedule


@jit
def next_epsilon(schedule: np.ndarray) -> float:
    """This step's ε. The schedule moves on."""
    now = schedule[0]
    epsilon = now.epsilon
    # ε stops far below any draw, and short of the subnormal numbers, which are slow.
    now.epsilon = max(epsilon * now.factor, 1e-100)
    return epsilon


@jit
def explore_at(epsilon: float, n_actions: int, draw: float) -> np.int32:
    """A random action, or `EXPLOIT`. A draw below ε is uniform on [0, ε), so it picks one too."""
    return np.int32(min(draw / epsilon * n_actions, n_actions - 1.0) if draw < epsilon else EXPLOIT)


@jit
def explore(schedule: np.ndarray, n_actions: int, draw: float) -> int:
    """`explore_at` the schedule's next ε."""
    return signed(explore_at(next_epsilon(schedule), n_actions, draw))


@jit
def choose(schedule: np.ndarray, greedy: int, n_actions: int, draw: float) -> int:
    """The next action."""
    action = explore(schedule, n_actions, draw)
    return greedy if action == EXPLOIT else action
