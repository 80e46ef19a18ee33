"""When a run's policies are frozen for its diagnosis, in Python and in sweeps alike.

An injection bends a table's policy for a few steps. Frozen just then, it starts a price war that
training would have ended at once, which flatters CURB.
"""

import copy
from collections.abc import Iterable
from typing import Any

from curb_agents.learners.protocol import Frozen
from curb_agents.learners.values import ValueLearner
from curb_wrappers import CURB
from curb_wrappers.layers import layers, overridden

SETTLING = 100
"""The steps after which an injection no longer counts as recent."""
BENT = (
    "These policies stand as an injection has just bent them, which flatters CURB: pass a Result "
    "of learners that can be copied, or end training one step before an injection."
)


def freeze_at(curb: CURB | None, learners: Iterable[Any], steps: int) -> int:
    """A run's last step, or the step before an injection that would still be recent then."""
    # A replay buffer takes an injection without any change of policy.
    bends = any(
        hasattr(one, "inject")
        and not (hasattr(one, "replay") or hasattr(one, "model") or isinstance(one, Frozen))
        for one in learners
    )
    if not (bends and curb and curb.injecting):
        return steps
    return before_recent_injection(steps, curb.core.every, *curb.core.meter.settings.term)


def before_recent_injection(steps: int, every: int, start: int, stop: int) -> int:
    last = min(steps, stop) // every * every
    return last - 1 if last > start and steps - last < min(every - 1, SETTLING) else steps


def frozen_copy(learner: Any, env: Any) -> Any:
    """A learner's greedy policy as it stands, or None if it cannot be kept."""
    if isinstance(learner, ValueLearner) and not overridden(learner, "greedy", "state_of"):
        return GreedyTable(learner)
    if isinstance(learner, Frozen) or not hasattr(learner, "greedy"):
        return learner
    try:
        return copy.deepcopy(learner, {id(layer): layer for layer in layers(env)})
    except Exception:  # A user's learner may hold anything, such as an open file.
        return None


class GreedyTable:
    """A table's `policy` without its values, which take many times the room."""

    def __init__(self, learner: ValueLearner) -> None:
        self.policy, self.settings = learner.policy, learner.settings
        self.observation_space, self.action_space = learner.observation_space, learner.action_space

    def greedy(self, observation: Any) -> int:
        return int(self.policy[observation - self.observation_space.start])
