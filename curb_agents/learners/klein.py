"""Q-learning for firms that move in turn (Klein 2021), so that a price stands for two periods."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from curb_agents.learners import rules
from curb_agents.learners.protocol import Role
from curb_agents.learners.values import QTable, ValueLearner, best_value, plays_by_table, update
from curb_envs import checks
from curb_jit import Arrays, records

DECAY = 6 * math.log(10) / 500_000
"""Klein's ε = 10^(−6t/T), for his T."""


@plays_by_table
class Klein(NamedTuple):
    """A table, whether each signal puts the firm `on_move`, and one record: its `last` move."""

    table: QTable
    on_move: np.ndarray
    last: np.ndarray


@rules.learn.case(Klein)
def _learn(
    core: Klein, state: int, action: int, reward: float, following: int, terminated: bool
) -> None:
    """Q(s, p) moves toward π(p, s) + δ·π(p, s′) + δ²·max Q(s′), once the firm is to move again."""
    table, last = core.table, core.last[0]
    if core.on_move[state % len(core.on_move)]:
        last.state, last.action, last.earned, last.weight = state, action, reward, 1.0
    elif last.following == state and last.weight:
        last.weight *= table.discount
        last.earned += last.weight * reward
    else:
        last.weight = 0.0  # A new episode began before the firm's turn.
        return
    last.following = following
    if terminated or core.on_move[following % len(core.on_move)]:
        future = 0.0 if terminated else last.weight * best_value(table, following)
        update(table, last.state, last.action, last.earned, future)
        last.weight = 0.0


@rules.inject.case(Klein)
def _inject(
    core: Klein, state: int, action: int, reward: float, following: int, terminated: bool
) -> None:
    """An unpunished move earns its reward in the rival's period too."""
    table = core.table
    if terminated:
        update(table, state, action, reward, 0.0)
    else:
        future = table.discount * best_value(table, following)
        update(table, state, action, reward + table.discount * reward, future)


class KleinLearner(ValueLearner):
    """Learns the value of a move from all periods until its next. The defaults are Klein's.

    The arguments are those of `ValueLearner`.
    """

    kind = "KleinLearner"

    def __init__(
        self,
        role: Role,
        learning_rate: float = 0.3,
        discount: float = 0.95,
        exploration_decay: float = DECAY,
        initial: ArrayLike | Mapping[str, Any] | None = 0.0,
        exploration: float = 1.0,
    ) -> None:
        super().__init__(role, learning_rate, discount, exploration_decay, initial, exploration)

    def make_core(self) -> Klein:
        if self.role.on_move is None:
            raise checks.NotApplicable(
                "KleinLearner is for firms that take turns and observe a market's state index: "
                "use sequential_v0, or QLearner."
            )
        whole = np.uint32
        last = records(1, state=whole, action=whole, earned=float, weight=float, following=whole)
        return Klein(self.table, np.array(self.role.on_move, bool), last)

    def arrays(self) -> Arrays:
        return {**super().arrays(), "last": self.core.last}
