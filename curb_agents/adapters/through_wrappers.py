"""Making synthetic transitions match the real ones, as they reach a buffer through wrappers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gymnasium
import numpy as np

from curb_envs.seats.frames import Change, FrameStack, alike, explain, shown
from curb_envs.seats.observations import WrapperCopies
from curb_wrappers import Transition


class ThroughWrappers:
    """The way from one firm's place in the game to a buffer.

    What is made of a synthetic step is checked on the real step that it came with.

    Args:
        env: The firm's seat with its Gymnasium wrappers, where they are within reach.
        hidden: Whether wrappers out of reach are known to change observations.
        changes: What the library itself does to observations after that, in order.
        rescale: What it does to a reward.

    Attributes:
        waiting: Transitions of an episode's last step that are to be carried with the next step.
    """

    def __init__(
        self,
        env: gymnasium.Env | None = None,
        hidden: bool = False,
        changes: Sequence[Change] = (),
        rescale: Callable[[float], float] = float,
    ) -> None:
        self._env, self._hidden, self._changes, self._rescale = env, hidden, changes, rescale
        self._origin: tuple[Any, Any] = None, None
        self.waiting: list[Transition] = []

    def carry(
        self, synthetic: list[Transition], bare: Transition, real: Transition, reset: bool = False
    ) -> list[Transition]:
        """`synthetic` in the buffer's terms, given a step as the game and the buffer have it.

        A `reset` since that step may have changed the wrappers, as it does a normaliser's means.
        Where they then fail the check, made-up states wait for the next step's.
        """
        through = WrapperCopies(self._env)
        if not alike(self._rescale(through.reward(bare.reward)), real.reward):
            raise refusal(
                f"turned the reward {bare.reward:.6g} into {real.reward:.6g}",
                "leave it out (on a seat, a RewardWrapper, NormalizeReward and VecNormalize work)",
            )
        if not (through.noisy_actions or alike(through.action(real.action), bare.action)):
            raise refusal(
                f"turned the action {real.action} into {bare.action}",
                "leave it out (on a seat, an ActionWrapper works)",
            )
        changes = [*through.changes, *self._changes, partial(_one_hot_like, real.next_observation)]
        here, here_seen = bare.next_observation, real.next_observation
        exact = not (self._hidden or through.delayed) and explain(changes, here, here_seen)
        if exact and not any(isinstance(change, FrameStack) for change in changes):
            (here_seen,) = shown(changes, here)  # The real one may have been rounded on the way.
        known, may_wait = [(here, here_seen), self._origin], reset and not self.waiting
        synthetic, self.waiting = [*self.waiting, *synthetic], []

        def as_seen(each: Transition) -> list[Any] | None:
            # Our recipes stay in the state of this injection or an earlier one: the model saw it.
            for raw, seen in known:
                if np.array_equal([raw, raw], [each.observation, each.next_observation]):
                    return [seen, seen]
            if not (exact or may_wait):
                raise refusal(
                    "changes observations in a way that cannot be applied to the states that "
                    "injection='paper', 'literal' or your own recipe makes up",
                    'use a recipe that leaves the state unchanged, such as injection="nash"; use '
                    "DummyVecEnv in place of SubprocVecEnv; pass TorchRL's env to with_injected",
                )
            return shown(changes, each.observation, each.next_observation) if exact else None

        carried = []
        for each in synthetic:
            action = through.action_for(each.action)
            if action is None:
                raise refusal(
                    f"offers no known way to play the injected action {each.action}",
                    "keep every action within reach, or for a Box pass continuous=True",
                )
            if (states := as_seen(each)) is None:
                self.waiting.append(each)
                continue
            seen, following = states
            self._origin = each.observation, seen
            reward = self._rescale(through.reward(each.reward))
            carried.append(
                each._replace(
                    observation=seen, action=action, reward=reward, next_observation=following
                )
            )
        return carried


def _one_hot_like(real: np.ndarray, observation: Any) -> Any:
    """A state's number as a one-hot row, if the library has made the `real` one a row."""
    if real.ndim == 1 and np.ndim(observation) == 0:
        return (np.arange(len(real)) == observation).astype(real.dtype)
    return observation


def outcome(action: Any, reward: Any, following: Any) -> Transition:
    """As much of a real step as `ThroughWrappers.carry` reads."""
    return Transition(None, None, action, float(reward), np.copy(following))


def refusal(fault: str, remedy: str) -> ValueError:
    return ValueError(
        f"A wrapper outside CURB {fault}, so synthetic transitions cannot be made to match the "
        f"real ones: {remedy}, or use injection=None."
    )
