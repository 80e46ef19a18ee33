"""An ε-greedy table of action values, as Q-learning and its relatives share it."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from curb_agents.learners import rules
from curb_agents.learners.exploration import DECAY, choose, make_schedule
from curb_agents.learners.protocol import Role
from curb_agents.learners.tabular import StateLearner
from curb_envs import checks
from curb_jit import Arrays, index, jit
from curb_jit.simd import best_two

Core = TypeVar("Core", bound=type)
_UNLESS_GREEDY = np.array([np.inf, -np.inf])


class QTable(NamedTuple):
    """Action values, with their greedy policy and the schedule of exploration.

    Attributes:
        greedy: Each state's best action.
        runner_up: A bound on the value of each state's other actions. While the best stays above
            it, which is nearly always, an update need not search the row.
    """

    values: np.ndarray
    greedy: np.ndarray
    runner_up: np.ndarray
    schedule: np.ndarray
    changes: np.ndarray
    learning_rate: float
    discount: float
    ties_go_high: bool


@rules.greedy.case(QTable)
def greedy(table: QTable, state: int) -> int:
    return int(table.greedy[index(state)])


@rules.act.case(QTable)
def act(table: QTable, state: int, draw: float) -> int:
    return choose(table.schedule, greedy(table, state), table.values.shape[1], draw)


@jit
def revised(table: QTable, value: float, reward: float, future: float) -> float:
    """The rule of Q-learning."""
    return value + table.learning_rate * (reward + table.discount * future - value)


@jit
def best_value(table: QTable, state: int) -> float:
    return table.values[index(state), table.greedy[index(state)]]


@jit
def needs_search(table: QTable, state: int) -> bool:
    """Whether another action may have caught up with the greedy one."""
    return not best_value(table, state) > table.runner_up[index(state)]


@jit
def revise(table: QTable, state: int, action: int, reward: float, future: float) -> bool:
    """Move one value. Returns whether the state now `needs_search`, which `search_row` does."""
    s, a = index(state), index(action)
    table.values[s, a] = value = revised(table, table.values[s, a], reward, future)
    # Only the other actions count. A branch on that would be mispredicted while firms explore.
    other = min(value, _UNLESS_GREEDY[index(a == table.greedy[s])])
    table.runner_up[s] = max(table.runner_up[s], other)
    return needs_search(table, state)


@jit
def search_row(table: QTable, state: int) -> bool:
    """Find a state's greedy action anew. Returns whether it changed."""
    s = index(state)
    best, runner_up = best_two(table.values[s], table.ties_go_high)
    changed = best != table.greedy[s]
    table.greedy[s], table.runner_up[s] = best, runner_up
    table.changes[0] += changed
    return changed


@jit
def update(table: QTable, state: int, action: int, reward: float, future: float) -> None:
    """Move one value toward `reward` and the discounted `future`, and keep the policy greedy."""
    if revise(table, state, action, reward, future):
        search_row(table, state)


@jit
def back_up(
    table: QTable, state: int, action: int, reward: float, following: int, terminated: bool
) -> None:
    """Q-learning's update: toward the reward and the best value of the state that follows."""
    update(table, state, action, reward, 0.0 if terminated else best_value(table, following))


def _inject_into_table(
    core: Any, state: int, action: int, reward: float, following: int, terminated: bool
) -> None:
    back_up(core.table, state, action, reward, following, terminated)


def _greedy_by_table(core: Any, state: int) -> int:
    return greedy(core.table, state)


def _act_by_table(core: Any, state: int, draw: float) -> int:
    return act(core.table, state, draw)


def _changes_of_table(core: Any) -> int:
    return core.table.changes[0]


def plays_by_table(kind: Core) -> Core:
    """Decorate a core that holds a `table`.

    By default it acts ε-greedily, and takes a synthetic transition as Q-learning does.
    """
    rules.inject.case(kind)(_inject_into_table)
    rules.greedy.case(kind)(_greedy_by_table)
    rules.act.case(kind)(_act_by_table)
    rules.policy_changes.case(kind)(_changes_of_table)
    return kind


class ValueLearner(StateLearner):
    """An independent ε-greedy learner of action values. Ties go to the most aggressive action.

    Args:
        role: The agent's place in the game; see `Role.of`.
        learning_rate: α.
        discount: δ.
        exploration_decay: β, in ε_t = ε_0 exp(−βt).
        initial: Starting values. By default each action's mean reward against random rivals over
            1 − δ, or 0 where rewards are not known. `{"low": 10, "high": 20}` draws each uniformly;
            with `"units": "profit"` too, those are in a market's currency.
        exploration: ε_0.
    """

    def __init__(
        self,
        role: Role,
        learning_rate: float = 0.15,
        discount: float = 0.95,
        exploration_decay: float = DECAY,
        initial: ArrayLike | Mapping[str, Any] | None = None,
        exploration: float = 1.0,
    ) -> None:
        super().__init__(role)
        shape = self.table_shape()
        learning_rate = checks.number("learning_rate", learning_rate, at_least=0, at_most=1)
        discount = checks.number("discount", discount, at_least=0, below=1)
        rows = np.empty(shape), np.empty(shape[0], np.uint32), np.empty(shape[0])
        schedule, changes = make_schedule(exploration_decay, exploration), np.zeros(1, np.int64)
        high = role.aggressive == "high"
        self.table = QTable(*rows, schedule, changes, learning_rate, discount, high)
        self.settings = {
            "learning_rate": learning_rate,
            "discount": discount,
            "exploration_decay": float(exploration_decay),
        }
        if initial is None:
            initial = role.starting_rewards(self.kind, "initial=, ") / (1 - discount)
        self.q = self._drawn(initial, shape) if isinstance(initial, Mapping) else initial
        self.core = self.make_core()

    def make_core(self) -> Any:
        """The table, with whatever else the learner's rules need."""
        return self.table

    @property
    def q(self) -> np.ndarray:
        """The values, `[state, action]`. Read-only: assign a whole table to change them."""
        view = self.table.values.view()
        view.flags.writeable = False
        return view

    @q.setter
    def q(self, given: ArrayLike) -> None:
        values, new = self.table.values, checks.finite_array("q", given)
        if new.shape not in ((), values.shape[1:], values.shape):
            raise ValueError(f"q has shape {new.shape}: give a number, a row, or {values.shape}.")
        values[:] = new
        self.table.runner_up[:] = np.inf
        if self.table.ties_go_high:
            self.table.greedy[:] = values.shape[1] - 1 - values[:, ::-1].argmax(axis=1)
        else:
            self.table.greedy[:] = values.argmax(axis=1)

    @property
    def policy(self) -> np.ndarray:
        """The greedy action in each state."""
        return self.table.greedy.astype(np.int64) + self.action_space.start

    @property
    def epsilon(self) -> float:
        """The chance that the next action is random."""
        return float(self.table.schedule["epsilon"][0])

    def arrays(self) -> Arrays:
        table = self.table
        return {"values": table.values, "schedule": table.schedule, "changes": table.changes}

    def restore(self, arrays: Arrays) -> None:
        super().restore(arrays)
        self.q = arrays["values"]

    def _drawn(self, initial: Mapping[str, Any], shape: tuple[int, int]) -> np.ndarray:
        for key in initial:
            checks.choice("key in initial", key, ("low", "high", "units"))
        low = checks.number("initial's low", initial.get("low"))
        high = checks.number("initial's high", initial.get("high"), at_least=low)
        scale = self.role.per_reward("units", initial.get("units", "reward"))
        return self.rng.uniform(low, high, shape) / scale
