"""Playing a trained learner or model as it was trained, without exploring."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from curb_envs.seats.observations import WrapperCopies

Policy = Callable[[Any], Any]


class ModelPolicy:
    """The deterministic play of a model with Stable-Baselines3's `predict`.

    Observations pass through the wrappers and the `VecNormalize` of the model's own environment.

    Args:
        in_sequence: Whether calls are the periods of an episode, in order. Only then can a
            recurrent model play, with its state carried from call to call until `reset`.
    """

    def __init__(self, model: Any, in_sequence: bool = False) -> None:
        self.model, self.in_sequence = model, in_sequence
        self.reset()

    def reset(self) -> None:
        """Start a new episode."""
        self._state: Any = None
        self._wrappers: WrapperCopies | None = None

    def __call__(self, observation: Any) -> Any:
        model = self.model
        if self._wrappers is None:
            self._wrappers = unseen_wrappers(model)
            require_as_trained(model)
        observation = self._wrappers.observation(observation)
        if normalizer := getattr(model, "_vec_normalize_env", None):
            observation = normalizer.normalize_obs(observation)
        carried = {} if self._state is None else {"state": self._state}
        action, self._state = model.predict(observation, deterministic=True, **carried)[:2]
        if self._state is not None and not self.in_sequence:
            raise ValueError(
                f"This {type(model).__name__} is recurrent, so it has no one action for each "
                'state: diagnose it with method="simulation".'
            )
        action = self._wrappers.action(action)
        return action if getattr(action, "ndim", 0) else int(action)


def frozen_policy(player: Any, in_sequence: bool = False) -> Policy | None:
    """What a trained learner, a model or a function plays. See `ModelPolicy` for `in_sequence`."""
    if inspect.isclass(player):
        return None
    if hasattr(player, "greedy"):
        policy = player.greedy
        return ModelPolicy(policy.model, in_sequence) if type(policy) is ModelPolicy else policy
    if hasattr(player, "predict"):
        return ModelPolicy(player, in_sequence)
    return player if callable(player) else None


def model_of(player: Any) -> Any:
    """The model inside `Frozen` or a learner made by `sb3`, or else the player."""
    return getattr(getattr(player, "greedy", None), "model", player)


def unseen_wrappers(model: Any) -> WrapperCopies:
    """The wrappers of a model's environment, unless its spaces show them.

    Where they changed a space, the model fits only an environment that is wrapped alike.
    """
    vector = getattr(getattr(model, "env", None), "unwrapped", None)
    for env in getattr(vector, "envs", [])[:1]:
        bare = env.unwrapped
        if (bare.observation_space, bare.action_space) == (env.observation_space, env.action_space):
            return WrapperCopies(env)
    return WrapperCopies()


def require_as_trained(player: Any, signals: np.ndarray | None = None) -> None:
    """Refuse a loaded model whose observations were scaled, as its last one shows.

    Args:
        signals: A market's scaled signals, which are all that its observations consist of.
    """
    model = model_of(player)
    last, space = getattr(model, "_last_obs", None), getattr(model, "observation_space", None)
    if last is None or model.env is not None or not isinstance(space, Box):
        return
    raw = (space.low <= last) & (last <= space.high)
    if signals is not None and isinstance(model.action_space, Discrete):
        raw = np.isin(last, [0.5, *np.unique(signals)])  # Without memory, all are ½.
    if not raw.all():
        raise ValueError(
            f"This {type(model).__name__} last saw {last[0]}, which is no observation of the "
            "market, so it was trained behind a wrapper that a saved model does not keep: load it "
            "with its environment, as in load(path, env=VecNormalize.load(statistics, venv))."
        )
