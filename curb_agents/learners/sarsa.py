"""SARSA (Rummery and Niranjan 1994): Q-learning, but toward the value of the action taken next."""

from typing import NamedTuple

import numpy as np

from curb_agents.learners import rules
from curb_agents.learners.exploration import EXPLOIT, explore
from curb_agents.learners.values import QTable, ValueLearner, greedy, plays_by_table, update
from curb_jit import Arrays, records


@plays_by_table
class Sarsa(NamedTuple):
    """A table, and one record: the transition that is `waiting` for the next action."""

    table: QTable
    last: np.ndarray


@rules.act.case(Sarsa)
def _act(sarsa: Sarsa, state: int, draw: float) -> int:
    table, last = sarsa.table, sarsa.last[0]
    random = explore(table.schedule, table.values.shape[1], draw)
    action = greedy(table, state) if random == EXPLOIT else random
    if last.waiting:
        # After a time limit, `following` is another state: take what would have been done there.
        taken = greedy(table, last.following) if random == EXPLOIT else random
        update(table, last.state, last.action, last.reward, table.values[last.following, taken])
        last.waiting = False
    return action


@rules.learn.case(Sarsa)
def _learn(
    sarsa: Sarsa, state: int, action: int, reward: float, following: int, terminated: bool
) -> None:
    last = sarsa.last[0]
    last.state, last.action, last.reward, last.following = state, action, reward, following
    last.waiting = not terminated
    if terminated:
        update(sarsa.table, state, action, reward, 0.0)


class SarsaLearner(ValueLearner):
    """An on-policy table. The arguments are those of `ValueLearner`.

    A transition is learned from at the next `act`, once the action that follows it is known. No
    action follows a synthetic one, so that is learned from at once, as in Q-learning.
    """

    kind = "SarsaLearner"

    def make_core(self) -> Sarsa:
        whole = np.uint32
        last = records(1, state=whole, action=whole, reward=float, following=whole, waiting=bool)
        return Sarsa(self.table, last)

    def arrays(self) -> Arrays:
        return {**super().arrays(), "last": self.core.last}
