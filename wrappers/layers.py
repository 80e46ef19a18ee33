"""Being one of a pile of wrappers, and looking into one."""

from functools import partial
from itertools import takewhile
from typing import Any

from pettingzoo.utils import BaseParallelWrapper

from curb_envs.play.env import layers
from curb_envs.seats.frames import Change, supersuit_stack
from curb_jit import is_shipped


class Layer(BaseParallelWrapper):
    """A wrapper through which an episode's length can be set, as well as read."""

    @property
    def max_cycles(self) -> int | None:
        return self.env.max_cycles

    @max_cycles.setter
    def max_cycles(self, value: int | None) -> None:
        self.env.max_cycles = value


def observation_changes(env: Any, inner: Any, agent: Any) -> list[Change]:
    """What SuperSuit's wrappers outside `inner` do to an agent's observations, innermost first.

    These are its frame stacks, and all that is built on `observation_lambda_v0`. They have no
    public way to be asked.
    """
    changes: list[Change] = []
    for layer in takewhile(lambda layer: layer is not inner, layers(env)):
        if "change_observation_fn" in vars(layer):
            changes.insert(0, partial(layer._modify_observation, agent))
        elif stack := supersuit_stack(vars(layer).get("modifiers", {}).get(agent)):
            changes.insert(0, stack)
    return changes


def overridden(thing: Any, *members: str) -> list[str]:
    """Those of these methods or properties that are a user's, in a subclass or on the instance."""
    own, kind = getattr(thing, "__dict__", {}), type(thing)
    found = {name: own.get(name) or getattr(kind, name, None) for name in members}
    return [name for name, m in found.items() if m and not is_shipped(getattr(m, "fget", m))]


def is_unpatched(thing: Any) -> bool:
    """Whether no method of `thing` has been replaced on the instance."""
    return not any(callable(getattr(type(thing), name, None)) for name in vars(thing))
