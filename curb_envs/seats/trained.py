"""Playing a trained learner or model as it was trained, without exploring."""

import inspect
from collections.abc import Callable
from typing import Any

from curb_envs import checks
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
            _warn_of_lost_scale(model)
        observation = self._wrappers.observation(observation)
        if normalizer := getattr(model, "_vec_normalize_env", None):
            observation = normalizer.normalize_obs(observation)
        carried = {} if self._state is None else {"state": self._state}
        action, self._state = model.predict(observation, deterministic=True, **carried)[:2]
        if self._state is not None and not self.in_sequence:
            raise ValueError(
                f"This {type(model).__name__} is recurrent, so it has no one action for each "
                "state: watch it play, as a seat's rival or as Frozen(model) in train."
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


def _warn_of_lost_scale(model: Any) -> None:
    """A saved model keeps its last observation, but not the statistics that scaled it."""
    last = getattr(model, "_last_obs", None)
    if last is None or model.env is not None or not hasattr(model.observation_space, "low"):
        return
    if (last < model.observation_space.low).any() or (last > model.observation_space.high).any():
        checks.warn(
            f"This {type(model).__name__} was trained on normalised observations, and is now shown "
            "raw ones: load it with env=VecNormalize.load(path, venv)."
        )
