"""Synthetic transitions in an info, as numbers of fixed shape. This file defines the layout.

    injected_count             ()                How many of the rows below are transitions.
    injected_observation       (rows, *observation)
    injected_action            (rows, *action)
    injected_reward            (rows,)
    injected_next_observation  (rows, *observation)
    injected_terminated        (rows,)

The other rows are zeros. A firm that is never sent a transition has `injected_count` alone.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Space

from curb_envs import checks
from curb_wrappers import Transition

PREFIX = "injected_"
COUNT = "injected_count"
FIELDS = ("observation", "action", "reward", "next_observation", "terminated")


class Layout:
    """The injection entries of one firm's infos.

    Attributes:
        columns: The shape and type of each array, by its key.
    """

    def __init__(self, observation_space: Space, action_space: Space, rows: int) -> None:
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
        arrays = {key: np.zeros(*column) for key, column in self.columns.items()}
        for row, transition in enumerate(transitions):
            for field in FIELDS:
                arrays[PREFIX + field][row] = getattr(transition, field)
        return {COUNT: len(transitions), **arrays}


def injected_in(info: Mapping[str, Any], index: int | None = None) -> list[Transition]:
    """The synthetic transitions in the info of a CURB seat, of either version.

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
    key = COUNT if COUNT in info else "injected"
    if key not in info:
        raise ValueError(
            "This info has no synthetic transitions: make the environment with an id such as "
            "'curb_agents:curb/BertrandCURB-v1'."
        )
    if index is None:
        if getattr(info[key], "ndim", 0):
            raise ValueError("This info is of a vector environment: pass the seat's index too.")
        return _unpack(info) if key == COUNT else list(info[key])
    # Under same-step autoreset, an episode's last info is set aside.
    ended = "final_info" in info and info["_final_info"][index]
    found = injected_in(info["final_info"], index) if ended else []
    if key != COUNT:
        return found + list(info[key][index])
    if info[COUNT][index]:
        found += _unpack({key: info[key][index] for key in info if key.startswith(PREFIX)})
    return found


def _unpack(info: Mapping[str, Any]) -> list[Transition]:
    return [
        Transition(None, *(info[PREFIX + field][row] for field in FIELDS))
        for row in range(int(info[COUNT]))
    ]


class WatchedInfo(dict[str, Any]):
    """An info that notes whether its synthetic transitions are read.

    Going through all of its entries counts as reading, since they cannot be followed further.
    """

    watched: tuple[Any, ...] = ()

    @classmethod
    def of(cls, info: Mapping[str, Any], watched: tuple[Any, ...]) -> Self:
        made = cls(info)
        made.watched = watched
        return made

    def __getitem__(self, key: str) -> Any:
        self._note(key)
        return super().__getitem__(key)

    def get(self, key: str, default: Any = None) -> Any:
        self._note(key)
        return super().get(key, default)

    def pop(self, key: str, *default: Any) -> Any:
        self._note(key)
        return super().pop(key, *default)

    def __iter__(self) -> Iterator[str]:
        # Without this, `dict(info)` and `{**info}` would go round `__getitem__`.
        return super().__iter__()

    def items(self) -> Any:
        self._note(PREFIX)
        return super().items()

    def values(self) -> Any:
        self._note(PREFIX)
        return super().values()

    def __reduce__(self) -> tuple[Any, ...]:
        return self.of, (dict(super().items()), self.watched)

    def _note(self, key: Any) -> None:
        if str(key).startswith(PREFIX):
            iter(self.watched)  # `WatchedTransitions` count this as being read.
