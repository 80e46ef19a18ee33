"""All that a period of play depends on, where that is more than the state that firms see.

A *position* holds the market's regime, the joint actions that still stand or are yet to be shown,
the state that each firm is shown, and the clock of a price rule.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from curb_agents.diagnostics import cycle
from curb_envs import MarketEnv, checks
from curb_jit import in_python
from curb_wrappers.price_rule import Limits, granted, held_after

MAX_DELAY = 100


class Positions:
    """A market played by fixed `policies[firm, state]`, with rivals seen `delay` periods late.

    A row is the regime, the numbers of the latest joint actions (oldest first), and the states.
    Under a price rule, its phase and the periods for which each firm is held follow.

    Args:
        allowed: `[firm, action]`: what a firm gets when it asks for an action, if not always that.
        limits: The core of a price rule, whose timing then applies to what is `allowed`.
    """

    def __init__(
        self,
        env: MarketEnv,
        policies: np.ndarray,
        delay: int,
        allowed: np.ndarray | None = None,
        limits: Limits | None = None,
    ) -> None:
        if delay > MAX_DELAY:
            raise checks.NotApplicable(
                f"A delay of {delay:,} periods is beyond exact diagnosis; the limit is {MAX_DELAY}."
            )
        self.env, self.market, self.game = env, env.market, env.game
        self.policies, self.delay, self.firms = policies, delay, np.arange(len(policies))
        self.has_turns = self.market.movers is not None
        self._allowed, self._limits = allowed, limits
        self.kept = max(delay, int(self.has_turns or limits is not None))
        self._states = slice(1 + self.kept, 1 + self.kept + len(policies))
        self._new_clock = [] if limits is None else [0] * (1 + len(policies))
        self.width = self._states.stop + len(self._new_clock)
        self._counts = np.array(self.market.shape)

    def actions_in(self, joint: np.ndarray) -> np.ndarray:
        """Each firm's part, in a last axis, of numbered joint actions or outcomes."""
        return joint[..., None] // self.game.strides % self._counts

    def movers(self, rows: np.ndarray) -> np.ndarray:
        """`[row, firm]`: who may move."""
        return self.game.movers[rows[:, 0]]

    def shown(self, rows: np.ndarray) -> np.ndarray:
        """`[row, firm]`: the state that each firm sees."""
        return rows[:, self._states]

    def asked(self, rows: np.ndarray) -> np.ndarray:
        """`[row, firm]`: what the policies ask for."""
        return self._standing(rows, self.policies[self.firms, self.shown(rows)])

    def actions(self, rows: np.ndarray, asked: np.ndarray | None = None) -> np.ndarray:
        """`[row, firm]`: the actions in force, when firms ask for these or follow the policies."""
        actions = self.asked(rows) if asked is None else asked
        if self._allowed is not None:
            actions = self._allowed[self.firms, actions]
        if self._limits is not None:
            phase, held = np.hsplit(rows[:, self._states.stop :], [1])
            actions = in_python(granted)(self._limits, actions, self._last(rows), held, phase)
        return self._standing(rows, actions)

    def outcomes(self, regimes: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """`[row, shock]`: the rows of the game's tables."""
        game = self.game
        cases = regimes[:, None] * game.n_shocks + np.arange(game.n_shocks)
        return cases * game.n_joint + (actions @ game.strides)[:, None]

    def step(self, rows: np.ndarray, asked: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """`play`, when firms ask for these actions or follow the policies."""
        return self.play(rows, self.actions(rows, asked))

    def play(self, rows: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next positions and the outcomes, `[row, shock]`, of the `actions` in force."""
        game, kept = self.game, self.kept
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
        states = cycle.next_states(game.memory, self.shown(rows)[:, None], signals)
        following[..., self._states] = states
        if self._limits is not None:
            phase, held = np.hsplit(rows[:, self._states.stop :], [1])
            held = in_python(held_after)(self._limits, actions, self._last(rows), held)
            clock = np.hstack([(phase + 1) % self._limits.rise_every, held])
            following[..., self._states.stop :] = clock[:, None]
        return following, outcomes

    def start(self, start: Any) -> np.ndarray:
        """One row, from `position_of`, a state's number, a joint action or a history of them."""
        game = self.game
        if isinstance(start, Mapping) and self._fits(start):
            regime = checks.integer("start's regime", start["regime"], at_most=len(game.movers) - 1)
            history = [self.env.joint_number(joint) for joint in start["history"]]
            shown = checks.one_each("shown", start.get("shown", start["state"]), len(self.firms))
            states = [checks.integer("start", s, at_most=game.memory.n_states - 1) for s in shown]
            return np.array([[regime, *history[: self.kept], *states, *self._clock_in(start)]])
        known = cycle.history_of(self.env, start)
        if isinstance(known, int):
            # What the state does not tell is taken from the first outcome that leads to it.
            outcome = int((game.signal == known % game.memory.n_signals).argmax())
            regime = int(game.next_regime[outcome]) if game.memory.depth else 0
            standing = [outcome % game.n_joint] * self.kept
            return np.array([[regime, *standing, *[known] * len(self.firms), *self._new_clock]])
        row = np.array([[0, *[known[0]] * self.kept, *[0] * len(self.firms), *self._new_clock]])
        first, *later = self.actions_in(np.array(known))
        for period in range(1, game.memory.depth + len(game.movers)):
            row = self.play(row, self._standing(row, first[None]))[0][:, 0]
            row[:, 0] *= self.has_turns  # As at a reset: the first regime, once turns come round.
            if period >= game.memory.depth and row[0, 0] == 0:
                break
        row[:, self._states.stop :] = 0
        for actions in later:
            row = self.play(row, self._standing(row, actions[None]))[0][:, 0]
        return row

    def _fits(self, start: Mapping[str, Any]) -> bool:
        """Whether a position comes from play like this. Of any other, only the state is used."""
        return (
            start.keys() >= {"state", "regime"}
            and start.get("market") == self.market.name
            and ("shown" in start) == bool(self.delay)
            and len(start.get("history", ())) == max(self.delay, 1)
        )

    def _clock_in(self, start: Mapping[str, Any]) -> list[int]:
        if self._limits is None or "clock" not in start:
            return self._new_clock
        given = checks.one_each("clock", start["clock"], len(self._new_clock))
        phase, *held = (checks.integer("start's clock", each) for each in given)
        return [phase % self._limits.rise_every, *np.minimum(held, self._limits.hold_cuts)]

    def _last(self, rows: np.ndarray) -> np.ndarray:
        return self.actions_in(rows[:, self.kept])

    def _standing(self, rows: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The same actions, but the last ones for firms that may not move."""
        return np.where(self.movers(rows), actions, self._last(rows)) if self.has_turns else actions
