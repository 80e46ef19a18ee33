"""Copies of an environment and its learners that share their audience, but not their chance."""

import copy
import random
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from curb_agents.learners.protocol import Role, is_learner
from curb_agents.learners.saving import StoredLearner
from curb_agents.training.state import Run
from curb_wrappers import find_curb


def run_on_copies(env: ParallelEnv, learners: Any, steps: int, seed: int, **options: Any) -> Run:
    """A run that leaves `env` and `learners` as they are, and draws only from `seed`."""
    # One memo for both, so that a learner that watches the environment watches the copy.
    memo = {id(callback): callback for callback in _listeners(env)}
    env = copy.deepcopy(env, memo)
    of_env = set(memo)
    learners = copy.deepcopy(learners, memo)
    copied = [part for key, part in memo.items() if key not in of_env]
    _reseed(copied, np.random.SeedSequence(seed, spawn_key=[2]))
    run = Run(env, learners, steps, seed, **options)
    for agent, learner in run.learners.items():
        if isinstance(learner, StoredLearner) and any(learner is part for part in memo.values()):
            learner.rng = np.random.default_rng(Role.of(env, agent, seed).seed)
    return run


def _listeners(env: ParallelEnv) -> list[Any]:
    """The callbacks that report to the user, and are no method of a wrapper or a learner."""
    curb = find_curb(env)
    return [
        callback
        for callback in (curb.callbacks if curb else ())
        if not isinstance(owner := getattr(callback, "__self__", None), ParallelEnv)
        and not is_learner(owner)
    ]


def _reseed(parts: list[Any], seed: np.random.SeedSequence) -> None:
    """Give each generator among `parts`, and each learner that can `reseed`, a new stream."""
    for part in parts:
        if is_learner(part) and hasattr(part, "reseed"):
            part.reseed(seed.spawn(1)[0])
        elif isinstance(part, np.random.Generator):
            part.bit_generator.state = type(part.bit_generator)(seed.spawn(1)[0]).state
        elif isinstance(part, np.random.RandomState | random.Random):
            part.seed(int(seed.spawn(1)[0].generate_state(1)[0]))
