"""All firms of one market, in the arrays in which a vector environment has them."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete, Space
from gymnasium.vector.utils import batch_space
from pettingzoo import ParallelEnv

from curb_agents.seats.infos import Layout
from curb_agents.seats.learning import rows_for
from curb_envs import MarketEnv
from curb_envs.play.env import Info, Options
from curb_wrappers import Transition, find_curb
from curb_wrappers.continuous import find_injector, injected_into


class AllFirms(gymnasium.Env):
    """A market whose observations, actions, rewards and infos have an axis of firms.

    Each firm's part is what a `-v1` seat would show it.
    """

    def __init__(self, env: ParallelEnv) -> None:
        if not (isinstance(env, ParallelEnv) and isinstance(env.unwrapped, MarketEnv)):
            raise ValueError(
                f"env={env!r:.80} is not a market: pass one such as bertrand_v0.parallel_env(), or "
                "MarketEnv(Market.from_table(...)), under any wrappers."
            )
        self.env, self.agents = env, list(env.possible_agents)
        self.metadata, self.render_mode = env.unwrapped.metadata, env.unwrapped.render_mode
        seen = [env.observation_space(agent) for agent in self.agents]
        played = [env.action_space(agent) for agent in self.agents]
        self.observation_space, self.action_space = _together(seen), _together(played)
        rows = max(rows_for(find_curb(env), agent) for agent in self.agents)
        self.layout = Layout(seen[0], played[0], rows)
        self._source = find_injector(env)
        self.rivals = self.learners = dict[str, Any]()  # As on a seat: here there are none.
        self._held: list[list[Transition]] = [[] for _ in self.agents]

    def reset(self, *, seed: int | None = None, options: Options = None) -> tuple[np.ndarray, Info]:
        observations, infos = self.env.reset(seed=seed, options=options)
        if seed is not None:
            self._held = [[] for _ in self.agents]
        return self._array(observations), self._info(infos, [[] for _ in self.agents])

    def step(self, action: Any) -> tuple[np.ndarray, Any, bool, bool, dict[str, Any]]:
        step = self.env.step(dict(zip(self.agents, action, strict=True)))
        observations, rewards, terminations, truncations, infos = step
        terminated, truncated = any(terminations.values()), any(truncations.values())
        due, self._held = self._held, [[] for _ in self.agents]
        if self._source:
            into = self._held if terminated or truncated else due
            for transitions, agent in zip(into, self.agents, strict=True):
                transitions += injected_into(self.env, agent, observations[agent], self._source)
        info = self._info(infos, due)
        return self._array(observations), self._array(rewards), terminated, truncated, info

    def render(self) -> Any:
        return self.env.render()

    def close(self) -> None:
        self.env.close()

    def _array(self, by_agent: dict[Any, Any]) -> np.ndarray:
        return np.array([by_agent[agent] for agent in self.agents])

    def _info(self, infos: dict[Any, Any], due: list[list[Transition]]) -> dict[str, Any]:
        full = {a: infos[a] | self.layout.pack(t) for a, t in zip(self.agents, due, strict=True)}
        keys = full[self.agents[0]]
        return {key: self._array({a: info[key] for a, info in full.items()}) for key in keys}


def _together(spaces: list[Any]) -> Space:
    if all(isinstance(space, Discrete) for space in spaces):
        return MultiDiscrete([s.n for s in spaces], start=[s.start for s in spaces])
    if spaces[0].shape is None or any(space != spaces[0] for space in spaces):
        raise ValueError(
            f"The firms' spaces {spaces} do not fit in one array: give all firms the same kind of "
            "observation and of action."
        )
    return batch_space(spaces[0], len(spaces))
