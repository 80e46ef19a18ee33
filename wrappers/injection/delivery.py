"""Turning a recipe's proposals into transitions in an environment's terms, and handing them out."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from pettingzoo import ParallelEnv

from curb_envs import MarketEnv
from curb_envs.play.game import random_state, state_reached
from curb_envs.support import checks
from curb_envs.support.jit import direct, in_python
from curb_wrappers.halves import Halves
from curb_wrappers.injection.own import imagined_reward
from curb_wrappers.injection.receipts import Receipts
from curb_wrappers.injection.recipes import ask_recipe, checked_actions, propose
from curb_wrappers.layers import shown_by
from curb_wrappers.payoffs import Payoffs
from curb_wrappers.rules import SKIP, Period, show
from curb_wrappers.transition import Transition

Callback = Callable[[Transition], object]


@dataclass
class _Origin:
    """A state that a firm was in, as CURB saw it and as a learner `outside` did."""

    observation: Any
    outside: Any = None


class Injection:
    """A recipe, and the synthetic transitions that it made after the latest step.

    Args:
        env: What the remedies wrap.
    """

    def __init__(
        self, recipe: Any, env: ParallelEnv, spaces: Mapping[Any, Discrete], payoffs: Payoffs
    ) -> None:
        self.recipe, self._env, self._spaces, self._payoffs = recipe, env, spaces, payoffs
        self.rng = self._unseeded = np.random.default_rng()
        self._receipts = Receipts(
            "Pass env.injected to your learner after each step, or use env.on_injection, "
            "curb_agents.train or one of curb_agents.adapters."
        )
        self._propose = direct(propose, pinned=2)
        self.times_read = 0
        self._latest: dict[Any, _Origin] = {}
        self._here: dict[Any, _Origin] = {}
        # With no origin, a transition has a state that was made up, and that no learner was shown.
        self._made: list[tuple[Transition, _Origin | None]] = []

    def begin_episode(self, seed: int | None) -> None:
        self._made = []
        if seed is not None:
            # A stream of its own, apart from the environment's and the learners'.
            self.rng = np.random.default_rng(np.random.SeedSequence(int(seed), spawn_key=[0]))
            self._latest = {}
        elif self.rng is self._unseeded:
            # Copies of a wrapper that was never seeded must not share chance.
            self.rng = self._unseeded = np.random.default_rng()

    def clear(self) -> None:
        self._made = []

    def deliver(
        self,
        core: Halves,
        cores: Sequence[Any],
        period: Period,
        seen: Mapping[Any, Any],
        callbacks: Sequence[Callback],
    ) -> None:
        """Make the transitions of the agents in `seen`, and call the callbacks with each.

        Args:
            cores: Those of the whole stack, which have their say on a synthetic reward.
            seen: Each agent's view of the current state.
        """
        if self.recipe != "observed":
            self._payoffs.verify(period.rewards, "use injection='observed'")
        for firm, agent in enumerate(self._spaces):
            if agent in seen:
                self._here[agent] = _Origin(copy.deepcopy(seen[agent]))
                for _ in range(core.lessons):
                    self._make(core, cores, period, firm, agent)
        self._receipts.read |= bool(callbacks)
        self._receipts.check()
        self._receipts.lost += bool(self._made)
        for transition, _ in self._made:
            for callback in callbacks:
                callback(transition)

    def read(self) -> list[Transition]:
        self._receipts.read = True
        self.times_read += bool(self._made)
        return [transition for transition, _ in self._made]

    def as_seen(self, agent: Any, observation: Any, maps: Sequence[Any]) -> list[Transition]:
        """See `CURB.injected_for`. `maps` are the `observation_maps` outside CURB."""
        self._receipts.read, found = True, []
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

    def require_states(self, cores: Sequence[Any]) -> None:
        """Refuse a recipe that makes up states, where they cannot be made."""
        if not isinstance(self._env, MarketEnv):
            obstacle = f"only an unwrapped market can give, not {type(self._env).__name__}"
        elif self._env.market.movers is not None or any(map(show.has_case, cores)):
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

    def _make(
        self, core: Halves, cores: Sequence[Any], period: Period, firm: int, agent: Any
    ) -> None:
        window, rng, origin = core.meter.window, self.rng, self._here[agent]
        if callable(self.recipe):
            defection = ask_recipe(self.recipe, firm, window, period.actions, self._payoffs, rng)
            if defection is None:
                return
            actions, advance, reward, ends, source = defection
            action, joint = actions[firm], _row(actions, self._payoffs.shape)
        else:
            action, joint, reward, from_here, ends = self._propose(
                core.injector, window, firm, rng.random(), float(period.rewards[firm])
            )
            if action == SKIP:
                return
            origin = self._latest[agent] = origin if from_here else self._latest.get(agent, origin)
            advance, paper = self.recipe in ("paper", "literal"), self.recipe == "paper"
            source = in_python(random_state)(self._env.game.memory, rng) if paper else None
        assert reward is not None
        reward = imagined_reward((c for c in cores if c is not core), firm, joint, reward)
        seen = following = origin.observation
        if made_up := advance or source is not None:
            self.require_states(cores)
            state = self._state_of(source)
            after = state_reached(self._env.game, state, joint, rng.random()) if advance else state
            seen, following = self._env.observe(agent, state), self._env.observe(agent, after)
        action += int(self._spaces[agent].start)
        transition = Transition(agent, seen, action, reward, following, bool(ends))
        self._made.append((transition, None if made_up else origin))

    def _state_of(self, source: Any) -> int:
        """See `Defection.source`."""
        game, shape = self._env.game, self._payoffs.shape
        if source is None:
            return self._env.state_index
        if np.ndim(source) == 0:
            return checks.integer("your recipe's source", source, at_most=game.memory.n_states - 1)
        state, joint = 0, _row(checked_actions("source action", source, shape), shape)
        for _ in range(game.memory.depth):
            state = state_reached(game, state, joint, self.rng.random())
        return state


def _row(actions: Sequence[int], shape: tuple[int, ...]) -> int:
    row = 0
    for action, count in zip(actions, shape, strict=True):
        row = row * count + action
    return row
