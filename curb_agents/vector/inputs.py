"""Checks of what a vector environment is given. All come before any copy changes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from pettingzoo import ParallelEnv

from curb_agents.training.memory import require_memory
from curb_envs import checks
from curb_wrappers import Continuous

MAX_COPIES = 100_000
MAX_BYTES = 2 * 2**30
"""For the state of all copies together."""


def require_room(copies: int, each: int) -> None:
    """Refuse copies of `each` bytes beyond `MAX_BYTES`. Call this before allocating them."""
    remedy = (
        f"Use at most {MAX_BYTES // each:,} copies, or smaller ones: fewer firms or actions, or a "
        "shorter memory or window."
    )
    require_memory(f"num_envs={copies:,}", copies * each, MAX_BYTES, remedy)


def seeds_of(seed: Any, copies: int) -> list[int | None]:
    """Each copy's seed: one that counts up, or a list."""
    if seed is None:
        return [None] * copies
    if not (isinstance(seed, Sequence | np.ndarray) and np.ndim(seed)):
        first = checks.integer("seed", seed)
        return list(range(first, first + copies))
    if len(seed) != copies:
        raise ValueError(
            f"seed has {len(seed)} entries for {copies} copies: give one, or one each."
        )
    return [None if each is None else checks.integer("seed", each) for each in seed]


def mask_of(options: Any, copies: int, started: bool) -> tuple[np.ndarray, Any]:
    """The copies that a reset is for, and its other options."""
    if not (isinstance(options, Mapping) and "reset_mask" in options):
        return np.ones(copies, bool), options
    others = dict(options)
    mask = others.pop("reset_mask")
    fits = isinstance(mask, np.ndarray) and mask.dtype == bool and mask.shape == (copies,)
    if not (fits and mask.any()):
        raise checks.invalid(
            "reset_mask", mask, f"use a boolean array of shape ({copies},), with at least one True"
        )
    if not (started or mask.all()):
        raise RuntimeError("The first reset() must be of all copies: leave out reset_mask.")
    return mask.copy(), others


class ActionReader:
    """Reads the actions of `agents` in `env` for all copies.

    Args:
        shape: `(copies,)` for one agent, or `(copies, agents)`.
    """

    def __init__(self, env: ParallelEnv, agents: Sequence[Any], shape: tuple[int, ...]) -> None:
        self._shape, self._agents = shape, agents
        self._spaces = spaces = [env.action_space(agent) for agent in agents]
        self._box = env if isinstance(env, Continuous) else None
        self._full_shape = shape + (spaces[0].shape or ())
        from_zero = all(isinstance(space, Discrete) and space.start == 0 for space in spaces)
        self._counts = None
        if from_zero:
            self._counts = np.tile(np.array([s.n for s in spaces], np.uint64), (shape[0], 1))

    def read(self, actions: Any, ignored: np.ndarray, out: np.ndarray) -> None:
        """Write them, as points of the grid, to `out[copy, agent]`. `ignored` copies may err."""
        given = self._array(actions)
        if self._counts is not None and given.dtype.kind in "iu":
            out[:] = given.reshape(out.shape)
            # As an unsigned number, an action below 0 is also too large.
            if not np.count_nonzero(out.view(np.uint64) >= self._counts):
                return
        given = given.reshape(out.shape + given.shape[len(self._shape) :])
        for copy in np.flatnonzero(ignored == 0).tolist():
            for place, (agent, space) in enumerate(zip(self._agents, self._spaces, strict=True)):
                try:
                    out[copy, place] = self._one(agent, space, given[copy, place])
                except ValueError as error:
                    raise ValueError(f"In copy {copy}, {error}") from None

    def _array(self, actions: Any) -> np.ndarray:
        try:
            given = np.asarray(actions)
        except (TypeError, ValueError):
            given = None
        if given is None or given.shape not in (self._shape, self._full_shape):
            found = "" if given is None else f" has the shape {given.shape}, and"
            raise ValueError(
                f"actions={actions!r:.80}{found} is not valid: use an array of shape "
                f"{self._full_shape}."
            )
        if isinstance(actions, np.ma.MaskedArray) and actions.mask.any():
            raise ValueError(f"actions={actions!r:.80} has gaps: give every copy an action.")
        return given

    def _one(self, agent: Any, space: Any, action: Any) -> int:
        if isinstance(space, Discrete):
            action = action.item() if isinstance(action, np.generic) else action
            return checks.action_index(agent, action, space)
        # What another wrapper takes is that wrapper's to judge.
        return self._box.quote(agent, action) if self._box else 0
