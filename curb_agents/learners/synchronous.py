"""Synchronous Q-learning (Asker, Fershtman and Pakes 2022): every action learns in every period."""

from typing import NamedTuple

import numpy as np

from curb_agents.learners import rules
from curb_agents.learners.values import (
    QTable,
    ValueLearner,
    best_value,
    plays_by_table,
    revised,
    search_row,
)


@plays_by_table
class Synchronous(NamedTuple):
    """A table, and room for the `futures` of a period's alternatives."""

    table: QTable
    futures: np.ndarray


@rules.learn_alternatives.case(Synchronous)
def _learn_all(core: Synchronous, state: int, rewards: np.ndarray, following: np.ndarray) -> None:
    table, futures = core.table, core.futures
    row = table.values[state]
    for action in range(len(row)):
        futures[action] = best_value(table, following[action])
    for action in range(len(row)):
        row[action] = revised(table, row[action], rewards[action], futures[action])
    search_row(table, state)


class SynchronousLearner(ValueLearner):
    """Moves every action's value toward what it would have earned against the rivals' actions.

    It needs a market, in which `train` or a seat tells it that. The arguments are those of
    `ValueLearner`.
    """

    kind = "SynchronousLearner"

    def make_core(self) -> Synchronous:
        return Synchronous(self.table, np.zeros(self.table.values.shape[1]))
