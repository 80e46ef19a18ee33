"""Turning a recipe's proposals into transitions, in terms of an environment's observations."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from pettingzoo import ParallelEnv

from curb_envs import MarketEnv
from curb_envs.play.game import find_outcome, state_after
from curb_envs.support.jit import direct
from curb_wrappers.injection.recipes import LITERAL, SKIP, propose
from curb_wrappers.payoffs import Payoffs
from curb_wrappers.penalty.meter import Core
from curb_wrappers.penalty.user_parts import ask_recipe
from curb_wrappers.transition import Transition

_propose = direct(propose)


@dataclass
class _Origin:
    """A state that transitions start from, as CURB saw it and as a learner `outside` did."""

    observation: Any
    outside: Any = None


class Supply:
    """The synthetic transitions of the latest step.

    Args:
        trusted: Whether `payoffs` came from the user. A market's own are checked against real
            rewards, which a wrapper inside CURB may have changed.
    """

    def __init__(
        self,
        env: ParallelEnv,
        spaces: Mapping[Any, Discrete],
        injection: Any,
        payoffs: Payoffs,
        trusted: bool,
    ) -> None:
        self._env, self._spaces, self._injection, self._payoffs = env, spaces, injection, payoffs
        self._audit = (
            not trusted
            and payoffs.known
            and injection != "observed"
            and env is not env.unwrapped
            and isinstance(env.unwrapped, MarketEnv)
            and env.unwrapped.market.deterministic
        )
        if injection == "literal":
            self._require_next_state("injection='literal'")
        self.clear(forget=True)

    def clear(self, forget: bool = False) -> None:
        self.transitions: list[Transition] = []
        self._origins: list[_Origin] = []
        if forget:
            self._latest: dict[Any, _Origin] = {}

    def make(self, core: Core, agent: Any, observation: Any, rng: np.random.Generator) -> None:
        """Add one agent's transitions. `observation` is its view of the current state."""
        self._check_rewards(core)
        firm, here = list(self._spaces).index(agent), _Origin(copy.deepcopy(observation))
        for _ in range(core.settings.inject_count):
            if callable(self._injection):
                defection = ask_recipe(core, self._injection, firm, self._payoffs, rng)
                if defection is None:
                    continue
                actions, advance, reward, ends = defection
                action, origin = actions[firm], here
            else:
                action, joint, reward, from_here, ends = _propose(
                    core.injector, core.window, firm, rng.random(), float(core.rewards[firm])
                )
                if action == SKIP:
                    continue
                origin = self._latest[agent] = here if from_here else self._latest.get(agent, here)
                if advance := core.injector.kind == LITERAL:
                    actions = [int(a) for a in np.unravel_index(joint, self._payoffs.shape)]
            assert reward is not None
            seen = origin.observation
            following = self._observation_after(agent, actions, rng) if advance else seen
            action += int(self._spaces[agent].start)
            self.transitions.append(Transition(agent, seen, action, reward, following, bool(ends)))
            self._origins.append(origin)

    def as_seen(self, agent: Any, observation: Any) -> list[Transition]:
        """See `CURB.injected_for`."""
        found = []
        for transition, origin in zip(self.transitions, self._origins, strict=True):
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
        return found

    def _require_next_state(self, needed_by: str) -> None:
        if not isinstance(self._env, MarketEnv):
            raise ValueError(
                f"{needed_by} needs the observation that would follow a joint action, which only "
                f"an unwrapped market can give, not {type(self._env).__name__}: use a recipe that "
                "leaves the state unchanged, such as 'median'."
            )

    def _observation_after(self, agent: Any, actions: Any, rng: np.random.Generator) -> Any:
        self._require_next_state("Defection(advance=True)")
        game = self._env.game
        outcome = find_outcome(game, self._env.joint_number(actions), rng.random())
        return self._env.observe(agent, state_after(game, outcome))

    def _check_rewards(self, core: Core) -> None:
        if self._audit:
            expected = self._payoffs.rewards("injection")[tuple(core.actions)]
            if not np.allclose(expected, core.rewards, rtol=1e-5):
                self._audit = False
                warnings.warn(
                    f"Rewards reach CURB as {core.rewards}, but the market paid {expected}, and "
                    "injection uses the market's: pass payoffs= in the new units, or use "
                    "injection='observed'.",
                    stacklevel=4,
                )
