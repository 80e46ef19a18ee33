"""Positions of play, and where they lead under fixed policies.

A *position* is all that a period of play depends on, where that is more than the state that firms
see: the market's regime, the joint actions that still stand or are yet to be shown, the state that
each firm is shown, and the clock of a price rule.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from curb_agents.diagnostics.deviation import tolerance_of
from curb_agents.training.freezing import delays_of
from curb_envs import MarketEnv, checks
from curb_envs.play.game import Game, regime_after, signal_of, uncompiled
from curb_envs.play.memory import Memory, remember
from curb_jit import in_python
from curb_wrappers import PriceRule
from curb_wrappers.price_rule import granted, held_after
from curb_wrappers.remedy import remedies_of


class Positions:
    """A market, under any delay and price rule, played by fixed `policies[firm, state]`.

    A row is the regime, the numbers of the latest joint actions (oldest first), and the states.
    Under a price rule, its phase and the periods for which each firm is held follow.

    Args:
        allowed: `[firm, action]`: what a firm gets when it asks for an action, if not always that.
        least_kept: The joint actions that a row keeps, even if play does not depend on them.
    """

    def __init__(
        self,
        env: ParallelEnv,
        policies: Any = None,
        allowed: np.ndarray | None = None,
        least_kept: int = 0,
    ) -> None:
        self.env, self.market, self.game = env.unwrapped, env.unwrapped.market, env.unwrapped.game
        self.policies, self.firms = policies, np.arange(n := self.market.n_firms)
        self.delay = next((each.periods for each in delays_of(env)), 0)
        self.tolerance = tolerance_of(self.market.profit_range)
        self.chances = self.market.shock_chances
        self.has_turns = self.market.movers is not None
        limits = next((each.core for each in remedies_of(env, PriceRule)), None)
        self._allowed, self._limits = allowed, limits
        self.kept = max(self.delay, int(self.has_turns or limits is not None), least_kept)
        self._states = slice(1 + self.kept, 1 + self.kept + n)
        self._new_clock = [] if limits is None else [0] * (1 + n)
        self.width = self._states.stop + len(self._new_clock)

    @property
    def is_state(self) -> bool:
        """Whether a position is no more than the state that firms see."""
        return not self.kept and len(self.game.movers) == 1

    def actions_in(self, joint: np.ndarray) -> np.ndarray:
        """Each firm's part, in a last axis, of numbered joint actions or outcomes."""
        return joint[..., None] // self.game.strides % self.market.shape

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
        following[..., 0] = uncompiled(regime_after, game, outcomes)
        if kept:
            following[..., 1:kept] = rows[:, None, 2 : 1 + kept]
            following[..., kept] = outcomes % game.n_joint
        seen = outcomes[..., None]
        if self.delay:
            lag = (self.actions_in(rows[:, 1]) - actions) * game.strides
            seen = seen + (lag.sum(axis=1, keepdims=True) - lag)[:, None]
        signals = uncompiled(signal_of, game, seen)
        states = _next_states(game.memory, self.shown(rows)[:, None], signals)
        following[..., self._states] = states
        if self._limits is not None:
            phase, held = np.hsplit(rows[:, self._states.stop :], [1])
            held = in_python(held_after)(self._limits, actions, self._last(rows), held)
            clock = np.hstack([(phase + 1) % self._limits.rise_every, held])
            following[..., self._states.stop :] = clock[:, None]
        return following, outcomes

    def start(self, start: Any) -> np.ndarray:
        """One row, from `position_of`, a state's number, a joint action or a history of them.

        None is the monopoly point.
        """
        game, start = self.game, self.market.stage(0).cooperation if start is None else start
        if isinstance(start, Mapping) and self._fits(start):
            regime = checks.integer("start's regime", start["regime"], at_most=len(game.movers) - 1)
            history = [self.env.joint_number(joint) for joint in start["history"]]
            shown = checks.one_each("shown", start.get("shown", start["state"]), len(self.firms))
            states = [checks.integer("start", s, at_most=game.memory.n_states - 1) for s in shown]
            return np.array([[regime, *history[: self.kept], *states, *self._clock_in(start)]])
        known = _history_of(self.env, start)
        if isinstance(known, int):
            # What the state does not tell is taken from the first outcome that leads to it.
            signal = known % game.memory.n_signals
            outcomes = _outcomes_of(game, signal % game.n_joint)
            outcomes = outcomes if self.market.shows_actions else np.arange(len(game.signal))
            outcome = int(outcomes[(uncompiled(signal_of, game, outcomes) == signal).argmax()])
            regime = int(uncompiled(regime_after, game, outcome)) if game.memory.depth else 0
            standing = [outcome % game.n_joint] * self.kept
            return np.array([[regime, *standing, *[known] * len(self.firms), *self._new_clock]])
        row = np.array([[0, *[known[0]] * self.kept, *[0] * len(self.firms), *self._new_clock]])
        first, *later = self.actions_in(np.array(known))
        for period in range(1, game.memory.depth + len(game.movers)):
            row = self.play(row, self._standing(row, first[None]))[0][:, 0]
            # As at a reset: the first regime, once turns come round, unless the market switches.
            row[:, 0] *= self.has_turns or self.market.switches
            if period >= game.memory.depth and (row[0, 0] == 0 or self.market.switches):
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


