"""Synthetic transitions from a seat's infos to a Stable-Baselines3 model."""

from functools import partial
from typing import Any

import numpy as np
from gymnasium.wrappers import FrameStackObservation
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnvWrapper, VecFrameStack, VecNormalize

from curb_agents.adapters.sb3.buffers import add_to_buffer, has_replay, injectable_buffer
from curb_agents.adapters.through_wrappers import ThroughWrappers, outcome, refusal
from curb_agents.seats.infos import injected_in
from curb_envs.seats.frames import Change, FrameStack
from curb_envs.seats.observations import ACTIONS, OBSERVATIONS, REWARDS
from curb_wrappers import Transition


class InjectionCallback(BaseCallback):
    """Pass to `model.learn` on a CURB seat, to learn from what the seat injects.

    An off-policy model stores the transitions in its replay buffer. PPO and A2C take each as one
    more sample for their next update.

    The transitions travel in each step's info, so any vector environment serves. They arrive as the
    wrappers round the seat would show them; where that cannot be known, it is an error.
    """

    def __init__(self) -> None:
        super().__init__()
        self._wrappers: dict[int, ThroughWrappers] = {}
        self._due: list[Transition] = []

    def _init_callback(self) -> None:
        self._wrappers = {}
        if self.training_env.has_attr("warn_unread"):  # A spawned worker cannot see us read.
            self.training_env.env_method("set_wrapper_attr", "warn_unread", False)
        if has_replay(self.model):
            injectable_buffer(self.model)

    def _on_step(self) -> bool:
        self._on_rollout_end()
        for index, info in enumerate(self.locals["infos"]):
            self._due += self._carry(index, injected_in(info))
        # A replay buffer gets the real step after this call, so synthetic ones wait for the next.
        if not has_replay(self.model):
            self._on_rollout_end()
        return True

    def _on_rollout_end(self) -> None:
        if self._due:
            add_to_buffer(self.model, self._due)
        self._due = []

    def _on_training_end(self) -> None:
        self._on_rollout_end()

    def _carry(self, index: int, synthetic: list[Transition]) -> list[Transition]:
        vector, step = self.training_env, self.locals
        if (done := step["dones"][index]) and vector.has_attr("take_held"):
            synthetic += vector.env_method("take_held", indices=index)[0]
        waiting = index in self._wrappers and self._wrappers[index].waiting
        if not ((synthetic or waiting) and vector.has_attr("latest")):
            return synthetic
        seen, rewards = step["new_obs"], step["rewards"]
        last = step["infos"][index].get("terminal_observation")
        # A replay buffer holds what VecNormalize was given, and normalises it as it is sampled.
        if has_replay(self.model) and (normalizer := self.model.get_vec_normalize_env()):
            seen, rewards = normalizer.get_original_obs(), normalizer.get_original_reward()
            last = None if last is None else normalizer.unnormalize_obs(last)
            vector = normalizer.venv
        following = seen[index] if last is None else last
        actions = step["actions" if has_replay(self.model) else "clipped_actions"]
        real = outcome(actions[index], rewards[index], following)
        if index not in self._wrappers:
            self._wrappers[index] = _wrappers_of(vector, index)
        bare = vector.get_attr("latest", index)[0]
        return self._wrappers[index].carry(synthetic, bare, real, reset=done)


def _wrappers_of(vector: Any, index: int) -> ThroughWrappers:
    """The way from one seat to the outside of `vector`."""
    changes: list[Change] = []
    rescale: Any = float
    while isinstance(vector, VecEnvWrapper):
        if isinstance(vector, VecNormalize):
            changes.insert(0, vector.normalize_obs)
            rescale = partial(normalised_reward, vector)
        elif isinstance(vector, VecFrameStack):
            stack = vector.stacked_obs
            join = partial(np.concatenate, axis=stack.repeat_axis)
            changes.insert(0, FrameStack(stack.n_stack, join))
        vector = vector.venv
    if hasattr(vector.unwrapped, "envs"):
        return ThroughWrappers(vector.unwrapped.envs[index], changes=changes, rescale=rescale)

    def wrapped_in(*kinds: type) -> bool:
        return any(vector.env_is_wrapped(kind, index)[0] for kind in kinds)

    if wrapped_in(*REWARDS, *ACTIONS):
        raise refusal("changes rewards or actions in another process", "use DummyVecEnv")
    if wrapped_in(FrameStackObservation):
        changes.insert(0, FrameStack(vector.get_attr("stack_size", index)[0], np.stack))
    return ThroughWrappers(hidden=wrapped_in(*OBSERVATIONS), changes=changes, rescale=rescale)


def normalised_reward(normalizer: VecNormalize, reward: float) -> float:
    return float(normalizer.normalize_reward(np.array(reward)))
