"""Synthetic transitions into the replay buffer of a Stable-Baselines3 model."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from curb_agents.deep import require
from curb_agents.run import warn_penalty_only
from curb_wrappers import Transition

require("stable_baselines3")

from stable_baselines3.common.buffers import ReplayBuffer  # noqa: E402
from stable_baselines3.common.callbacks import BaseCallback  # noqa: E402


def has_replay(model: Any) -> bool:
    return getattr(model, "replay_buffer", None) is not None


class BufferWriter:
    """Adds transitions to a model's buffer, which takes one per vector environment at a time."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.waiting: list[Transition] = []
        buffer = model.replay_buffer
        # Both of these read a transition's future from the rows stored after it.
        if buffer.optimize_memory_usage:
            raise ValueError(
                "Injection would corrupt a replay buffer with optimize_memory_usage=True: "
                "set it to False, or use injection=None."
            )
        if type(buffer) is not ReplayBuffer:
            raise ValueError(
                f"Injection is not safe in a {type(buffer).__name__}: use the stock ReplayBuffer "
                "with n_steps=1, or injection=None."
            )

    def add(self, transitions: Iterable[Transition]) -> None:
        buffer = self.model.replay_buffer
        count = buffer.n_envs
        for transition in transitions:
            if np.shape(transition.observation) != buffer.observation_space.shape:
                raise ValueError(
                    f"The seat injects observations of shape {np.shape(transition.observation)}, "
                    f"but the model observes {buffer.observation_space}: transform observations "
                    "inside CURB, or use injection=None."
                )
            self.waiting.append(transition)
        while len(self.waiting) >= count:
            row, self.waiting = self.waiting[:count], self.waiting[count:]
            _, seen, actions, rewards, following, ends, _ = map(np.array, zip(*row, strict=True))
            buffer.add(seen, following, actions, rewards, ends, [{}] * count)


class InjectionCallback(BaseCallback):
    """Pass to `model.learn` on a CURB seat, to store what the seat injects.

    The transitions travel in each step's `info["injected"]`, so any vector environment serves.
    """

    def __init__(self) -> None:
        super().__init__()
        self._writer: BufferWriter | None = None
        self._due: list[Transition] = []

    def _init_callback(self) -> None:
        if has_replay(self.model):
            self._writer = BufferWriter(self.model)
        else:
            warn_penalty_only(type(self.model).__name__)

    def _on_step(self) -> bool:
        # The model stores a real step after this call, so synthetic ones wait for the next.
        self._on_rollout_end()
        for info in self.locals["infos"]:
            if "injected" not in info:
                raise ValueError(
                    "InjectionCallback found no info['injected']: make the environment with an id "
                    "such as 'curb_agents:curb/BertrandCURB-v0'."
                )
            self._due += info["injected"]
        return True

    def _on_rollout_end(self) -> None:
        if self._writer:
            self._writer.add(self._due)
        self._due = []
