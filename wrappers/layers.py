"""Being one of a pile of wrappers, and looking into one."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

from pettingzoo.utils import BaseParallelWrapper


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


def shown_by(wrappers: Sequence[Any], agent: Any, observation: Any) -> Any:
    """An observation after those `wrappers` that only apply a function to it, in their order.

    These are SuperSuit's `observation_lambda_v0` and all that is built on it, which has no public
    way to be asked. Any other wrapper is taken to change nothing, so check that on a real step.
    """
    for wrapper in wrappers:
        if "change_observation_fn" in vars(wrapper):
            observation = wrapper._modify_observation(agent, copy.copy(observation))
    return observation


def runs_own(thing: Any, kind: type, *methods: str) -> bool:
    """Whether these methods of `thing` are those of `kind`, neither overridden nor replaced."""
    return all(
        getattr(getattr(thing, name, None), "__func__", None) is getattr(kind, name)
        for name in methods
    )
