"""Handing a remedy's synthetic transitions to learners, in the terms in which they see and play."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from curb_envs import MarketEnv, checks
from curb_envs.play.env import layers
from curb_envs.seats.frames import Change, explain, shown
from curb_jit import direct
from curb_wrappers import rules
from curb_wrappers.layers import Layer, observation_changes
from curb_wrappers.rules import SKIP, Period, Synthetic
from curb_wrappers.stack import Remedies, make_synthetic
from curb_wrappers.transition import Transition
from curb_wrappers.unread import UnreadCheck

Callback = Callable[[Transition], object]


@dataclass
class Origin:
    """A state that a firm was in, as the remedy saw it and as a learner `outside` did."""

    observation: Any
    outside: Any = None


Made = tuple[Transition, Origin | None]
"""With no origin, a transition has states that were made up, and that no learner was shown."""


class Delivery:
    """The synthetic transitions that one remedy made after the latest step.

    Args:
        maker: The remedy's name.
        env: What its stack wraps.

    Attributes:
        real: Each agent's action, if it moved, and reward in the step that they follow.
        skipped: Whether a step of this episode has replaced transitions that were never read.
    """

    needs_market = True

    def __init__(self, maker: str, env: ParallelEnv) -> None:
        self.maker, self._env = maker, env
        self.callbacks: list[Callback] = []
        self._unread = UnreadCheck(
            "Pass env.injected to your learner after each step, or use env.on_injection, "
            "curb_agents.train or one of curb_agents.adapters."
        )
        self._due, self._make_synthetic = direct(rules.synthetic_due), direct(make_synthetic)
        self._ever_read = self._step_read = self._was_reset = self.skipped = False
        self._waiting: set[Any] = set()  # The agents whose transitions have not been read.
        self._here: dict[Any, Origin] = {}
        self._made: list[Made] = []
        self.real: dict[Any, tuple[Any, float]] = {}

    def begin_episode(self, seed: int | None) -> None:
        # A wrapper that resets within its `step` gives nobody the time to read the last ones.
        self._made = [each for each in self._made if each[0].agent in self._waiting]
        self._was_reset, self.skipped = True, False
        if seed is not None:
            self._made, self._waiting = [], set()

    def clear(self) -> None:
        """Drop the transitions of the step before."""
        if self._made:
            self.skipped |= not (self._was_reset or self._step_read)
            self._made, self._waiting = [], set()
        self._was_reset = self._step_read = False

    def make(self, core: Any, stack: Remedies, period: Period, seen: Mapping[Any, Any]) -> bool:
        """Make the transitions that are due to the agents in `seen`. Returns whether any were due.

        Args:
            stack: All its remedies have their say on a synthetic reward.
            seen: Each agent's number, its observation, and a market's number for that state.
        """
        any_due = False
        for agent, (firm, observation, state) in seen.items():
            if count := self._due(core, firm):
                self._here[agent], any_due = Origin(copy.deepcopy(observation)), True
                made = [
                    self._make_one(agent, firm, state, core, stack, period) for _ in range(count)
                ]
                self._made += filter(None, made)
        return any_due

    def announce(self, warn_unread: bool) -> None:
        """Call each callback with each transition."""
        if self._made:
            self._unread.note(self._ever_read or bool(self.callbacks) or not warn_unread)
        self._waiting = {transition.agent for transition, _ in self._made}
        for transition, _ in self._made:
            for callback in self.callbacks:
                callback(transition)

    def read(self) -> list[Transition]:
        self._ever_read = self._step_read = True
        self._waiting.clear()
        return [transition for transition, _ in self._made]

    def as_seen(self, agent: Any, observation: Any, outermost: Any) -> list[Transition]:
        """See `Injector.injected_for`."""
        if self._was_reset and agent in self._waiting:
            raise ValueError(
                "The episode was reset before its last synthetic transitions were read, so this "
                "observation is not theirs: put InjectedInfos inside the wrapper that resets."
            )
        self._ever_read = self._step_read = True
        self._waiting.discard(agent)
        found = []
        own = [(made, origin) for made, origin in self._made if made.agent == agent]
        if any(origin is None for _, origin in own):
            changes = observation_changes(outermost, self._env, agent)
            self._require_explained(changes, self._here[agent].observation, observation)
        for made, origin in own:
            if origin is None:
                found.append(through(changes, made))
            else:
                if origin.outside is None:
                    origin.outside = copy.deepcopy(observation)
                seen = origin.outside
                found.append(made._replace(observation=seen, next_observation=seen))
        return found

    def _make_one(
        self, agent: Any, firm: int, state: int, core: Any, stack: Remedies, period: Period
    ) -> Made | None:
        """What the core's case of `synthesise` gives, with the draws that a kernel would take."""
        market = self._env
        rng: np.random.Generator = next((r for r in stack if hasattr(type(r), "rng")), market).rng
        made = self._make_synthetic(stack.core, core, market.game, firm, state, rng)
        return None if made.action == SKIP else (as_transition(market, agent, made), None)

    def _require_explained(self, changes: Sequence[Change], bare: Any, real: Any) -> None:
        """Check `changes` on the `real` form that wrappers gave a `bare` observation."""
        if not explain(changes, bare, real):
            raise self._refusal(
                "a wrapper changes observations in a way that cannot be repeated for them (or "
                "injected_for was not given the outermost wrapper)"
            )

    def _refusal(self, obstacle: str) -> checks.NotApplicable:
        return checks.NotApplicable(
            f"{self.maker} makes up states, but {obstacle}: remove that wrapper."
        )


