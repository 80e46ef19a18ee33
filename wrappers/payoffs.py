"""What is known of an environment's stage game: from its market, from the user, or nothing."""

import itertools
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from numpy.typing import ArrayLike

from curb_envs import Market
from curb_envs.markets.market import payoff_table
from curb_envs.support import checks

PayoffModel = Market | ArrayLike | Callable[[dict[Any, int]], Mapping[Any, float]]
"""A market, rewards as `[a_0, ..., a_n-1, agent]`, or a function from actions to rewards."""


class Payoffs:
    """A payoff model, worked out only as far as a criterion or recipe asks for it."""

    def __init__(self, model: PayoffModel | None, spaces: Mapping[Any, Discrete]) -> None:
        self.shape = tuple(int(space.n) for space in spaces.values())
        self._market = model if isinstance(model, Market) else None
        self._table = None
        if isinstance(model, Market):
            self._table = model.rewards
        elif model is not None:
            self.require_room()
            values = self._tabulate(model, spaces) if callable(model) else model
            self._table = payoff_table("payoffs", values)
        if self._table is not None and self._table.shape[:-1] != self.shape:
            raise ValueError(
                f"payoffs has shape {self._table.shape}, but the agents have {self.shape} actions: "
                f"give it shape {(*self.shape, len(self.shape))}."
            )

    @property
    def known(self) -> bool:
        return self._table is not None

    def rewards(self, needed_by: str) -> np.ndarray:
        """Stage rewards as `[a_0, ..., a_n-1, agent]`."""
        if self._table is None:
            raise ValueError(
                f"{needed_by} needs the stage payoffs, and this environment's are not known: pass "
                "payoffs=, or use the median criterion with injection='adaptive' (which learns "
                "them from rewards) or injection=None."
            )
        return self._table

    def market(self, needed_by: str) -> Market:
        """The stage game with its benchmarks."""
        self.rewards(needed_by)
        return self._market or self._solved

    def require_room(self) -> None:
        checks.table_fits(
            f"The payoff table for agents with {self.shape} actions",
            math.prod(self.shape) * len(self.shape),
            "Use injection=None, or fewer agents or actions.",
        )

    @cached_property
    def _solved(self) -> Market:
        # The side only breaks ties between best responses, which no criterion or recipe asks for.
        return Market.from_table(self.rewards("A benchmark"), aggressive="low")

    def _tabulate(self, model: Callable[..., Any], spaces: Mapping[Any, Discrete]) -> np.ndarray:
        choices = [range(int(s.start), int(s.start + s.n)) for s in spaces.values()]
        table = np.empty((math.prod(self.shape), len(spaces)))
        for row, joint in enumerate(itertools.product(*choices)):
            actions = dict(zip(spaces, joint, strict=True))
            rewards = model(actions)
            if not isinstance(rewards, Mapping) or not rewards.keys() >= spaces.keys():
                raise ValueError(
                    f"payoffs({actions}) gave {rewards!r}: return a dict with a reward for each."
                )
            table[row] = [rewards[agent] for agent in spaces]
        return table.reshape(*self.shape, len(spaces))
