"""Making synthetic transitions match the real ones, as they reach a buffer through wrappers."""

from typing import Any

import gymnasium
import numpy as np

from curb_envs.seats.lens import Lens, alike
from curb_wrappers import Transition


class Passage:
    """The way from one firm's place in the game to a buffer.

    What is made of a synthetic step is checked on the real step that it came with.

    Args:
        env: The firm's seat with its Gymnasium wrappers, where they are within reach.
        hidden: Whether wrappers out of reach are known to change observations.
    """

    def __init__(self, env: gymnasium.Env | None = None, hidden: bool = False) -> None:
        self._env, self._hidden = env, hidden
        self._origin: tuple[Any, Any] = None, None

    def carry(
        self, synthetic: list[Transition], bare: Transition, real: Transition
    ) -> list[Transition]:
        """`synthetic` in the buffer's terms, given a step as the game and the buffer have it."""
        through = Lens(self._env)
        if not alike(through.reward(bare.reward), real.reward):
            raise refusal(
                f"turned the reward {bare.reward:.6g} into {real.reward:.6g}",
                "leave it out (on a seat, a RewardWrapper, NormalizeReward and VecNormalize work)",
            )
        if not (through.noisy_actions or alike(through.action(real.action), bare.action)):
            raise refusal(
                f"turned the action {real.action} into {bare.action}",
                "leave it out (on a seat, an ActionWrapper works)",
            )
        mapped = through.observation(bare.next_observation)
        exact = not self._hidden and alike(mapped, real.next_observation)
        # Most recipes stay in the state of this injection or an earlier one, which the model saw.
        known = [(bare.next_observation, mapped if exact else real.next_observation), self._origin]

        def as_seen(observation: Any) -> Any:
            for raw, seen in known:
                if np.array_equal(raw, observation):
                    return seen
            if not exact:
                raise refusal(
                    "changes observations in a way that hides a synthetic step's next state",
                    "use a recipe that leaves the state unchanged, such as 'nash'",
                )
            return through.observation(observation)

        carried = []
        for each in synthetic:
            action = through.action_for(each.action)
            if action is None:
                raise refusal(
                    f"offers no known way to play the injected action {each.action}",
                    "keep every action within reach, or for a Box pass continuous=True",
                )
            self._origin = each.observation, as_seen(each.observation)
            carried.append(
                each._replace(
                    observation=self._origin[1],
                    action=action,
                    reward=through.reward(each.reward),
                    next_observation=as_seen(each.next_observation),
                )
            )
        return carried


def outcome(action: Any, reward: Any, following: Any) -> Transition:
    """As much of a real step as `Passage.carry` reads."""
    return Transition(None, None, action, float(reward), np.copy(following))


def refusal(fault: str, remedy: str) -> ValueError:
    return ValueError(
        f"A wrapper outside CURB {fault}, so synthetic transitions cannot be made to match the "
        f"real ones: {remedy}, or use injection=None."
    )
