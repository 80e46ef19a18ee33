"""From the periods that a simulation recorded to their figures, each distinct one worked out once.

A market records a period as its outcome's number, in a tuple with any real actions. Another
environment's is a tuple of all rewards and all actions. None is a period after an episode's end.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from curb_envs import Market, MarketEnv
from curb_envs.play.game import regime_after, uncompiled

ENDED = 0
"""The number of a period after the end of an episode."""


class Periods:
    """The distinct periods of some `records`, by number.

    Attributes:
        rows: For each, all profits (as means over the shocks), all prices or quantities, consumer
            surplus, the regime, and all actions (the nearest whole ones).
    """

    def __init__(self, env: ParallelEnv, records: Iterable[Sequence[Any]]) -> None:
        met = dict.fromkeys(period for record in records for period in record if period is not None)
        self._numbers = {period: number for number, period in enumerate([None, *met])}
        self._env, n = env.unwrapped, len(env.possible_agents)
        if isinstance(self._env, MarketEnv):
            self._outcomes, self._actions = played_in(self._env, [0, *met])
            regimes = self._outcomes // (self._env.game.n_shocks * self._env.game.n_joint)
            figures = self._env.market.expected(self._actions, regimes)
            self.rows = np.column_stack([figures, regimes, self._actions.round()])
        else:
            figures = np.array([[0.0] * 2 * n, *met])
            self.rows = np.hstack([figures, figures[:, :2] * [np.nan, 0], figures[:, n:]])
        self.rows[ENDED] = np.nan

    def numbers(self, record: Sequence[Any]) -> np.ndarray:
        return np.array([self._numbers[period] for period in record], np.int32)

    def unanswered(self, firms: np.ndarray, forced: np.ndarray, usual: np.ndarray) -> np.ndarray:
        """`[trial, period]`: a deviator's profit if its rivals had played as when undisturbed."""
        game, market, profits = self._env.game, self._env.market, np.zeros(forced.shape)
        for firm in np.unique(firms):
            own, others = forced[firms == firm], usual[firms == firm]
            actions = self._actions[others]
            actions[..., firm] = self._actions[np.where(own == ENDED, others, own), firm]
            regimes, shocks = np.divmod(self._outcomes[others] // game.n_joint, game.n_shocks)
            joints = actions.astype(np.int64) @ game.strides
            for period in range(own.shape[1] - 1 if market.n_regimes > 1 else 0):
                case = regimes[:, period] * game.n_shocks + shocks[:, period]
                outcomes = case * game.n_joint + joints[:, period]
                regimes[:, period + 1] = uncompiled(regime_after, game, outcomes)
            profits[firms == firm] = market.expected(actions, regimes)[..., firm] * (
                others != ENDED
            )
        return profits


def played_in(env: MarketEnv, record: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The outcomes of a market's record, and its actions `[period, firm]`."""
    outcomes = np.array([each[0] if type(each) is tuple else each for each in record], np.int64)
    actions = (outcomes[:, None] // env.game.strides % env.market.shape).astype(float)
    if real := [place for place, each in enumerate(record) if type(each) is tuple]:
        actions[real] = [record[place][1:] for place in real]
    return outcomes, actions


def evened(market: Market | None, rows: np.ndarray) -> np.ndarray:
    """Rows of play, less the luck of how long a market that switches stayed in each regime.

    Each regime's mean is replaced by the long run's, over the regimes that were met.
    """
    if not (market and market.switches):
        return rows
    regimes, places = np.unique(rows[:, 2 * market.n_firms + 1].astype(int), return_inverse=True)
    means = np.array([rows[places == place].mean(axis=0) for place in range(len(regimes))])
    return rows - means[places] + np.average(means, 0, market.regime_shares[regimes])


def share_unmet(market: Market | None, rows: np.ndarray) -> float:
    """The share of the long run that falls to regimes which these rows of play lack."""
    if not (market and market.switches):
        return 0.0
    met = np.unique(rows[:, 2 * market.n_firms + 1]).astype(int)
    return float(np.delete(market.regime_shares, met).sum())
