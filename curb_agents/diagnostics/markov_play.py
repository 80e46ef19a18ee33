"""Play as a Markov chain, undisturbed and with one firm forced to deviate.

A *position* is all that a period of play depends on, where that is more than the state that firms
see: the market's regime, the joint actions that still stand or are yet to be shown, the state that
each firm is shown, and the clock of a price rule.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from curb_agents.diagnostics import cycle, markov
from curb_agents.diagnostics.cycle import Deviation, Forcing
from curb_envs import MarketEnv, checks
from curb_jit import in_python
from curb_wrappers.price_rule import Limits, granted, held_after

MAX_DELAY = 100
FOLLOWED = 200
"""The periods over which a punishment's depth and length are read."""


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
        self.tolerance = cycle.tolerance_of(env)
        self.has_turns = self.market.movers is not None
        self._allowed, self._limits = allowed, limits
        self.kept = max(delay, int(self.has_turns or limits is not None))
        self._states = slice(1 + self.kept, 1 + self.kept + len(policies))
        self._new_clock = [] if limits is None else [0] * (1 + len(policies))
        self.width = self._states.stop + len(self._new_clock)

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


class PairedPlay:
    """Play in which `firm` is forced for `periods` of its moves, and play in which it is not.

    A row is the two positions, the regime that the firm would meet if no rival reacted, and the
    moves that it has made, counted up to one more than are forced.
    """

    def __init__(self, world: Positions, forcing: Forcing) -> None:
        self.world, (self.firm, self.action, self.periods, self.horizon) = world, forcing

    def step(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next rows, and `[row, shock, 3]` outcomes: actual, undisturbed and unanswered."""
        world, firm, count = self.world, self.firm, len(rows)
        both = np.concatenate([rows[:, : world.width], rows[:, world.width : -2]])
        actions, moves = world.actions(both), world.movers(rows)[:, firm]
        if len(forced := np.flatnonzero(moves & (rows[:, -1] < self.periods))):
            actions[forced, firm] = self._forced(both[forced], actions[forced])
        following, outcomes = world.play(both, actions)
        actions[count:, firm] = actions[:count, firm]
        alone = world.outcomes(rows[:, -2], actions[count:])
        made = np.minimum(rows[:, -1] + moves, self.periods + 1)
        made = made[:, None].repeat(world.game.n_shocks, axis=1)
        parts = following[:count], following[count:], world.game.next_regime[alone], made
        return np.dstack(parts), np.dstack([outcomes[:count], outcomes[count:], alone])

    def deviations(
        self, positions: np.ndarray, before: np.ndarray, on_path: np.ndarray, discount: float
    ) -> list[Deviation]:
        """The expected response from each position, given the `figures` of the period `before` it.

        `on_path` lists the joint actions that undisturbed play keeps to.
        """
        world, firm, n, horizon = self.world, self.firm, len(self.world.firms), self.horizon
        no_moves = np.zeros(len(positions), np.int64)
        starts = np.column_stack([positions, positions, positions[:, 0], no_moves])
        chain = markov.explore(starts, lambda rows: self.step(rows)[0], world.game.n_shocks)
        following, outcomes = self.step(chain.rows)
        actual, usual, alone = world.game.ledger[outcomes, firm].mean(axis=1).T
        stands = following[:, 0, -1] <= self.periods
        money = np.column_stack([(alone - usual) * stands, alone - actual, actual - usual])
        sums = markov.expected(money, chain.successors, discount)[chain.starts]

        off_path = ~np.isin(outcomes[:, 0, 0] % world.game.n_joint, on_path)
        off_path &= chain.rows[:, -1] >= self.periods
        levels = world.game.ledger[outcomes[:, 0, 1], n:-1]
        ahead = np.column_stack([figures(world, outcomes[..., 0]), levels, off_path])
        paths = _paths(ahead, chain.successors, chain.starts, max(horizon, self.periods + FOLLOWED))

        depths = cycle.depth_of(world.market, firm, paths[..., n : 2 * n], paths[..., 3 * n : -1])
        returns = paths[:, -FOLLOWED // 4 :, -1].max(axis=1) < 1e-6
        lengths = paths[..., -1].sum(axis=1)
        shown = np.concatenate([before[:, None], paths[:, :horizon, : 3 * n]], axis=1)
        return [
            Deviation(
                firm=firm,
                **cycle.judged(temptation, retaliation, gain, world.tolerance),
                depth=float(depths[k]),
                length=float(lengths[k]) if returns[k] else None,
                actions=shown[k, :, 2 * n :].round().astype(np.int64),
                values=shown[k, :, n : 2 * n],
                profits=shown[k, :, :n],
            )
            for k, (temptation, retaliation, gain) in enumerate(sums)
        ]

    def _forced(self, positions: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """What the firm gets for the given action, or the best of all that it can get.

        That is its static best response to the others' `actions`; the most aggressive of equals.
        """
        world, firm = self.world, self.firm
        asked = np.arange(world.market.shape[firm]) if self.action is None else [self.action]
        asked = asked if world.market.aggressive == "low" else asked[::-1]
        tried = actions.repeat(len(asked), axis=0)
        tried[:, firm] = np.tile(asked, len(actions))
        options = world.actions(positions.repeat(len(asked), axis=0), tried)[:, firm]
        options = options.reshape(len(actions), -1)
        shifts = (options - actions[:, firm, None]) * world.game.strides[firm]
        outcomes = world.outcomes(positions[:, 0], actions)[:, None] + shifts[..., None]
        best = world.game.ledger[outcomes, firm].mean(axis=2).argmax(axis=1)
        return options[np.arange(len(options)), best]


def figures(world: Positions, outcomes: np.ndarray) -> np.ndarray:
    """The mean over shocks of each firm's profit, price or quantity, and action, side by side."""
    ledger = world.game.ledger[outcomes, :-1]
    return np.dstack([ledger, world.actions_in(outcomes)]).mean(axis=1)


def changed_answers(
    world: Positions, firm: int, positions: np.ndarray, shares: np.ndarray
) -> list[float]:
    """For each firm, the chance that another action by `firm` changes its first informed answer."""
    count, shocks = world.market.shape[firm], world.game.n_shocks
    markov.require_room(len(positions) * count * shocks)
    usual = positions.repeat(count - 1, axis=0)
    actions, weights = world.asked(usual), shares.repeat(count - 1) / (count - 1)
    actions[:, firm] = (actions[:, firm] + np.tile(np.arange(1, count), len(positions))) % count
    other, waiting = world.step(usual, actions)[0], np.tile(world.firms != firm, (len(usual), 1))
    chances = np.zeros(len(world.firms))
    for period in range(world.delay + len(world.game.movers)):
        pairs = np.dstack([other, world.step(usual)[0], waiting[:, None].repeat(shocks, axis=1)])
        numbers, rows = markov.numbered(pairs.reshape(-1, pairs.shape[2]), {})
        markov.require_room(len(rows) * shocks)
        weights = np.bincount(numbers, weights.repeat(shocks) / shocks, len(rows))
        disturbed, usual, flags = np.hsplit(rows, [world.width, 2 * world.width])
        answers = (flags > 0) & world.movers(disturbed) & (period >= world.delay)
        chances += weights @ (answers & (world.actions(disturbed) != world.actions(usual)))
        if not (waiting := (flags > 0) & ~answers).any():
            break
        other = world.step(disturbed)[0]
    return chances.tolist()


def _paths(
    values: np.ndarray, successors: np.ndarray, starts: np.ndarray, length: int
) -> np.ndarray:
    """`[start, period, column]`: what is expected of `values[state, column]` in each period."""
    markov.require_room(len(starts) * length)
    path = []
    if markov.is_certain(successors):
        for _ in range(length):
            path.append(starts)
            starts = successors[starts, 0]
        return values[np.column_stack(path)]
    moves = markov.transitions(successors)
    for _ in range(length):
        path.append(values[starts])
        values = moves @ values
    return np.stack(path, axis=1)
