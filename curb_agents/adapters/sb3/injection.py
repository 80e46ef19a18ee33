"""Synthetic transitions into the replay buffer of a Stable-Baselines3 model."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback

from curb_agents.adapters.through_wrappers import ThroughWrappers, outcome, refusal
from curb_agents.seats.infos import injected_in
from curb_agents.training.transitions import warn_of_penalty_only
from curb_envs.seats.observations import ACTIONS, OBSERVATIONS, REWARDS
from curb_wrappers import Transition


def has_replay(model: Any) -> bool:
    return getattr(model, "replay_buffer", None) is not None


def require_stock_buffer(model: Any) -> None:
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


def add_to_buffer(model: Any, transitions: Iterable[Transition]) -> None:
    """Add transitions to a model's buffer, which takes one per vector environment at a time."""
    require_stock_buffer(model)
    buffer = model.replay_buffer
    # Those short of a full row wait on the buffer, to be saved with it and outlast this call.
    count, waiting = buffer.n_envs, vars(buffer).setdefault("curb_waiting", [])
    for transition in transitions:
        if np.shape(transition.observation) != buffer.observation_space.shape:
            raise ValueError(
                f"The seat injects observations of shape {np.shape(transition.observation)}, "
                f"but the model observes {buffer.observation_space}: transform observations "
                "inside CURB, or use injection=None."
            )
        waiting.append(tuple(transition))
    while len(waiting) >= count:
        row = [waiting.pop(0) for _ in range(count)]
        _, seen, actions, rewards, following, ends, _ = map(np.array, zip(*row, strict=True))
        if isinstance(model.action_space, Box):
            actions = model.policy.scale_action(actions)
        buffer.add(seen, following, actions, rewards, ends, [{}] * count)


class InjectionCallback(BaseCallback):
    """Pass to `model.learn` on a CURB seat of either version, to store what the seat injects.

    The transitions travel in each step's info, so any vector environment serves. They are stored as
    the wrappers round the seat would show them; where that cannot be known, it is an error.
    """

    def __init__(self) -> None:
        super().__init__()
        self._wrappers: dict[int, ThroughWrappers] = {}
        self._due: list[Transition] = []

    def _init_callback(self) -> None:
        self._wrappers = {}
        if has_replay(self.model):
            require_stock_buffer(self.model)
        else:
            warn_of_penalty_only(type(self.model).__name__)

    def _on_step(self) -> bool:
        # The model stores a real step after this call, so synthetic ones wait for the next.
        self._on_rollout_end()
        for index, info in enumerate(self.locals["infos"]):
            synthetic = injected_in(info)
            if has_replay(self.model) and (synthetic or self.locals["dones"][index]):
                self._due += self._carry(index, synthetic)
        return True

    def _on_rollout_end(self) -> None:
        if self._due and has_replay(self.model):
            add_to_buffer(self.model, self._due)
        self._due = []

    def _on_training_end(self) -> None:
        self._on_rollout_end()

    def _carry(self, index: int, synthetic: list[Transition]) -> list[Transition]:
        vector, step = self.training_env, self.locals
        if step["dones"][index] and vector.has_attr("take_held"):
            synthetic += vector.env_method("take_held", indices=index)[0]
        if not (synthetic and vector.has_attr("latest")):
            return synthetic
        seen, rewards = step["new_obs"], step["rewards"]
        last = step["infos"][index].get("terminal_observation")
        # The buffer holds what VecNormalize was given, and normalises it as it is sampled.
        if normalizer := self.model.get_vec_normalize_env():
            seen, rewards = normalizer.get_original_obs(), normalizer.get_original_reward()
            last = None if last is None else normalizer.unnormalize_obs(last)
        following = seen[index] if last is None else last
        real = outcome(step["actions"][index], rewards[index], following)
        if index not in self._wrappers:
            self._wrappers[index] = _wrappers_of(vector, index)
        return self._wrappers[index].carry(synthetic, vector.get_attr("latest", index)[0], real)


def _wrappers_of(vector: Any, index: int) -> ThroughWrappers:
    if hasattr(vector.unwrapped, "envs"):
        return ThroughWrappers(vector.unwrapped.envs[index])

    def wrapped_in(kinds: tuple[type, ...]) -> bool:
        return any(vector.env_is_wrapped(kind, index)[0] for kind in kinds)

    if wrapped_in(REWARDS + ACTIONS):
        raise refusal("changes rewards or actions in another process", "use DummyVecEnv")
    return ThroughWrappers(hidden=wrapped_in(OBSERVATIONS))
