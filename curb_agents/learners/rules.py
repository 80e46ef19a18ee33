"""What a tabular learner does. Its *core*, a named tuple of arrays, has cases of these rules.

The learner's methods and the compiled engines call the same cases, so each is written once. States
and actions count from 0.
"""

from typing import Any

import numpy as np

from curb_jit import rule


@rule
def greedy(core: Any, state: int) -> int:
    """The action without exploring. By default `core.greedy` holds one for all states."""
    return core.greedy[0]


@rule
def act(core: Any, state: int, draw: float) -> int:
    """The next action, given one uniform `draw`. By default the greedy one."""
    return greedy(core, state)


@rule
def learn(
    core: Any, state: int, action: int, reward: float, following: int, terminated: bool
) -> None:
    """Learn from a real transition."""


@rule
def learn_alternatives(core: Any, state: int, rewards: np.ndarray, following: np.ndarray) -> None:
    """With a case of this, a learner is told what each of its actions would have led to."""


@rule
def inject(
    core: Any, state: int, action: int, reward: float, following: int, terminated: bool
) -> None:
    """Learn from a synthetic transition. Without a case, a learner is refused under CURB."""


@rule
def policy_changes(core: Any) -> int:
    """How often the greedy policy has changed. By default `core.changes` counts that."""
    return core.changes[0]
