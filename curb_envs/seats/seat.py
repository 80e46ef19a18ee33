"""One firm's seat in a market, as a Gymnasium environment."""

import inspect
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete
from pettingzoo import ParallelEnv

from curb_envs import checks
from curb_envs.play import render
from curb_envs.play.env import Info, MarketEnv, Options, Step
from curb_envs.seats.rivals import make_rival, observation_kind
from curb_envs.seats.trained import Policy, frozen_policy

SEAT_PERIODS = 1000
"""A seat's default episode length: single-agent tools wait for episodes to end."""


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
        self.render_mode = env.render_mode
        self._policies = {agent: self._policy(agent) for agent in others}
        self._observations: dict[str, Any] = {}

    def reset(self, *, seed: int | None = None, options: Options = None) -> tuple[Any, Info]:
        self._observations, infos = self.env.reset(seed=seed, options=options)
        super().reset(seed=seed)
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

    def _show(self, agent: str, kind: str) -> None:
        self.market_env.observation_spaces[agent] = self.market_env.observation_options()[kind]

    def _policy(self, agent: str) -> Policy:
        firm = self.env.possible_agents.index(agent)
        rival, space = self.rivals[agent], self.env.action_space(agent)
        if isinstance(space, Discrete):
            return make_rival(rival, self.market_env, firm)
        # Under `Continuous`, where a rival may know the box or only the grid.
        fits = getattr(rival, "action_space", None) == space
        policy = frozen_policy(rival, in_sequence=True) if fits else None
        return partial(self._in_box, agent, policy or make_rival(rival, self.market_env, firm))

    def _in_box(self, agent: str, policy: Policy, observation: Any) -> Any:
        action = policy(observation)
        return self.env.unquote(agent, action) if np.asarray(action).dtype.kind in "iu" else action

    def _play(self, actions: dict[str, Any]) -> Step:
        return self.env.step(actions)


def episode_length() -> int | None:
    """The `max_episode_steps` of the `gymnasium.make` that is under way, or else the default.

    Gymnasium does not pass it on, and a limit in the registration would cut `max_cycles` short
    instead. So it is read from the call.
    """
    frame = inspect.currentframe()
    while frame and frame.f_code is not gymnasium.make.__code__:
        frame = frame.f_back
    given = frame.f_locals if frame else {}
    limit = given.get("max_episode_steps")
    if limit is None:
        limit = getattr(given.get("env_spec"), "max_episode_steps", None) or SEAT_PERIODS
    return None if limit == -1 else checks.integer("max_episode_steps", limit, at_least=1)
