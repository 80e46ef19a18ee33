"""Synthetic transitions in every firm's infos, for libraries that collect all firms at once."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv
from pettingzoo.utils import BaseParallelWrapper

from curb_agents.adapters.through_wrappers import outcome
from curb_agents.seats.infos import Layout
from curb_agents.training.transitions import injected_after
from curb_envs.play.env import Options, Start, Step
from curb_wrappers import Transition, find_curb

BARE = ("bare_action", "bare_reward", "bare_observation")
"""The real step as it left the wrapper, by which an adapter sees what has changed it since."""


class InjectedInfos(BaseParallelWrapper):
    """Add each firm's synthetic transitions to its infos, laid out as on a `-v1` seat.

    They then travel with the real steps, from any process, to the adapter at the buffer. Put this
    outermost. Without CURB inside, `injected_count` is always 0.
    """

    def __init__(self, env: ParallelEnv) -> None:
        if not isinstance(env, ParallelEnv):
            raise ValueError(
                f"env={env!r:.80} is not a PettingZoo ParallelEnv: use parallel_env()."
            )
        super().__init__(env)
        curb = find_curb(env)
        # The same for all firms, since some libraries stack their infos.
        injects = curb is not None and any(map(curb.injects, env.possible_agents))
        rows = curb.core.injection.n_each if curb and injects else 0
        self._layouts = {
            agent: Layout(env.observation_space(agent), env.action_space(agent), rows)
            for agent in env.possible_agents
        }

    def reset(self, seed: int | None = None, options: Options = None) -> Start:
        observations, infos = self.env.reset(seed=seed, options=options)
        return observations, {
            agent: {**infos.get(agent, {}), **self._entries(agent, None, 0.0, seen, [])}
            for agent, seen in observations.items()
        }

    def step(self, actions: dict[Any, Any]) -> Step:
        observations, rewards, terminations, truncations, infos = self.env.step(actions)
        infos = dict(infos)
        for agent, seen in observations.items():
            made = injected_after(self.env, agent, actions.get(agent), rewards[agent], seen)
            entries = self._entries(agent, actions.get(agent), rewards[agent], seen, made)
            infos[agent] = {**infos.get(agent, {}), **entries}
        return observations, rewards, terminations, truncations, infos

    def _entries(
        self, agent: Any, action: Any, reward: float, seen: Any, made: list[Transition]
    ) -> dict[str, Any]:
        layout, space = self._layouts[agent], self.action_space(agent)
        if not layout.columns:
            return layout.pack()
        played = np.full(space.shape, 0 if action is None else action, space.dtype)
        bare = played, float(reward), np.array(seen)
        return {**layout.pack(made), **dict(zip(BARE, bare, strict=True))}


def bare_step(info: Mapping[str, Any]) -> Transition:
    """The real step in an info of `InjectedInfos`, for a `ThroughWrappers`."""
    return outcome(*(info[key] for key in BARE))


def missing_infos(call: str) -> ValueError:
    return ValueError(
        f"These steps carry no synthetic transitions: make the environment as {call}."
    )
