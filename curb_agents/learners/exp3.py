"""Exp3 (Auer, Cesa-Bianchi, Freund and Schapire 2002)."""

import math
from typing import NamedTuple

import numpy as np

from curb_agents.learners import rules
from curb_agents.learners.protocol import Role
from curb_agents.learners.tabular import TabularLearner
from curb_envs import checks
from curb_jit import jit
from curb_jit.simd import best_two

DRIFT = 50.0
"""How far the best score may stray from 0 before all are shifted, to keep their weights finite."""


class Weights(NamedTuple):
    """Each action's `scores`, and their exponentials, the `weights`."""

    scores: np.ndarray
    weights: np.ndarray
    greedy: np.ndarray
    changes: np.ndarray
    mixing: float
    ties_go_high: bool


@jit
def _scale(core: Weights) -> float:
    """What turns a weight into its part of an action's probability."""
    total = 0.0
    for weight in core.weights:
        total += weight
    return (1 - core.mixing) / total


@rules.act.case(Weights)
def _act(core: Weights, state: int, draw: float) -> int:
    count, scale = len(core.weights), _scale(core)
    for action in range(count - 1):
        draw -= scale * core.weights[action] + core.mixing / count
        if draw < 0:
            return action
    return count - 1


@rules.learn.case(Weights)
def _learn(
    core: Weights, state: int, action: int, reward: float, following: int, terminated: bool
) -> None:
    floor = core.mixing / len(core.scores)
    _credit(core, action, floor * reward / (_scale(core) * core.weights[action] + floor))


@rules.inject.case(Weights)
def _inject(
    core: Weights, state: int, action: int, reward: float, following: int, terminated: bool
) -> None:
    """The action was not drawn, so its reward is not divided by the chance of that."""
    _credit(core, action, core.mixing / len(core.scores) * reward)


@jit
def _credit(core: Weights, action: int, amount: float) -> None:
    scores = core.scores
    scores[action] += amount
    core.weights[action] = math.exp(min(scores[action], 2 * DRIFT))
    best = best_two(scores, core.ties_go_high)[0]
    core.changes[0] += best != core.greedy[0]
    core.greedy[0], top = best, scores[best]
    if abs(top) > DRIFT:
        for each in range(len(scores)):
            scores[each] -= top
            core.weights[each] = math.exp(scores[each])


class Exp3Learner(TabularLearner):
    """A bandit with no state. Its greedy action is its most likely one.

    A synthetic transition counts as one more play of its action, with no importance weight.

    Args:
        role: The agent's place in the game; see `Role.of`.
        mixing: γ: the share of play that is uniform. Over the number of actions, it is also the
            learning rate.
    """

    kind = "Exp3Learner"

    def __init__(self, role: Role, mixing: float = 0.01) -> None:
        super().__init__(role)
        count, high = int(self.action_space.n), role.aggressive == "high"
        checks.table_fits(f"A bandit of {count:,} actions", 2 * count, "Use fewer actions.")
        self.settings = {"mixing": checks.number("mixing", mixing, above=0, at_most=1)}
        greedy, changes = np.array([high * (count - 1)], np.int64), np.zeros(1, np.int64)
        self.core = Weights(
            np.zeros(count), np.ones(count), greedy, changes, self.settings["mixing"], high
        )

    @property
    def probabilities(self) -> np.ndarray:
        """The chance of each action."""
        weights, mixing = self.core.weights, self.core.mixing
        return (1 - mixing) * weights / weights.sum() + mixing / len(weights)
