"""Synthetic transitions in every firm's infos, for libraries that collect all firms at once."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv
from pettingzoo.utils import BaseParallelWrapper

from curb_agents.adapters.through_wrappers import outcome
from curb_agents.seats.infos import Layout, has_reader, most_injected, warns_of_unread
from curb_agents.training.transitions import injected_after, require_injection
from curb_envs.play.env import Options, Start, Step
from curb_wrappers import Transition
from curb_wrappers.unread import UnreadCheck

BARE = ("bare_action", "bare_reward", "bare_observation")
"""The real step as it left the wrapper, by which an adapter sees what has changed it since."""


class InjectedInfos(BaseParallelWrapper):
    """Add each firm's synthetic transitions to its infos, laid out as on a CURB seat.

    They then travel with the real steps, from any process, to the adapter at the buffer. Put this
    outermost. Where nothing injects, `injected_count` is always 0.

    A reset without a seed repeats the entries of an episode's last step, as a market does its own,
    because vector environments that reset within a step write its infos over that step's.
    """

    def __init__(self, env: ParallelEnv) -> None:
        if not isinstance(env, ParallelEnv):
            raise ValueError(
                f"env={env!r:.80} is not a PettingZoo ParallelEnv: use parallel_env()."
            )
        super().__init__(env)
        require_injection(env, {})
        # The same for all firms, since some libraries stack their infos.
        rows = most_injected(env, env.possible_agents)
        self._layouts = {
            agent: Layout(env.observation_space(agent), env.action_space(agent), rows)
            for agent in env.possible_agents
        }
        self._last: dict[Any, dict[str, Any]] = {}
        self._unread = UnreadCheck("Give curb_agents.injected_in(info) to your learners.")

    def reset(self, seed: int | None = None, options: Options = None) -> Start:
        observations, infos = self.env.reset(seed=seed, options=options)
        last, self._last, infos = self._last if seed is None else {}, {}, dict(infos)
        for agent, seen in observations.items():
            entries = copy.deepcopy(last.get(agent)) or self._entries(agent, None, 0.0, seen, [])
            infos[agent] = {**infos.get(agent, {}), **entries}
        return observations, infos

    def step(self, actions: dict[Any, Any]) -> Step:
        observations, rewards, terminations, truncations, infos = self.env.step(actions)
        infos, injected = dict(infos), False
        for agent, seen in observations.items():
            made = injected_after(self.env, agent, actions.get(agent), rewards[agent], seen)
            entries = self._entries(agent, actions.get(agent), rewards[agent], seen, made)
            infos[agent] = {**infos.get(agent, {}), **entries}
            injected |= bool(made)
            if terminations[agent] or truncations[agent]:
                self._last[agent] = entries
        if injected:
            self._note_injection()
        return observations, rewards, terminations, truncations, infos

    def _note_injection(self) -> None:
        self._unread.note(has_reader() or not warns_of_unread(self.env))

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