class Injector(Layer):
    """A wrapper's ways to its synthetic transitions, and to those of the remedies inside it.

    Attributes:
        warn_unread: Whether to warn if nothing is seen to read its own.
    """

    delivery: Delivery
    warn_unread = True
    _deliveries: Sequence[Delivery] = ()  # Found at each reset.

    @property
    def injecting(self) -> bool:
        """Whether it makes synthetic transitions."""
        raise NotImplementedError

    @property
    def injected(self) -> list[Transition]:
        """The synthetic transitions that follow the latest step."""
        return [each for delivery in self._deliveries for each in delivery.read()]

    def injected_for(self, agent: Any, observation: Any, env: Any = None) -> list[Transition]:
        """One agent's share of `injected`, given its latest observation as it sees it.

        Use this where an outer wrapper changes observations. With the outermost wrapper as `env`,
        states that the agent was never in pass through SuperSuit's functions and frame stacks too.
        """
        shares = [each.as_seen(agent, observation, env or self) for each in self._deliveries]
        return [each for share in shares for each in share]

    def on_injection(self, callback: Callback) -> Callback:
        """Call `callback` with each synthetic transition. Works as a decorator."""
        for delivery in self._find_deliveries() or [self.delivery]:
            delivery.callbacks.append(checked_callback(callback))
        return callback

    @property
    def skipped(self) -> bool:
        """Whether this episode has had synthetic transitions that the next step replaced unread."""
        return any(delivery.skipped for delivery in self._deliveries)

    def agrees_on(self, agent: Any, action: Any, reward: float) -> bool:
        """Whether the step that an agent's transitions follow had this action and reward here."""
        played, paid = self._deliveries[0].real[agent]
        same_move = played is None or np.array_equal(played, action)
        return bool(same_move and np.isclose(paid, reward, rtol=1e-5))

    def _find_deliveries(self) -> list[Delivery]:
        """Those of the wrappers that inject, innermost first."""
        found = [layer for layer in layers(self) if isinstance(layer, Injector) and layer.injecting]
        return [layer.delivery for layer in reversed(found)]


def as_transition(market: MarketEnv, agent: Any, made: Synthetic) -> Transition:
    seen, following = (market.observe(agent, state) for state in (made.state, made.following))
    return Transition(agent, seen, made.action, made.reward, following, made.terminated)


def through(changes: Sequence[Change], transition: Transition) -> Transition:
    """A transition with its observations as wrappers would show them."""
    seen, following = shown(changes, transition.observation, transition.next_observation)
    return transition._replace(observation=seen, next_observation=following)


def checked_callback(callback: Callback) -> Callback:
    if not callable(callback):
        raise checks.invalid("callback", callback, "pass a function")
    return callback
