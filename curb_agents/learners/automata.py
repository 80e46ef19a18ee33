"""Named strategies and fixed actions as finite automata, tabulated from their own Python code.

An entry is worked out when play first reaches it, so a large market costs nothing in advance.
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from curb_envs import MarketEnv
from curb_envs.seats.rivals import STRATEGIES
from curb_envs.seats.trained import Policy
from curb_jit import records

UNKNOWN = -1
"""In an automaton, in place of an action that has not been worked out yet."""
NO_MODE = -1
"""In place of the mode of a firm that is no automaton."""


def is_automaton(rival: Any) -> bool:
    named = isinstance(rival, str) or any(rival is kind for kind in STRATEGIES.values())
    return named or isinstance(rival, int | float | np.number | np.ndarray)


class Automata:
    """Policies that read only the last period of `market`, and their own plain attributes.

    Those attributes are a *mode*. They must tell an episode's first move from the others.

    Attributes:
        table: `[mode, outcome]`: the `action` that follows a period, and the `next` mode.
        openings: Each firm's mode at the start of an episode.
    """

    def __init__(self, market: MarketEnv, policies: Mapping[int, Policy]) -> None:
        self._market = market
        self._policies: list[Policy] = []
        self._modes: dict[Any, int] = {}
        self.table = self._rows(0)
        self.openings = np.full(market.market.n_firms, NO_MODE)
        for firm, policy in policies.items():
            self.openings[firm] = self._mode_of(policy)

    def work_out(self, modes: np.ndarray, seen: np.ndarray, positions: np.ndarray) -> None:
        """Fill in what follows each copy's position, from `[copy, firm]`'s mode and outcome."""
        game, automatic, self._market.shown = self._market.game, modes != NO_MODE, None
        for number, firm in np.argwhere(automatic & (self.table["action"][modes, seen] == UNKNOWN)):
            mode, outcome = modes[number, firm], seen[number, firm]
            if self.table["action"][mode, outcome] == UNKNOWN:
                game.position[0] = positions[number]
                game.position["outcome"] = outcome
                policy = copy.copy(self._policies[mode])
                entry = policy(None), self._mode_of(policy)  # This may make a new table.
                self.table[mode, outcome] = entry

    def work_out_all(self, firm: int) -> None:
        """Fill in the whole table, if it holds the modes of only this firm."""
        game = self._market.game
        positions = np.zeros(len(game.signal), game.position.dtype)
        positions["outcome"], positions["regime"] = np.arange(len(positions)), game.next_regime
        positions["periods"] = not game.movers[0, firm]  # Only a firm's first move asks for this.
        while (unknown := np.flatnonzero(self.table["action"][:, 0] == UNKNOWN)).size:
            modes = np.full((len(positions), 1), unknown[0])
            self.work_out(modes, positions["outcome"][:, None], positions)

    def _mode_of(self, policy: Policy) -> int:
        plain = [item for item in vars(policy).items() if isinstance(item[1], int | float)]
        key = type(policy), frozenset(plain)
        if key not in self._modes:
            self._modes[key] = len(self._policies)
            self._policies.append(policy)
            old, self.table = self.table, self._rows(len(self._policies))
            self.table[: len(old)] = old
        return self._modes[key]

    def _rows(self, count: int) -> np.ndarray:
        rows = records((count, len(self._market.game.signal)), action=np.int32, next=np.int32)
        rows["action"] = UNKNOWN
        return rows
