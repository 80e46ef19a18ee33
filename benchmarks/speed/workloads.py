"""The work that is timed both in this version and in an earlier one.

The earlier one runs this file as a script, so it uses only names that release 0.3 exports.
"""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

import curb_agents
import curb_envs
from curb_agents import QLearner, train_many
from curb_wrappers import CURB

SEEDS, COPIES = 20, 256
SEAT = "curb_agents:curb/BertrandCURB-v1"
AS_IN_PAPER: dict[str, Any] = {"injection": "paper", "penalty_units": "profit"}
"""CURB's defaults in this market, written out because an earlier version had others."""
UNREAD = "Nothing reads the"
"""The start of a warning that is expected here, where nobody learns."""


def train_seeds(
    env: Any, learner: Any, steps: int, seeds: int, jobs: int = 1, **options: Any
) -> int:
    return sum(r.steps for r in train_many(env, learner, steps, seeds, jobs=jobs, **options))


def step_at_random(env: Any, steps: int) -> int:
    """Nothing but `step`, with actions that were drawn beforehand."""
    env.reset(seed=0)
    draws = np.random.default_rng(0).integers(15, size=(997, len(env.agents))).tolist()
    actions = [dict(zip(env.agents, each, strict=True)) for each in draws]
    for step in range(steps):
        env.step(actions[step % len(actions)])
    return steps


def step_vector(env: Any, steps: int) -> int:
    """The same for a vector environment, with a seeded reset and every autoreset included."""
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(min(steps, 97))]
    env.reset(seed=0)
    for step in range(steps):
        env.step(actions[step % len(actions)])
    return steps * env.num_envs


@functools.cache
def seats(curb: bool = True, **options: Any) -> Any:
    return gymnasium.make_vec(SEAT, COPIES, curb=curb and AS_IN_PAPER, **options)


def _curbed(**options: Any) -> CURB:
    return CURB(_bertrand(**options), **AS_IN_PAPER)


def _train_networks(steps: int, seeds: int) -> int:
    return train_seeds(_curbed(observation="scaled"), curb_agents.DQNLearner, steps, seeds)


def _train_as_in_paper(steps: int) -> int:
    """One seed of each condition of `curb reproduce dqn`."""
    learner = functools.partial(curb_agents.DQNLearner, reward_units="profit", full_range=True)
    envs = [_bertrand(), *(CURB(_bertrand(), each, **AS_IN_PAPER) for each in (0.1, 0.2, 0.5))]
    return train_seeds(envs, learner, steps, 1)


_bertrand, _noisy = curb_envs.bertrand_v0.parallel_env, curb_envs.noisy_cournot_v0.parallel_env
WORKLOADS: dict[str, Callable[..., int]] = {
    "plain": lambda steps: train_seeds(_bertrand(), QLearner, steps, SEEDS),
    "CURB": lambda steps: train_seeds(_curbed(), QLearner, steps, SEEDS),
    "noisy Cournot, plain": lambda steps: train_seeds(_noisy(), QLearner, steps, SEEDS // 2),
    "market's step": lambda steps: step_at_random(_bertrand(), steps),
    "CURB's step": lambda steps: step_at_random(_curbed(), steps),
    "train, CURB": lambda steps: train_seeds(_curbed(), QLearner, steps, 1, engine="python"),
    "seats, plain": lambda steps: step_vector(seats(curb=False), steps),
    "seats, CURB": lambda steps: step_vector(seats(), steps),
    "seats, CURB, rivals that learn": lambda steps: step_vector(seats(rivals=QLearner), steps),
    "DQNLearner pair": lambda steps: _train_networks(steps, 1),
    "DQNLearner, 20 seeds batched": lambda steps: _train_networks(steps, SEEDS),
    "the paper's DQN runs": _train_as_in_paper,
}
"""Each takes the length of a run, and returns all the steps that it took."""

if __name__ == "__main__":
    warnings.filterwarnings("ignore", UNREAD)
    for line in sys.stdin:
        length, name = line.strip().split(" ", 1)
        print(WORKLOADS[name](int(length)), flush=True)
