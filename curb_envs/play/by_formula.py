"""Periods that a market's formula pays: beyond any table, or between the points of its grids."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from curb_envs.markets.market import Market
from curb_envs.play.game import FormulaGame, Game, find_outcome
from curb_jit import direct, jit, signed


@jit
def _lay_out(game: Game, grids: np.ndarray, joint: int, draw: float, ledger: np.ndarray) -> int:
    """Write the next period's prices or quantities to the ledger. Returns its regime and shock."""
    outcome, n = signed(find_outcome(game, game.position[0].regime, joint, draw)), len(grids)
    for firm in range(n):
        ledger[0, n + firm] = grids[firm, joint // game.strides[firm]]
        joint %= game.strides[firm]
    return outcome // game.n_joint


class ByFormula:
    """The latest period that was worked out, as its row of the `ledger` and what it `paid`."""

    def __init__(self, market: Market, game: Game | FormulaGame) -> None:
        self._market, n = market, market.n_firms
        self.ledger, self.paid = np.zeros((1, 2 * n + 1)), np.zeros(n)
        if isinstance(game, FormulaGame):
            self.ledger, self.paid = game.latest, game.paid
        self._grids = np.array([np.resize(grid, max(market.shape)) for grid in market.grids])
        self._scale, self._lay_out = market.reward_scale, direct(_lay_out)
        shocks = enumerate(market.shocks.own.tolist())
        self._cases = [(market.stage(regime), shock) for regime, own in shocks for shock in own]

    def work_out(self, game: Any, joint: int, draw: float, actions: Any = None) -> None:
        """Get the coming period ready. `actions` between whole numbers replace the `joint` one."""
        ledger, n = self.ledger, len(self.paid)
        stage, shock = self._cases[self._lay_out(game, self._grids, joint, draw, ledger)]
        if actions is not None:
            ledger[0, n:-1] = self._market.values_at(actions)
        stage.formula.fill(ledger, shock)  # type: ignore[union-attr]
        np.divide(ledger[0, :n], self._scale, self.paid)


def real_actions(whole: tuple[int, ...], asked: Mapping[int, float]) -> np.ndarray:
    """The actions in force: those `asked` for, unless a wrapper has put another in their place."""
    actions = np.array(whole, float)
    for firm, action in asked.items():
        if abs(action - whole[firm]) <= 0.5:
            actions[firm] = action
    return actions


def scaled_offsets(market: Market, offsets: Sequence[Any], depth: int, late: int) -> np.ndarray:
    """`[period, firm]`: what real actions add to a scaled state of so many periods ago.

    Args:
        offsets: How far each action of the latest periods lay from its nearest whole one.
    """
    known = offsets[max(len(offsets) - late - depth, 0) : max(len(offsets) - late, 0)]
    return np.array([*[[0] * market.n_firms] * (depth - len(known)), *known]) / market.shape
