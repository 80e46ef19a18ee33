"""When a run's policies are frozen for its diagnosis, and where its play stands then.

An injection bends a table's policy for a few steps. Frozen just then, it starts a price war that
training would have ended at once, which flatters CURB.
"""

import copy
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from pettingzoo import ParallelEnv

from curb_agents.learners.protocol import Frozen
from curb_agents.learners.tabular import TabularLearner
from curb_agents.learners.values import ValueLearner
from curb_envs import MarketEnv, checks
from curb_jit import is_shipped
from curb_wrappers import CURB, Delay, PriceRule
from curb_wrappers.layers import layers, overridden
from curb_wrappers.remedy import remedies_of
from curb_wrappers.rules import allow, show

SETTLING = 100
"""The steps after which an injection no longer counts as recent."""
BENT = (
    "These policies stand as an injection may just have bent them, which flatters the remedy: pass "
    "a Result of learners that can be copied, or end training one step before an injection."
)


class Standing(NamedTuple):
    """Each agent's policy at one step of a run, and the position of play then."""

    policies: dict[Any, Any]
    position: Any


class BeforeInjection:
    """How a run stood one step before its last injection.

    Args:
        policies: By agent, a `frozen_copy`; or none at all where they could not be kept.
        learners: As the run ended.
    """

    def __init__(self, policies: dict[Any, Any], position: Any, learners: dict[Any, Any]) -> None:
        self._policies, self._position = policies, position
        self._ended = {agent: (each, _checksum(each)) for agent, each in learners.items()}

    def standing(self, learners: Any) -> Standing | None:
        """None if `learners` have been replaced or changed since, or if nothing was kept."""
        for agent, (learner, checksum) in self._ended.items():
            now = learners.get(agent) if isinstance(learners, dict) else None
            if now is not learner or checksum not in (None, _checksum(now)):
                return None
        if self._policies and all(each is not None for each in self._policies.values()):
            return Standing(self._policies, self._position)
        checks.warn(BENT)
        return None


def _checksum(learner: Any) -> int | None:
    if isinstance(learner, ValueLearner):
        return zlib.crc32(learner.policy.data)
    if isinstance(learner, TabularLearner):
        return zlib.crc32(b"".join(array.tobytes() for array in learner.arrays().values()))
    return None


def can_bend(learners: Iterable[Any]) -> bool:
    """Whether an injection may change a policy at once. Our networks take it without."""
    return any(
        hasattr(one, "inject") and (isinstance(one, TabularLearner) or not is_shipped(one.inject))
        for one in learners
    )


def freeze_at(curb: CURB | None, learners: Iterable[Any], steps: int) -> int:
    """A run's last step, or the step before an injection that would still be recent then."""
    if not (curb and curb.injecting and can_bend(learners)):
        return steps
    return before_recent_injection(steps, curb.core.injection.every, *curb.core.term)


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


def delays_of(env: ParallelEnv) -> list[Delay]:
    """The wrappers that show rivals late."""
    return [each for each in remedies_of(env, Delay) if each.periods]


def displays_of(env: ParallelEnv) -> list[str]:
    """The names of the remedies that change what firms are shown, or what they play."""
    names = [f"Delay(periods={delay.periods})" for delay in delays_of(env)]
    names += [f"PriceRule({each.description})" for each in remedies_of(env, PriceRule)]
    changing = remedies_of(env).having(show, allow)
    return names + [type(r).__name__ for r in changing if not isinstance(r, Delay | PriceRule)]


def position_of(env: ParallelEnv) -> dict[str, Any] | None:
    """Where a market's play stands, hidden parts included, as a `start` that JSON can hold."""
    base = env.unwrapped
    if not isinstance(base, MarketEnv):
        return None
    position = {
        "market": base.market.name,
        "state": base.state_index,
        "regime": int(base.game.position["regime"][0]),
        "history": [list(base.last_actions)],
    }
    for delay in delays_of(env)[:1]:
        ring = np.roll(delay.core.ring, -1 - int(delay.core.newest[0]), axis=0)
        position |= {"history": ring[1:].tolist(), "shown": delay.core.states.tolist()}
    for each in remedies_of(env, PriceRule)[:1]:
        position["clock"] = [int(each.core.phase[0]), *each.core.firms["held"].tolist()]
    return position
