"""Being one of a pile of wrappers, and looking into one."""

import copy
import inspect
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import Any

from pettingzoo.utils import BaseParallelWrapper

from curb_jit import is_shipped


class Layer(BaseParallelWrapper):
    """A wrapper through which an episode's length can be set, as well as read."""

    @property
    def max_cycles(self) -> int | None:
        return self.env.max_cycles

    @max_cycles.setter
    def max_cycles(self, value: int | None) -> None:
        self.env.max_cycles = value


def layers(env: Any) -> Iterator[Any]:
    """An environment and all that it wraps, through PettingZoo's and SuperSuit's wrappers."""
    while env is not None:
        yield env
        inner = getattr(env, "__dict__", {})
        env = inner.get("env", inner.get("aec_env"))


def observation_maps(env: Any, inner: Any) -> list[Any]:
    """The wrappers outside `inner` that only apply a function to observations, innermost first.

    These are SuperSuit's `observation_lambda_v0` and all that is built on it.
    """
    outer = takewhile(lambda layer: layer is not inner, layers(env))
    return [layer for layer in outer if "change_observation_fn" in vars(layer)][::-1]


def shown_by(maps: Sequence[Any], agent: Any, observation: Any) -> Any:
    """An observation after `observation_maps`, which have no public way to be asked."""
    for wrapper in maps:
        observation = wrapper._modify_observation(agent, copy.copy(observation))
    return observation


def overridden(thing: Any, *members: str) -> list[str]:
    """Those of these methods or properties that are a user's, in a subclass or on the instance."""
    found = {name: inspect.getattr_static(thing, name, None) for name in members}
    return [name for name, m in found.items() if m and not is_shipped(getattr(m, "fget", m))]
