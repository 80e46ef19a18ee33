"""UCB1 (Auer, Cesa-Bianchi and Fischer 2002)."""

import math
from typing import NamedTuple

import numpy as np

from curb_agents.learners import rules
from curb_agents.learners.protocol import Role
from curb_agents.learners.tabular import TabularLearner
from curb_envs import checks
from curb_jit.simd import best_two


class Arms(NamedTuple):
    """Each action's `counts` and `means`, with 1/√count in `widths`, and room for its `bounds`."""

    counts: np.ndarray
    means: np.ndarray
    widths: np.ndarray
    bounds: np.ndarray
    played: np.ndarray
    untried: np.ndarray
    greedy: np.ndarray
    changes: np.ndarray
    bonus: float
    ties_go_high: bool


@rules.act.case(Arms)
def _act(arms: Arms, state: int, draw: float) -> int:
    if arms.untried[0]:
        place = int(draw * arms.untried[0])
        for action in range(len(arms.counts)):
            place -= arms.counts[action] == 0
            if place < 0:
                return action
    confidence = math.sqrt(arms.bonus * math.log(arms.played[0]))
    for action in range(len(arms.counts)):
        arms.bounds[action] = arms.means[action] + confidence * arms.widths[action]
    return best_two(arms.bounds, arms.ties_go_high)[0]


@rules.inject.case(Arms)
@rules.learn.case(Arms)
def _learn(
    arms: Arms, state: int, action: int, reward: float, following: int, terminated: bool
) -> None:
    arms.played[0] += 1
    arms.untried[0] -= arms.counts[action] == 0
    arms.counts[action] += 1
    arms.means[action] += (reward - arms.means[action]) / arms.counts[action]
    arms.widths[action] = 1 / math.sqrt(arms.counts[action])
    if arms.counts[action] > arms.counts[arms.greedy[0]]:
        arms.greedy[0] = action
        arms.changes[0] += 1


class UCBLearner(TabularLearner):
    """A bandit with no state. A synthetic transition counts as one more play of its action.

    It plays each action once, in random order, and then the highest mean + √(bonus · ln t / n).
    Ties go to the most aggressive action. Its greedy action is the one that it has played most.
    """

    kind = "UCBLearner"

    def __init__(self, role: Role, bonus: float = 2.0) -> None:
        super().__init__(role)
        count = int(self.action_space.n)
        checks.table_fits(f"A bandit of {count:,} actions", 4 * count, "Use fewer actions.")
        self.settings = {"bonus": checks.number("bonus", bonus, at_least=0)}
        played, greedy, changes = (np.zeros(1, np.int64) for _ in range(3))
        untried = np.array([count], np.int64)
        actions = np.zeros(count, np.int64), np.zeros(count), np.zeros(count), np.zeros(count)
        high = role.aggressive == "high"
        self.core = Arms(*actions, played, untried, greedy, changes, self.settings["bonus"], high)
