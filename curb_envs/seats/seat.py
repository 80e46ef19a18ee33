"""One firm's seat in a market, as a Gymnasium environment."""

import copy
from collections.abc import Mapping
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete
from pettingzoo import ParallelEnv

from curb_envs import checks
from curb_envs.play import render
from curb_envs.play.env import Info, MarketEnv, Options, Step
from curb_envs.seats.rivals import Restraints, make_rival, observation_kind
from curb_envs.seats.trained import Policy, frozen_policy

SEAT_PERIODS = 1000
"""A seat's registered `max_episode_steps`: single-agent tools wait for episodes to end."""


class Seat(gymnasium.Env):
    """Play one firm while `rivals` play the others.

    Args:
        env: A market environment, wrapped or not. The seat takes it over.
        rivals: One for all, or one per rival: a name in `rivals.STRATEGIES`, a `Strategy` class, a
            fixed action, a trained learner or Stable-Baselines3 model, or a function of the
            observation. Each is shown the kind of observation that it was trained on.
        firm: The number of the firm that you play.

    Example:
        >>> seat = gymnasium.make("curb_envs:curb/Bertrand-v0", rivals="tit_for_tat")
        >>> _ = seat.reset(seed=0)
        >>> _ = seat.step(4)
        >>> divmod(int(seat.step(9)[0]), 15)
        (9, 4)
    """

    metadata = render.METADATA

    def __init__(self, env: ParallelEnv, rivals: Any = "best_response", firm: int = 0) -> None:
        self.env = env
        self.market_env: MarketEnv = env.unwrapped
        self.market = self.market_env.market
        agents = env.possible_agents
        self.agent = agents[checks.integer("firm", firm, at_most=len(agents) - 1)]
        others = [agent for agent in agents if agent != self.agent]
        self.rivals = dict(zip(others, checks.one_each("rivals", rivals, len(others)), strict=True))
        for agent, rival in self.rivals.items():
            if kind := observation_kind(self.market_env, rival):
                self._show(agent, kind)
        self.observation_space = env.observation_space(self.agent)
        self.action_space = env.action_space(self.agent)
        self.render_mode, self.metadata = env.render_mode, copy.deepcopy(self.metadata)
        self._policies = {agent: self._policy(agent) for agent in others}
        self._observations: dict[str, Any] = {}

    def reset(self, *, seed: int | None = None, options: Options = None) -> tuple[Any, Info]:
        """The market draws from `np_random`. One that is set before the first reset seeds all."""
        seed = self._seed_for(seed)
        if seed is None and self._np_random is not None:
            self.market_env.rng = self._np_random
        self._observations, infos = self.env.reset(seed=seed, options=options)
        self._np_random = self.market_env.rng
        if seed is not None or self._np_random_seed is None:
            self._np_random_seed = -1 if seed is None else seed  # Gymnasium's word for not known.
        self._policies = {agent: self._policy(agent) for agent in self.rivals}
        return self._observations[self.agent], infos[self.agent]

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        # Checked first, so that a refused step moves no rival on.
        checks.in_play(self.env.agents, started=bool(self._observations))
        if isinstance(self.action_space, Discrete):
            checks.action_index(self.agent, action, self.action_space)
        else:
            self.env.quote(self.agent, action)
        actions = {agent: play(self._observations[agent]) for agent, play in self._policies.items()}
        step = self._play({**actions, self.agent: action})
        self._observations = step[0]
        observation, reward, terminated, truncated, info = (part[self.agent] for part in step)
        return observation, reward, terminated, truncated, info

    def render(self) -> Any:
        return self.env.render()

    def close(self) -> None:
        self.env.close()

    def _seed_for(self, seed: int | None) -> int | None:
        if seed is None and self._np_random is not None and not self._observations:
            return int(self._np_random.integers(2**63))
        return None if seed is None else checks.integer("seed", seed)

    def _show(self, agent: str, kind: str) -> None:
        self.market_env.observation_spaces[agent] = self.market_env.observation_options()[kind]

    def _policy(self, agent: str) -> Policy:
        firm = self.env.possible_agents.index(agent)
        rival, space = self.rivals[agent], self.env.action_space(agent)
        on_grid = partial(make_rival, rival, self.market_env, firm, Restraints.of(self.env))
        if isinstance(space, Discrete):
            return on_grid()
        # Under `Continuous`, where a rival may know the box or only the grid.
        fits = getattr(rival, "action_space", None) == space
        policy = frozen_policy(rival, in_sequence=True) if fits else None
        return partial(self._in_box, agent, policy or on_grid())

    def _in_box(self, agent: str, policy: Policy, observation: Any) -> Any:
        action = policy(observation)
        return self.env.unquote(agent, action) if np.asarray(action).dtype.kind in "iu" else action

    def _play(self, actions: dict[str, Any]) -> Step:
        return self.env.step(actions)


def require_within_limit(options: Mapping[str, Any]) -> None:
    """Refuse a seat's `max_cycles` beyond the registered limit, which would cut it short."""
    given = options.get("max_cycles", 1)
    if given is None or checks.integer("max_cycles", given, at_least=1) > SEAT_PERIODS:
        raise ValueError(
            f"max_cycles={given} is beyond the {SEAT_PERIODS:,} steps at which gymnasium.make ends "
            f"this seat's episodes: pass max_episode_steps={given or -1} in its place."
        )
