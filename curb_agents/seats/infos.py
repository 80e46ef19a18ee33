"""Synthetic transitions in an info, as numbers of fixed shape. This file defines the layout.

    injected_count             ()                How many of the rows below are transitions.
    injected_observation       (rows, *observation)
    injected_action            (rows, *action)
    injected_reward            (rows,)
    injected_next_observation  (rows, *observation)
    injected_terminated        (rows,)

The other rows are zeros. A firm that is never sent a transition has `injected_count` alone.
"""

import mmap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Space
from pettingzoo import ParallelEnv

from curb_agents.training.transitions import own_injectors
from curb_envs import checks
from curb_wrappers import Transition, find_curb
from curb_wrappers.remedy import remedies_of

PREFIX = "injected_"
COUNT = "injected_count"
FIELDS = ("observation", "action", "reward", "next_observation", "terminated")
OWN_COUNT = 16
"""The most transitions for a firm in a step, from a user's remedy that has no `inject_count`."""
_READ = mmap.mmap(-1, 1)
"""One byte: whether anything reads infos. The forked workers of a vector environment share it."""


def note_reader() -> None:
    """Record that this program takes synthetic transitions out of infos."""
    _READ[0] = 1


def has_reader() -> bool:
    return bool(_READ[0])


class Layout:
    """The injection entries of one firm's infos.

    Attributes:
        columns: The shape and type of each array, by its key.
    """

    def __init__(self, observation_space: Space, action_space: Space, rows: int) -> None:
        self.rows = rows
        self.columns: dict[str, tuple[tuple[int, ...], Any]] = {}
        if not rows:
            return
        for space in (observation_space, action_space):
            if space.shape is None:
                raise ValueError(f"{space} is not one array: flatten it, or use injection=None.")
        seen: Any = observation_space.shape, observation_space.dtype
        played: Any = action_space.shape, action_space.dtype
        kinds = seen, played, ((), np.float64), seen, ((), np.bool_)
        for field, (shape, kind) in zip(FIELDS, kinds, strict=True):
            checks.table_fits(PREFIX + field, rows * int(np.prod(shape)), "Lower inject_count.")
            self.columns[PREFIX + field] = (rows, *shape), kind

    def pack(self, transitions: Sequence[Transition] = ()) -> dict[str, Any]:
        """New entries that hold `transitions`."""
        if len(transitions) > self.rows:
            raise ValueError(
                f"{len(transitions)} synthetic transitions do not fit in {self.rows} rows: "
                "give your remedy an attribute `inject_count`, the most that a firm gets in a step."
            )
        arrays = {key: np.zeros(*column) for key, column in self.columns.items()}
        for row, transition in enumerate(transitions):
            for field in FIELDS:
                arrays[PREFIX + field][row] = getattr(transition, field)
        return {COUNT: len(transitions), **arrays}


def injected_in(info: Mapping[str, Any], index: int | None = None) -> list[Transition]:
    """The synthetic transitions in the info of a CURB seat.

    Args:
        info: From one seat, or from a Gymnasium vector environment of seats.
        index: The number of the seat, in a vector environment.

    Example:
        >>> import gymnasium
        >>> seats = gymnasium.make_vec("curb_agents:curb/BertrandCURB-v1", 2)
        >>> _ = seats.reset(seed=0)
        >>> for _ in range(100):
        ...     *_, infos = seats.step(np.array([9, 9]))
        >>> [int(transition.action) for transition in injected_in(infos, 0)]
        [1, 1, 1, 1, 1]
    """
    note_reader()
    if COUNT not in info:
        raise ValueError(
            "This info has no synthetic transitions: make the environment with an id such as "
            "'curb_agents:curb/BertrandCURB-v1'."
        )
    if index is None:
        if np.ndim(info[COUNT]):
            raise ValueError("This info is of a vector environment: pass the seat's index too.")
        return _unpack(info)
    # Under same-step autoreset, an episode's last info is set aside.
    ended = "final_info" in info and info["_final_info"][index]
    found = injected_in(info["final_info"], index) if ended else []
    if info[COUNT][index]:
        found += _unpack({key: info[key][index] for key in info if key.startswith(PREFIX)})
    return found


def _unpack(info: Mapping[str, Any]) -> list[Transition]:
    return [
        Transition(None, *(info[PREFIX + field][row] for field in FIELDS))
        for row in range(int(info[COUNT]))
    ]


def warns_of_unread(env: ParallelEnv) -> bool:
    """Whether to warn if the transitions that go from `env` into infos are never read."""
    remedies = remedies_of(env).injecting
    asked = any(getattr(each, "warn_unread", True) for each in remedies + own_injectors(env))
    return asked and not any(remedy.delivery.callbacks for remedy in remedies)


def most_injected(env: ParallelEnv, agents: Iterable[Any]) -> int:
    """The most synthetic transitions that one of `agents` can get after a step."""
    curb = find_curb(env)
    count = curb.core.injection.n_each if curb and any(map(curb.injects, agents)) else 0
    return count + sum(getattr(each, "inject_count", OWN_COUNT) for each in own_injectors(env))
