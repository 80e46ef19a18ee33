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
from curb_envs.markets.outcomes import HIDDEN, as_matrices, payoff_table
from curb_envs.markets.solving import require_repeatable
from curb_envs.play.env import market_of
from curb_jit import jit, read_only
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
        self._played = market if fits else None
        self.from_market = self.plays_market and model is None
        model = market if self.from_market else model
        self._doubted = env.unwrapped if self.from_market and env is not env.unwrapped else None
        self._wrapped = market if fits and env is not env.unwrapped else None
        self._market = model if isinstance(model, Market) else None
        self._table, shape = None, self._market.shape if self._market else self.shape
        if model is not None and not self._market:
            self._require_room("Use fewer agents or actions.")
            values = as_matrices(self._tabulate(model)) if callable(model) else model
            self._table = read_only(payoff_table("payoffs", values, self.shape))
            shape = self._table.shape[:-1]
        if shape != self.shape:
            raise ValueError(
                f"payoffs has shape {(*shape, len(shape))}, but the agents have {self.shape} "
                f"actions: give it shape {(*self.shape, len(self.shape))}."
            )

    @property
    def known(self) -> bool:
        return self._table is not None or self._market is not None

    @property
    def tabulated(self) -> bool:
        """Whether they are known as a table, and not only by a formula."""
        return self._market.outcomes is not None if self._market else self.known

    @property
    def rescaling(self) -> np.ndarray | float:
        """The factor by which wrappers round a market stretch each reward, as the model has it."""
        if self._wrapped in (None, self._market) or not self.known:
            return 1.0
        joint, tables = (
            tuple(range(len(self.shape))),
            (self.rewards("payoffs="), self._wrapped.rewards),
        )
        given, paid = (np.ptp(table, joint) for table in tables)
        return np.divide(given, paid, out=np.ones(len(paid)), where=paid > 0)

    def rewards(self, needed_by: str, other_way: str = "") -> np.ndarray:
        """Stage rewards as `[a_0, ..., a_n-1, agent]`."""
        if self._market:
            self._market.table(needed_by, other_way)
            return self._market.rewards
        if self._table is None:
            raise ValueError(
                f"{needed_by} needs the stage payoffs (each agent's reward in one period, for "
                "every combination of actions), and this environment's are not known: pass "
                "payoffs=, or use the median criterion with injection='adaptive' (which learns "
                "them from rewards) or injection=None."
            )
        return self._table

    @property
    def n_games(self) -> int:
        """How many stage games the model has, one for each regime; or 1."""
        market, played = self._market, self._played
        agree = market and played and market.n_stage_games == played.n_stage_games
        return market.n_stage_games if market and agree else 1

    def by_regime(self, needed_by: str, other_way: str = "") -> np.ndarray:
        """`rewards` with a first axis of `n_games`."""
        rewards, market = self.rewards(needed_by, other_way), self._market
        if market and self.n_games > 1:
            return read_only(market.regime_profits / market.reward_scale)
        return rewards[None]

    def at(self, joints: ArrayLike, regime: int, needed_by: str) -> np.ndarray:
        """The rewards of `joints[..., agent]`, which takes no table where there is a formula."""
        if market := self._market:
            game = regime if self.n_games > 1 else HIDDEN
            return market.profits_at(np.asarray(joints), game) / market.reward_scale
        return self.rewards(needed_by)[*np.transpose(joints)]

    @property
    def regimes_seen(self) -> int:
        """How many stage games firms can tell apart by what they see."""
        market = self._played
        return market.n_stage_games if market and not market.hides_regime else 1

    def market(self, needed_by: str) -> Market:
        """The stage game with its benchmarks."""
        if not self._market:
            self.rewards(needed_by)
        return self._market or self._solved

    def stage(self, regime: int, needed_by: str) -> Market:
        """The same, with a regime's own benchmarks if it has them."""
        market = self.market(needed_by)
        return market.stage(regime) if self.n_games > 1 else market

    def pays(self, rewards: np.ndarray) -> bool:
        """Whether these `rewards` of the last period are in the model's units, as far as known."""
        if self._doubted is None:
            return True
        paid = self._doubted.latest()[0]
        return paid.tolist() == rewards.tolist() or np.allclose(paid, rewards, rtol=1e-5)

    def verify(self, rewards: np.ndarray, other_way: str) -> None:
        """Refuse a wrapper that has changed the `rewards` that the market just paid."""
        if not self.pays(rewards):
            raise ValueError(
                f"A wrapper turns the market's rewards into {rewards}, and the remedy works from "
                f"the market's own: pass payoffs= in the new units, or use {other_way}."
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
        return Market.from_table(as_matrices(self.rewards("A benchmark")), aggressive="low")

    def _tabulate(self, model: Callable[..., Any]) -> np.ndarray:
        spaces = self.spaces

        def rewards_of(joint: tuple[int, ...]) -> np.ndarray:
            rewards = model(actions := dict(zip(spaces, joint, strict=True)))
            if not isinstance(rewards, Mapping) or not rewards.keys() >= spaces.keys():
                raise ValueError(
                    f"payoffs({actions}) gave {rewards!r}: return a dict with a reward for each."
                )
            return np.array([rewards[agent] for agent in spaces], float)

        choices = [range(int(s.start), int(s.start + s.n)) for s in spaces.values()]
        joints = list(itertools.product(*choices))
        table = np.array([rewards_of(joint) for joint in joints])
        require_repeatable("payoffs", rewards_of, joints, table)
        return table.reshape(*self.shape, len(spaces))


def rows_per_regime(table: np.ndarray, shape: tuple[int, ...]) -> int:
    """The rows from one regime to the next in a flat table, or 0 where one table serves all."""
    return math.prod(shape) if len(table) > math.prod(shape) else 0


def regimes_apart(env: ParallelEnv) -> int:
    """How many regimes a remedy keeps apart, lest it take following demand for something else."""
    market = market_of(env)
    return market.n_regimes if market and market.switches else 1


@jit
def first_of(regime: int, n_firms: int, length: int) -> int:
    """Where a regime's firms begin in an array that has all firms once, or once for each regime."""
    return regime * n_firms if length > n_firms else 0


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
