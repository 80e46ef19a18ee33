"""All that decides how play goes on, as rows of numbers, and the step from one row to the next.

A *position* is more than the state that firms see. It holds the market's regime, the joint actions
that still stand or are yet to be shown, and the state that each firm is shown.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from curb_agents.diagnostics.dynamics import history_of, next_states
from curb_envs import MarketEnv
from curb_envs.support import checks

MAX_DELAY = 100


class Positions:
    """A market played by fixed `policies[firm, state]`, with rivals seen `delay` periods late.

    A row is the regime, the numbers of the latest joint actions (oldest first), and the states.
    """

    def __init__(self, env: MarketEnv, policies: np.ndarray, delay: int) -> None:
        if delay > MAX_DELAY:
            raise checks.NotApplicable(
                f"A delay of {delay:,} periods is beyond exact diagnosis; the limit is {MAX_DELAY}."
            )
        self.env, self.market, self.game = env, env.market, env.game
        self.policies, self.delay, self.firms = policies, delay, np.arange(len(policies))
        self.has_turns = self.market.movers is not None
        self.kept = max(delay, int(self.has_turns))
        self.width = 1 + self.kept + len(policies)
        self._counts = np.array(self.market.shape)

    def actions_in(self, joint: np.ndarray) -> np.ndarray:
        """Each firm's part, in a last axis, of numbered joint actions or outcomes."""
        return joint[..., None] // self.game.strides % self._counts

    def movers(self, rows: np.ndarray) -> np.ndarray:
        """`[row, firm]`: who may move."""
        return self.game.movers[rows[:, 0]]

    def shown(self, rows: np.ndarray) -> np.ndarray:
        """`[row, firm]`: the state that each firm sees."""
        return rows[:, 1 + self.kept :]

    def actions(self, rows: np.ndarray) -> np.ndarray:
        """`[row, firm]`: what the policies play."""
        return self._held(rows, self.policies[self.firms, self.shown(rows)])

    def outcomes(self, regimes: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """`[row, shock]`: the rows of the game's tables."""
        game = self.game
        cases = regimes[:, None] * game.n_shocks + np.arange(game.n_shocks)
        return cases * game.n_joint + (actions @ game.strides)[:, None]

    def step(
        self, rows: np.ndarray, actions: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next positions and the outcomes, `[row, shock]`, of `actions` or of the policies."""
        game, kept = self.game, self.kept
        actions = self.actions(rows) if actions is None else self._held(rows, actions)
        outcomes = self.outcomes(rows[:, 0], actions)
        following = np.empty((*outcomes.shape, self.width), np.int64)
        following[..., 0] = game.next_regime[outcomes]
        if kept:
            following[..., 1:kept] = rows[:, None, 2 : 1 + kept]
            following[..., kept] = outcomes % game.n_joint
        seen = outcomes[..., None]
        if self.delay:
            lag = (self.actions_in(rows[:, 1]) - actions) * game.strides
            seen = seen + (lag.sum(axis=1, keepdims=True) - lag)[:, None]
        signals = game.signal[seen].astype(np.int64)
        following[..., 1 + kept :] = next_states(game.memory, self.shown(rows)[:, None], signals)
        return following, outcomes

    def start(self, start: Any) -> np.ndarray:
        """One row, from `position_of`, a state's number, a joint action or a history of them."""
        game = self.game
        if isinstance(start, Mapping) and self._fits(start):
            regime = checks.integer("start's regime", start["regime"], at_most=len(game.movers) - 1)
            history = [self.env.joint_number(joint) for joint in start["history"]]
            shown = checks.one_each("shown", start.get("shown", start["state"]), len(self.firms))
            states = [checks.integer("start", s, at_most=game.memory.n_states - 1) for s in shown]
            return np.array([[regime, *history[: self.kept], *states]])
        known = history_of(self.env, start)
        if isinstance(known, int):
            # What the state does not tell is taken from the first outcome that leads to it.
            outcome = int((game.signal == known % game.memory.n_signals).argmax())
            regime = int(game.next_regime[outcome]) if game.memory.depth else 0
            standing = [outcome % game.n_joint] * self.kept
            return np.array([[regime, *standing, *[known] * len(self.firms)]])
        row = np.array([[0, *[known[0]] * self.kept, *[0] * len(self.firms)]])
        first, *later = self.actions_in(np.array(known))
        for period in range(1, game.memory.depth + len(game.movers)):
            row = self.step(row, first[None])[0][:, 0]
            row[:, 0] *= self.has_turns  # As at a reset: the first regime, once turns come round.
            if period >= game.memory.depth and row[0, 0] == 0:
                break
        for actions in later:
            row = self.step(row, actions[None])[0][:, 0]
        return row

    def _fits(self, start: Mapping[str, Any]) -> bool:
        """Whether a position comes from play like this. Of any other, only the state is used."""
        return (
            start.keys() >= {"state", "regime"}
            and start.get("market") == self.market.name
            and ("shown" in start) == bool(self.delay)
            and len(start.get("history", ())) == max(self.delay, 1)
        )

    def _held(self, rows: np.ndarray, actions: np.ndarray) -> np.ndarray:
        if not self.has_turns:
            return actions
        return np.where(self.movers(rows), actions, self.actions_in(rows[:, self.kept]))
