"""Putting synthetic transitions into an environment's own terms, and handing them to learners."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from curb_envs import MarketEnv, checks
from curb_envs.play.game import state_reached
from curb_jit import direct
from curb_wrappers import rules
from curb_wrappers.curb.core import CurbState
from curb_wrappers.curb.own_parts import ask_recipe
from curb_wrappers.curb.unread import UnreadCheck
from curb_wrappers.layers import shown_by
from curb_wrappers.payoffs import Payoffs
from curb_wrappers.remedy import as_transition
from curb_wrappers.rules import SKIP, Period, Synthetic
from curb_wrappers.stack import Remedies, as_paid, make_synthetic
from curb_wrappers.transition import Transition

Callback = Callable[[Transition], object]
MAKES_UP_STATES = ("paper", "literal")


@dataclass
class _Origin:
    """A state that a firm was in, as CURB saw it and as a learner `outside` did."""

    observation: Any
    outside: Any = None


class Delivery:
    """A recipe, and the synthetic transitions that it made after the latest step.

    Args:
        env: What the remedies wrap.
    """

    def __init__(self, recipe: Any, env: ParallelEnv, payoffs: Payoffs) -> None:
        self.recipe, self._env, self._spaces, self._payoffs = recipe, env, payoffs.spaces, payoffs
        self.rng = self._unseeded = np.random.default_rng()
        self._unread = UnreadCheck(
            "Pass env.injected to your learner after each step, or use env.on_injection, "
            "curb_agents.train or one of curb_agents.adapters."
        )
        self._make_synthetic, self._as_paid = direct(make_synthetic), direct(as_paid)
        self.times_read = 0
        self._latest: dict[Any, _Origin] = {}
        self._here: dict[Any, _Origin] = {}
        # With no origin, a transition has a state that was made up, and that no learner was shown.
        self._made: list[tuple[Transition, _Origin | None]] = []

    def begin_episode(self, seed: int | None) -> None:
        self.clear()
        if seed is not None:
            # A stream of its own, apart from the environment's and the learners'.
            self.rng = np.random.default_rng(np.random.SeedSequence(int(seed), spawn_key=[0]))
            self._latest = {}
        elif self.rng is self._unseeded:
            # Copies of a wrapper that was never seeded must not draw alike.
            self.rng = self._unseeded = np.random.default_rng()

    def clear(self) -> None:
        self._made = []

    def make(
        self, core: CurbState, stack: Remedies, period: Period, seen: Mapping[Any, Any]
    ) -> None:
        """Make the transitions of the agents in `seen`.

        Args:
            stack: All its remedies have their say on a synthetic reward.
            seen: Each agent's observation of the current state, and a market's number for it.
        """
        if self.recipe != "observed":
            self._payoffs.verify(period.rewards, "use injection='observed'")
        for agent, (observation, state) in seen.items():
            self._here[agent] = _Origin(copy.deepcopy(observation))
            self._make_for(agent, state, core, stack, period)

    def announce(self, callbacks: Sequence[Callback]) -> None:
        """Call each callback with each transition."""
        self._unread.read |= bool(callbacks)
        self._unread.check()
        self._unread.lost += bool(self._made)
        for transition, _ in self._made:
            for callback in callbacks:
                callback(transition)

    def read(self) -> list[Transition]:
        self._unread.read = True
        self.times_read += bool(self._made)
        return [transition for transition, _ in self._made]

    def as_seen(self, agent: Any, observation: Any, maps: Sequence[Any]) -> list[Transition]:
        """See `CURB.injected_for`. `maps` are the `observation_maps` outside CURB."""
        self._unread.read, found = True, []
        for transition, origin in self._made:
            if transition.agent != agent:
                continue
            if origin is None:
                self._require_shown(agent, observation, maps)
                seen = shown_by(maps, agent, transition.observation)
                following = shown_by(maps, agent, transition.next_observation)
            else:
                if origin.outside is None:
                    origin.outside = copy.deepcopy(observation)
                seen = following = origin.outside
            found.append(transition._replace(observation=seen, next_observation=following))
        self.times_read += bool(found)
        return found

    def require_states(self, stack: Remedies) -> None:
        """Refuse a recipe that makes up states, where they cannot be made."""
        if not isinstance(self._env, MarketEnv):
            obstacle = f"only an unwrapped market can give, not {type(self._env).__name__}"
        elif self._env.market.movers is not None or stack.having(rules.show):
            obstacle = "is not defined where firms take turns or are shown other states"
        else:
            return
        raise checks.NotApplicable(
            f"{self._name} needs the observation of a state that the firm is not in, which "
            f"{obstacle}: use a recipe that leaves the state unchanged, such as 'nash'."
        )

    @property
    def _name(self) -> str:
        own = "A Defection with advance=True or a source"
        return own if callable(self.recipe) else f"injection={self.recipe!r}"

    def _require_shown(self, agent: Any, observation: Any, maps: Sequence[Any]) -> None:
        if not np.array_equal(shown_by(maps, agent, self._here[agent].observation), observation):
            raise ValueError(
                f"{self._name} makes up a transition's first or next state, but a wrapper outside "
                "CURB changes observations in a way that cannot be applied to it: leave the "
                "wrapper out (for a frame stack, give the market a longer memory), or use a recipe "
                "that leaves the state unchanged, such as 'nash'."
            )

    def _make_for(
        self, agent: Any, state: int, core: CurbState, stack: Remedies, period: Period
    ) -> None:
        firm, remedies = list(self._spaces).index(agent), stack.core
        game = self._env.game if isinstance(self._env, MarketEnv) else None
        for _ in range(core.injection.n_each):
            origin = self._here[agent]
            if callable(self.recipe):
                made, made_up = self._ask(core, stack, period, firm)
                made = self._as_paid(remedies, game, firm, made)
            else:
                if core.injection.plans["next"][firm]:  # An adaptive pass keeps its first state.
                    origin = self._latest.get(agent, origin)
                self._latest[agent], made_up = origin, self.recipe in MAKES_UP_STATES
                made = self._make_synthetic(remedies, core, game, firm, state, self.rng)
            if made.action == SKIP:
                continue
            if made_up:
                self._made.append((as_transition(self._env, agent, made), None))
            else:
                seen, action = origin.observation, made.action + int(self._spaces[agent].start)
                transition = Transition(agent, seen, action, made.reward, seen, made.terminated)
                self._made.append((transition, origin))

    def _ask(
        self, core: CurbState, stack: Remedies, period: Period, firm: int
    ) -> tuple[Synthetic, bool]:
        """The transition of a user's recipe, and whether its states are made up."""
        defection = ask_recipe(
            self.recipe, firm, core.window, period.actions, self._payoffs, self.rng
        )
        if defection is None:
            return Synthetic(0, SKIP, 0, 0.0, 0, False), False
        actions, advance, reward, ends, source = defection
        state, following, joint = 0, 0, int(np.ravel_multi_index(actions, self._payoffs.shape))
        if made_up := advance or source is not None:
            self.require_states(stack)
            state = following = self._state_of(source)
        if advance:
            following = state_reached(self._env.game, state, joint, self.rng.random())
        return Synthetic(state, actions[firm], joint, reward, following, bool(ends)), made_up

    def _state_of(self, source: Any) -> int:
        """See `Defection.source`."""
        game, shape = self._env.game, self._payoffs.shape
        if source is None:
            return self._env.state_index
        if np.ndim(source) == 0:
            return checks.integer("your recipe's source", source, at_most=game.memory.n_states - 1)
        actions = checks.actions("source action", "your recipe", source, shape)
        state, joint = 0, self._env.joint_number(actions)
        for _ in range(game.memory.depth):
            state = state_reached(game, state, joint, self.rng.random())
        return state
