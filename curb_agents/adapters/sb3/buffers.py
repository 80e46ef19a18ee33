"""Synthetic transitions in a model's replay buffer, or among the samples of its next update."""

import math
from collections.abc import Generator, Iterable
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.buffers import ReplayBuffer, RolloutBuffer

from curb_envs import checks
from curb_wrappers import Transition


class InjectingRolloutBuffer(RolloutBuffer):
    """The rollouts of PPO or A2C, with one more sample for each synthetic transition.

    Such a sample has the advantage r + γ·V(s′) − V(s), and the present policy's probability of its
    action as the old one. It is part of no trajectory, so real advantages do not depend on it.

    Attributes:
        waiting: The synthetic transitions for the next update.
        synthetic: Those of the finished rollout, as the arrays that a sample is drawn from.
    """

    policy: Any
    waiting: list[Transition]
    synthetic: dict[str, np.ndarray]

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: np.ndarray) -> None:
        super().compute_returns_and_advantage(last_values, dones)
        self.synthetic = self._evaluate(self.waiting) if self.waiting else {}
        self.waiting = []

    def get(self, batch_size: int | None = None) -> Generator[Any, None, None]:
        if not self.synthetic:
            yield from super().get(batch_size)
            return
        if not self.generator_ready:
            for name, added in self.synthetic.items():
                real = self.swap_and_flatten(getattr(self, name))
                added = added.reshape(-1, *real.shape[1:]).astype(real.dtype)
                setattr(self, name, np.concatenate([real, added]))
            self.generator_ready = True
        # The minibatches grow, and their number stays: a last one of a few rows would be all noise.
        count = math.ceil(self.buffer_size * self.n_envs / batch_size) if batch_size else 1
        order = np.random.permutation(len(self.advantages))  # noqa: NPY002 (the model seeds it)
        yield from map(self._get_samples, np.array_split(order, count))

    @torch.no_grad()
    def _evaluate(self, transitions: list[Transition]) -> dict[str, np.ndarray]:
        seen, actions, rewards, following, ends = _columns(transitions)
        if isinstance(self.action_space, Box) and self.policy.squash_output:
            actions = self.policy.scale_action(actions)
        values, log_probs, _ = self.policy.evaluate_actions(*map(self.to_torch, (seen, actions)))
        values = values.cpu().numpy().ravel()
        future = self.policy.predict_values(self.to_torch(following)).cpu().numpy().ravel()
        returns = rewards + self.gamma * np.where(ends, 0.0, future)
        return {
            "observations": seen,
            "actions": actions,
            "values": values,
            "log_probs": log_probs.cpu().numpy(),
            "advantages": returns - values,
            "returns": returns,
        }


def has_replay(model: Any) -> bool:
    return getattr(model, "replay_buffer", None) is not None


def injectable_buffer(model: Any) -> Any:
    """The model's buffer, made ready for synthetic transitions; or a refusal."""
    if not has_replay(model):
        buffer: Any = getattr(model, "rollout_buffer", None)
        if type(buffer) is RolloutBuffer:
            # In place, because a rollout that is under way holds on to this very object.
            buffer.__class__ = InjectingRolloutBuffer
            vars(buffer).update(policy=model.policy, waiting=[], synthetic={})
        elif not isinstance(buffer, InjectingRolloutBuffer):
            raise checks.NotApplicable(
                f"{type(model).__name__} has neither a replay buffer nor the stock RolloutBuffer, "
                "so it cannot learn from synthetic transitions: use PPO or A2C, wrap it in a "
                "learner with inject(transition), or pass injection=None for the penalty alone."
            )
        return buffer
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
    return buffer


def add_to_buffer(model: Any, transitions: Iterable[Transition]) -> None:
    """Add transitions, which are in the terms of the real ones in the model's buffer."""
    buffer, transitions = injectable_buffer(model), list(transitions)
    for transition in transitions:
        if np.shape(transition.observation) != buffer.observation_space.shape:
            raise ValueError(
                f"The seat injects observations of shape {np.shape(transition.observation)}, "
                f"but the model observes {buffer.observation_space}: transform observations "
                "inside CURB, or use injection=None."
            )
    if not has_replay(model):
        buffer.waiting += transitions
        return
    # A replay buffer takes one for each vector environment at a time. Those short of a full row
    # wait on the buffer, to be saved with it and outlast this call.
    count, waiting = buffer.n_envs, vars(buffer).setdefault("curb_waiting", [])
    waiting += map(tuple, transitions)
    while len(waiting) >= count:
        seen, actions, rewards, following, ends = _columns([waiting.pop(0) for _ in range(count)])
        if isinstance(model.action_space, Box):
            actions = model.policy.scale_action(actions)
        buffer.add(seen, following, actions, rewards, ends, [{}] * count)


def _columns(transitions: list[Any]) -> list[np.ndarray]:
    """The observations, actions, rewards, next observations and terminations, as arrays."""
    return [np.array(column) for column in list(zip(*transitions, strict=True))[1:6]]
