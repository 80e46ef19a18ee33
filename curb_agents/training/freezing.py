"""How a run ends, so that it can be diagnosed, and where its play stands then.

An injection bends a table's policy for some dozens of steps. Frozen just then, it starts a price
war that training would have ended, which flatters CURB. So no run ends on one.
"""

import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from pettingzoo import ParallelEnv

from curb_agents.learners.tabular import TabularLearner
from curb_agents.learners.values import ValueLearner
from curb_agents.training.transitions import own_injectors
from curb_envs import MarketEnv
from curb_jit import is_shipped
from curb_wrappers import Delay, PriceRule, find_curb
from curb_wrappers.remedy import remedies_of
from curb_wrappers.rules import allow, show

SETTLING = 100
"""The steps after which an injection no longer counts as recent."""
BENT = (
    "These policies stand as an injection has just bent them, which would flatter the remedy: use "
    "train, which never ends on one, or end your loop one step before an injection."
)


class Standing(NamedTuple):
    """Each agent's policy at one step of a run, and the position of play then."""

    policies: dict[Any, Any]
    position: Any


class BeforeInjection:
    """In a `Result` that release 0.2 or 0.3 pickled, the policies before its last injection."""

    _policies: dict[Any, Any]
    _position: Any
    _ended: dict[Any, tuple[Any, int | None]]

    def standing(self, learners: Any) -> Standing | None:
        """None if `learners` have been replaced or changed since."""
        for agent, (learner, checksum) in self._ended.items():
            now = learners.get(agent) if isinstance(learners, dict) else None
            if now is not learner or checksum not in (None, _checksum(now)):
                return None
        if self._policies and all(each is not None for each in self._policies.values()):
            return Standing(self._policies, self._position)
        raise ValueError(BENT)


def _checksum(learner: Any) -> int | None:
    if isinstance(learner, ValueLearner):
        return zlib.crc32(learner.policy.data)
    if isinstance(learner, TabularLearner):
        return zlib.crc32(b"".join(array.tobytes() for array in learner.arrays().values()))
    return None


def can_bend(learners: Iterable[Any]) -> bool:
    """Whether an injection may change a greedy policy at once. Our networks take it without."""
    return any(
        isinstance(one, TabularLearner) or not is_shipped(one.inject)
        for one in learners
        if hasattr(one, "inject") and hasattr(one, "greedy")
    )


def injects_until(env: ParallelEnv, learners: Iterable[Any], steps: int) -> int:
    """The last step of a run after which learners are given synthetic transitions."""
    if not can_bend(learners):
        return steps
    if (curb := find_curb(env)) and curb.injecting:
        return before_recent_injection(steps, curb.core.injection.every, *curb.core.term)
    # When a user's remedy injects is not known beforehand, but it is likely at round numbers.
    return steps - (steps > SETTLING and bool(own_injectors(env)))


def before_recent_injection(steps: int, every: int, start: int, stop: int) -> int:
    """The step before an injection that is recent after `steps` and not the first; or `steps`."""
    last = min(steps, stop) // every * every
    return last - 1 if last - every > start and steps - last < min(every - 1, SETTLING) else steps


class GreedyTable:
    """A table's policy, as a `BeforeInjection` holds it."""

    policy: np.ndarray
    observation_space: Any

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
        "regime": base.regime,
        "history": [list(base.last_actions)],
    }
    if base.market.switches:
        position["last_regime"] = base.last_regime
    if base.offsets:
        position["offsets"] = list(base.offsets)
    for delay in delays_of(env)[:1]:
        ring = np.roll(delay.core.ring, -1 - int(delay.core.newest[0]), axis=0)
        position |= {"history": ring[1:].tolist(), "shown": delay.core.states.tolist()}
    for each in remedies_of(env, PriceRule)[:1]:
        position["clock"] = [int(each.core.phase[0]), *each.core.firms["held"].tolist()]
    return position
