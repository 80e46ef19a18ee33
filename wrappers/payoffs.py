"""What is known of an environment's stage game: from its market, from the user, or nothing."""

import itertools
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from curb_envs import Market, checks
from curb_envs.markets.outcomes import payoff_table
from curb_envs.play.env import market_of
from curb_jit import jit
from curb_wrappers.rules import ABSENT

PayoffModel = Market | ArrayLike | Callable[[dict[Any, int]], Mapping[Any, float]]
"""A market, rewards as `[a_0, ..., a_n-1, agent]` or as (A, B), or a function of the actions."""


class Payoffs:
    """A payoff model, worked out only as far as a remedy asks for it.

    Args:
        model: A `PayoffModel`, or None for that of the market inside `env`, if there is one.
        env: What the remedies wrap.
    """

    def __init__(self, model: Any, env: ParallelEnv, spaces: Mapping[Any, Discrete]) -> None:
        self.spaces, self.shape = spaces, tuple(int(space.n) for space in spaces.values())
        market = market_of(env)
        # A wrapper inside may have changed the actions, and then the market's table is no guide.
        fits = market and list(spaces.values()) == list(env.unwrapped.action_spaces.values())
        self.plays_market = bool(fits)
        self.from_market = self.plays_market and model is None
        model = market if self.from_market else model
        self._doubted = env.unwrapped if self.from_market and env is not env.unwrapped else None
        self._wrapped = market if fits and env is not env.unwrapped else None
        self._market = model if isinstance(model, Market) else None
        self._table = None
        if isinstance(model, Market):
            self._table = model.rewards
        elif model is not None:
            self._require_room("Use fewer agents or actions.")
            values = self._tabulate(model, spaces) if callable(model) else model
            self._table = payoff_table("payoffs", values, self.shape)
        if self._table is not None and self._table.shape[:-1] != self.shape:
            raise ValueError(
                f"payoffs has shape {self._table.shape}, but the agents have {self.shape} actions: "
                f"give it shape {(*self.shape, len(self.shape))}."
            )

    @property
    def known(self) -> bool:
        return self._table is not None

    @property
    def rescaling(self) -> np.ndarray | float:
        """The factor by which wrappers round a market stretch each reward, as the model has it."""
        if self._wrapped is None or self._table is None:
            return 1.0
        joint = tuple(range(len(self.shape)))
        given, paid = np.ptp(self._table, joint), np.ptp(self._wrapped.rewards, joint)
        return np.divide(given, paid, out=np.ones(len(paid)), where=paid > 0)

    def rewards(self, needed_by: str) -> np.ndarray:
        """Stage rewards as `[a_0, ..., a_n-1, agent]`."""
        if self._table is None:
            raise ValueError(
                f"{needed_by} needs the stage payoffs (each agent's reward in one period, for "
                "every combination of actions), and this environment's are not known: pass "
                "payoffs=, or use the median criterion with injection='adaptive' (which learns "
                "them from rewards) or injection=None."
            )
        return self._table

    def market(self, needed_by: str) -> Market:
        """The stage game with its benchmarks."""
        self.rewards(needed_by)
        return self._market or self._solved

    def verify(self, rewards: np.ndarray, remedy: str) -> None:
        """Warn, once, if a wrapper has changed the `rewards` that the market just paid."""
        if self._doubted is not None:
            game = self._doubted.game
            paid = game.rewards[game.position["outcome"][0]]
            if not np.allclose(paid, rewards, rtol=1e-5):
                self._doubted = None
                checks.warn(
                    f"Rewards arrive as {rewards}, but the market paid {paid}, and the remedy uses "
                    f"the market's: pass payoffs= in the new units, or {remedy}."
                )

    def unseen(self, remedy: str) -> np.ndarray:
        """A table of NaNs by joint action and agent, for `learn_rewards` to fill."""
        self._require_room(remedy)
        return np.full((math.prod(self.shape), len(self.shape)), np.nan)

    def _require_room(self, remedy: str) -> None:
        cells = math.prod(self.shape) * len(self.shape)
        checks.table_fits(f"The payoff table for agents with {self.shape} actions", cells, remedy)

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


@jit
def joint_number(strides: np.ndarray, actions: np.ndarray) -> int:
    """A joint action's row in a flat table, or `ABSENT` if an agent has left."""
    joint = 0
    for firm in range(len(actions)):
        if actions[firm] == ABSENT:
            return ABSENT
        joint += actions[firm] * strides[firm]
    return joint


@jit
def learn_rewards(means: np.ndarray, visits: np.ndarray, joint: int, rewards: np.ndarray) -> None:
    """Fold a step's rewards into the means of its joint action."""
    if joint != ABSENT:
        visits[joint] += 1
        for firm in range(len(rewards)):
            mean = means[joint, firm] if visits[joint] > 1 else 0.0
            means[joint, firm] = mean + (rewards[firm] - mean) / visits[joint]
