"""What a stack of Gymnasium wrappers would make of a step that it did not see."""

import copy
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.wrappers import (
    DelayObservation,
    FrameStackObservation,
    NormalizeObservation,
    NormalizeReward,
    StickyAction,
)

from curb_envs.seats.frames import Change, FrameStack, alike, shown, supersuit_stack

OBSERVATIONS = (gymnasium.ObservationWrapper,)
REWARDS = (gymnasium.RewardWrapper, NormalizeReward)
ACTIONS = (gymnasium.ActionWrapper,)


class WrapperCopies:
    """Copies of the wrappers round `env` that map observations, rewards or actions.

    They are copies so that a wrapper's running statistics see real steps only.

    Attributes:
        wrappers: The copies, innermost first.
        changes: What they and any frame stacks do to observations, in the same order.
        noisy_actions: Whether the action played may differ from the one chosen, by chance.
    """

    def __init__(self, env: gymnasium.Env | None = None) -> None:
        self.wrappers: list[Any] = []
        self.changes: list[Change] = []
        self.noisy_actions = False
        while isinstance(env, gymnasium.Wrapper):
            if isinstance(env, StickyAction):
                self.noisy_actions = True
            elif isinstance(env, OBSERVATIONS + REWARDS + ACTIONS):
                self.wrappers.insert(0, own := _detached(env))
                if isinstance(own, OBSERVATIONS):
                    self.changes.insert(0, own.observation)
            elif isinstance(env, FrameStackObservation):
                self.changes.insert(0, FrameStack(env.stack_size, np.stack))
            elif stack := supersuit_stack(vars(env).get("modifier")):
                self.changes.insert(0, stack)
            env = env.env

    @property
    def delayed(self) -> bool:
        """Whether `observation` gives back an earlier observation than the one that it is given."""
        return any(isinstance(each, DelayObservation) and each.delay for each in self.wrappers)

    def observation(self, observation: Any) -> Any:
        """An observation of the bare environment, as it comes out."""
        return shown(self.changes, observation)[0]

    def reward(self, reward: float) -> float:
        """A reward of the bare environment, as it comes out."""
        for wrapper in self.wrappers:
            if isinstance(wrapper, NormalizeReward):
                reward = reward / np.sqrt(wrapper.return_rms.var + wrapper.epsilon)
            elif isinstance(wrapper, gymnasium.RewardWrapper):
                reward = float(wrapper.reward(reward))
        return reward

    def action(self, action: Any) -> Any:
        """An action given outside, as the bare environment gets it."""
        for wrapper in reversed(self.wrappers):
            if isinstance(wrapper, ACTIONS):
                action = wrapper.action(action)
        return action

    def action_for(self, wanted: Any) -> Any:
        """An action that reaches the bare environment as `wanted`, or None if none is found."""
        for wrapper in self.wrappers:
            if wanted is not None and isinstance(wrapper, ACTIONS):
                wanted = _undo(wrapper, wanted)
        return wanted


def _detached(wrapper: gymnasium.Wrapper) -> gymnasium.Wrapper:
    shared = {id(part): part for part in (wrapper.env, wrapper._cached_spec)}
    own = copy.deepcopy(wrapper, shared)
    if isinstance(own, NormalizeObservation):
        own.update_running_mean = False
    return own


def _undo(wrapper: Any, wanted: Any) -> Any:
    space = wrapper.action_space
    if isinstance(space, Discrete):
        candidates: Any = range(space.start, space.start + space.n)
    elif np.shape(wanted) == space.shape:
        # A box is left alone, as by ClipAction, or stretched, as by RescaleAction.
        candidates = [wanted]
        if space.is_bounded():
            low, high = wrapper.action(space.low), wrapper.action(space.high)
            share = (wanted - low) / np.where(high == low, 1, high - low)
            candidates.append((space.low + share * (space.high - space.low)).astype(space.dtype))
    else:
        return None
    return next((each for each in candidates if alike(wrapper.action(each), wanted)), None)
