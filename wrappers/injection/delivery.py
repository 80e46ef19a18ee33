"""Turning a recipe's proposals into transitions in an environment's terms, and handing them out."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from pettingzoo import ParallelEnv

from curb_envs import MarketEnv
from curb_envs.play.game import find_outcome, state_after
from curb_envs.support import checks
from curb_envs.support.jit import direct
from curb_wrappers.halves import Halves
from curb_wrappers.injection.receipts import Receipts
from curb_wrappers.injection.recipes import LITERAL, ask_recipe, propose
from curb_wrappers.payoffs import Payoffs
from curb_wrappers.rules import SKIP, Period, shape_imagined, show
from curb_wrappers.transition import Transition

Callback = Callable[[Transition], object]


@dataclass
class _Origin:
    """A state that transitions start from, as CURB saw it and as a learner `outside` did."""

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
        self._made: list[tuple[Transition, _Origin]] = []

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
                here = _Origin(copy.deepcopy(seen[agent]))
                for _ in range(core.lessons):
                    self._make(core, cores, period, firm, agent, here)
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

    def as_seen(self, agent: Any, observation: Any) -> list[Transition]:
        """See `CURB.injected_for`."""
        self._receipts.read, found = True, []
        for transition, origin in self._made:
            if transition.agent != agent:
                continue
            if origin.outside is None:
                origin.outside = copy.deepcopy(observation)
            if transition.next_observation is transition.observation:
                seen = origin.outside
                transition = transition._replace(observation=seen, next_observation=seen)
            elif not np.array_equal(origin.outside, transition.observation):
                raise ValueError(
                    "A wrapper outside CURB changes observations, so the next state of a synthetic "
                    "transition is not known: use a recipe that leaves the state unchanged."
                )
            found.append(transition)
        self.times_read += bool(found)
        return found

    def require_next_state(self, needed_by: str, cores: Sequence[Any]) -> None:
        """Refuse where the observation that would follow a joint action is not known."""
        if not isinstance(self._env, MarketEnv):
            obstacle = f"only an unwrapped market can give, not {type(self._env).__name__}"
        elif self._env.market.movers is not None or any(map(show.has_case, cores)):
            obstacle = "is not defined where firms take turns or are shown other states"
        else:
            return
        raise checks.NotApplicable(
            f"{needed_by} needs the observation that would follow a joint action, which "
            f"{obstacle}: use a recipe that leaves the state unchanged, such as 'median'."
        )

    def _make(
        self, core: Halves, cores: Sequence[Any], period: Period, firm: int, agent: Any, here: Any
    ) -> None:
        window, rng, origin = core.meter.window, self.rng, here
        if callable(self.recipe):
            defection = ask_recipe(self.recipe, firm, window, period.actions, self._payoffs, rng)
            if defection is None:
                return
            actions, advance, reward, ends = defection
            action, joint = actions[firm], _row(actions, self._payoffs.shape)
            if advance:
                self.require_next_state("Defection(advance=True)", cores)
        else:
            action, joint, reward, from_here, ends = self._propose(
                core.injector, window, firm, rng.random(), float(period.rewards[firm])
            )
            if action == SKIP:
                return
            origin = self._latest[agent] = here if from_here else self._latest.get(agent, here)
            advance = core.injector.kind == LITERAL
        assert reward is not None
        for other in filter(shape_imagined.has_case, cores):
            reward = shape_imagined(other, firm, joint, reward)
        seen = following = origin.observation
        if advance:
            game = self._env.game
            following = self._env.observe(
                agent, state_after(game, find_outcome(game, joint, rng.random()))
            )
        action += int(self._spaces[agent].start)
        self._made.append((Transition(agent, seen, action, reward, following, bool(ends)), origin))


def _row(actions: Sequence[int], shape: tuple[int, ...]) -> int:
    row = 0
    for action, count in zip(actions, shape, strict=True):
        row = row * count + action
    return row