def place_market(env: ParallelEnv, start: Any) -> np.ndarray:
    """Make a market's next reset go on from `start`. Returns that position."""
    world, market = Positions(env, least_kept=1), env.unwrapped
    (row,), game = world.start(start), market.game
    state, history = world.shown(row[None])[0, 0], row[1 : 1 + world.kept]
    # Of the outcomes of the last joint action, one that leads to this regime and to this state.
    outcomes, signal = _outcomes_of(game, history[-1]), state % game.memory.n_signals
    given = start if isinstance(start, Mapping) else {}
    last, offsets = given.get("last_regime", 0), ()
    if "offsets" in given and getattr(env, "real_firms", None):
        rows = checks.finite_array("start's offsets", given["offsets"]).clip(-0.5, 0.5)
        offsets = tuple(rows.reshape(-1, len(world.firms)).tolist())
    fits = 4 * (uncompiled(regime_after, game, outcomes) == row[0])
    fits += 2 * (uncompiled(signal_of, game, outcomes) == signal)
    outcome = outcomes[(fits + (outcomes // (game.n_shocks * game.n_joint) == last)).argmax()]
    if world.delay:
        state += int(uncompiled(signal_of, game, outcome)) - signal
    market.resume_at = state, row[0], outcome, start is not None, offsets
    return row


def place_remedies(env: ParallelEnv, row: np.ndarray) -> None:
    """Once it has been reset, bring a delay and a price rule to the same position."""
    world = Positions(env, least_kept=1)
    for delay in delays_of(env)[:1]:
        delay.core.ring[1:], delay.core.newest[0] = (
            world.actions_in(row[1 : 1 + world.kept]),
            world.delay,
        )
        delay.core.states[:] = world.shown(row[None])
    for each in remedies_of(env, PriceRule)[:1]:
        each.core.phase[0], *each.core.firms["held"] = row[-1 - len(world.firms) :]


def _outcomes_of(game: Game, joint: int) -> np.ndarray:
    """Those of a joint action, in every regime and after every shock."""
    return joint + game.n_joint * np.arange(len(game.movers) * game.n_shocks)


def _next_states(memory: Memory, states: Any, signals: Any) -> Any:
    """The game's own rule, uncompiled so that it takes arrays."""
    return np.zeros_like(signals) + in_python(remember)(memory, states, signals)


def _history_of(env: MarketEnv, start: Any) -> int | list[int]:
    """A `start` as a state's number, or as the numbers of joint actions, oldest first."""
    if isinstance(start, Mapping):
        start = start.get("state", start)
    if not isinstance(start, Sequence | np.ndarray) or getattr(start, "ndim", 1) == 0:
        return checks.integer("start", start, at_most=env.game.memory.n_states - 1)
    nested = len(start) > 0 and isinstance(start[0], list | tuple | np.ndarray)
    history: list[Any] = list(start) if nested else [start]
    return [env.joint_number(actions) for actions in history]
