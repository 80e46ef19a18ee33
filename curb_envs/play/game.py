"""The repeated game as flat arrays, and the rules of a period that every engine shares."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from curb_envs import checks
from curb_envs.markets.market import Market
from curb_envs.markets.outcomes import HIDDEN
from curb_jit import direct, index, jit, records
from curb_jit.generators import integer_below

MAX_MEMORY = 60
LONGEST_WAIT = 1000
"""The periods for which a made-up transition waits for a firm's turn, which may never come."""
ANY_START = -1
"""In place of the joint action that an episode starts from: draw one."""


class Memory(NamedTuple):
    """What firms remember. A state spells the last `depth` signals as digits, oldest first.

    Attributes:
        scaled_signals: Each signal as a row of numbers between 0 and 1.
    """

    depth: int
    n_signals: int
    n_states: int
    scaled_signals: np.ndarray

    @property
    def width(self) -> int:
        """The length of a scaled state."""
        return max(self.depth, 1) * self.scaled_signals.shape[1]

    def scale(self, state: int) -> np.ndarray:
        """A state as input for a network."""
        scaled = np.empty(self.width, np.float32)
        _scale_state(self, int(state), scaled)
        return scaled


class Game(NamedTuple):
    """A market's outcomes, one to a row, and the position of play.

    Attributes:
        ledger: Each outcome's profits, prices or quantities, and consumer surplus, side by side.
        strides: A joint action's number is its dot product with these.
        position: One record: the state, regime, last outcome and periods since the reset.
        movers: `[regime, firm]`: who may move.
        regimes_told: By signal, the regime that follows it, or `HIDDEN`. Empty with one regime.
        injects: One flag: whether learners are given the synthetic transitions that fall due.
    """

    rewards: np.ndarray
    ledger: np.ndarray
    signal: np.ndarray
    next_regime: np.ndarray
    strides: np.ndarray
    n_joint: int
    n_shocks: int
    memory: Memory
    position: np.ndarray
    movers: np.ndarray
    regimes_told: np.ndarray
    injects: np.ndarray


def make_game(market: Market, depth: int) -> Game:
    """Flatten a market for play by firms that remember `depth` periods."""
    outcomes, shape = market.outcomes, market.shape
    size = outcomes.surplus.shape
    signal = outcomes.signals
    n_signals = int(signal.max()) + 1
    depth = checks.integer("memory", depth, at_most=MAX_MEMORY)
    if depth == 0 and market.movers is not None:
        raise checks.NotApplicable(
            f"memory=0 would hide whose turn it is in {market.name}: use a memory of 1 or more."
        )
    if n_signals**depth >= 2**62:
        raise ValueError(
            f"memory={depth} gives {n_signals}^{depth} states; the limit is 2^62. "
            "Use a shorter memory."
        )
    actions = np.indices(shape).reshape(len(shape), -1)
    if outcomes.signal is None:
        scaled = scale_actions(actions.T, shape)
    elif len(parts := market.signal_shape or ()) > 1:
        scaled = scale_actions(np.indices(parts).reshape(len(parts), -1).T, parts)
    else:
        # Counted from both ends: PettingZoo warns of an observation that is a single number.
        level = scale_actions(np.arange(n_signals), n_signals)
        scaled = np.column_stack([level, level[::-1]])

    def flat(table: np.ndarray) -> np.ndarray:
        return np.broadcast_to(table, size).flatten()

    profits = outcomes.profits.reshape(-1, len(shape))
    values = [flat(grid[a].reshape(shape)) for grid, a in zip(market.grids, actions, strict=True)]
    return Game(
        rewards=np.ascontiguousarray(profits / market.reward_scale),
        ledger=np.column_stack([profits, *values, flat(outcomes.surplus)]).copy(order="C"),
        signal=flat(signal).astype(np.uint32),
        next_regime=flat(outcomes.next_regimes).astype(np.uint32),
        strides=strides_of(shape),
        n_joint=math.prod(shape),
        n_shocks=size[1],
        memory=Memory(depth, n_signals, n_signals**depth, scaled.copy(order="C")),
        position=records(1, state=np.int64, regime=np.int64, outcome=np.int64, periods=np.int64),
        movers=np.full((size[0], len(shape)), True if market.movers is None else market.movers),
        regimes_told=outcomes.regimes_told() if size[0] > 1 else np.zeros(0, np.int64),
        injects=np.ones(1, bool),
    )


def strides_of(shape: tuple[int, ...]) -> np.ndarray:
    """The place value of each firm's action in the number of a joint action."""
    return np.array([math.prod(shape[firm + 1 :]) for firm in range(len(shape))], np.int64)


def scale_actions(actions: np.ndarray, counts: tuple[int, ...] | int) -> np.ndarray:
    """Give each action an equal part of [0, 1], and take its middle.

    The ends are avoided because PettingZoo warns of an observation that is all zeros.
    """
    return ((actions + 0.5) / np.asarray(counts)).astype(np.float32)


@jit
def remember(memory: Memory, state: int, signal: int) -> int:
    """The state that follows `state` when firms see `signal`."""
    if memory.depth == 1:
        return signal
    if memory.depth == 0:
        return 0
    return state % (memory.n_states // memory.n_signals) * memory.n_signals + signal


@jit
def scale_state(memory: Memory, state: int, out: np.ndarray) -> None:
    """Write a state's scaled signals into `out`, oldest first. Without memory they are all ½."""
    width = memory.scaled_signals.shape[1]
    for period in range(max(memory.depth, 1) - 1, -1, -1):
        for k in range(width):
            value = memory.scaled_signals[state % memory.n_signals, k]
            out[period * width + k] = value if memory.depth else 0.5
        state //= memory.n_signals


_scale_state = direct(scale_state)


@jit
def find_outcome(game: Game, regime: int, joint: int, draw: float) -> int:
    """The outcome of a joint action in a regime, given a uniform `draw` that picks the shock."""
    if len(game.signal) == game.n_joint:
        return index(joint)
    shock = int(draw * game.n_shocks)
    return index((regime * game.n_shocks + shock) * game.n_joint + joint)


@jit
def regime_in(game: Game, state: int) -> int:
    """The regime in which play would go on from any `state`: the present one, unless that tells."""
    told = HIDDEN
    if len(game.regimes_told) and game.memory.depth:
        told = game.regimes_told[state % game.memory.n_signals]
    return game.position[0].regime if told == HIDDEN else told


@jit
def state_reached(game: Game, firm: int, state: int, joint: int, rng: Generator) -> int:
    """Where a firm would make its next move, if a joint action were played from any `state`.

    That is after one period, unless firms take turns. Then all keep to their parts of the action.
    """
    regime = regime_in(game, state)
    for _ in range(LONGEST_WAIT):
        outcome = find_outcome(game, regime, joint, rng.random())
        state = remember(game.memory, state, int(game.signal[outcome]))
        regime = game.next_regime[outcome]
        if game.movers[regime, firm]:
            break
    return state


@jit
def random_state(game: Game, firm: int, in_turns: bool, rng: Generator) -> int:
    """One of all states, uniformly; or `in_turns`, where random play gives a firm its turn."""
    memory, state = game.memory, game.position[0].state if in_turns else 0
    for _ in range(memory.depth):  # One draw would be too coarse for a long memory.
        if in_turns:
            state = state_reached(game, firm, state, int(rng.random() * game.n_joint), rng)
        else:
            state = state * memory.n_signals + int(rng.random() * memory.n_signals)
    return state


@jit
def outcome_seen(game: Game, state: int) -> int:
    """The latest outcome, with the joint action that a firm would read from being shown `state`.

    Where a signal does not tell all actions, as few as possible differ from the true ones.
    """
    position, memory = game.position[0], game.memory
    if state == position.state:
        return position.outcome
    signal, played = state % memory.n_signals, position.outcome % game.n_joint
    first = position.outcome - played
    if memory.n_signals == game.n_joint and game.signal[first + signal] == signal:
        return first + signal
    nearest, fewest = played, len(game.strides) + 1
    for outcome in range(len(game.signal)):
        if game.signal[outcome] == signal:
            joint, true, differ = outcome % game.n_joint, played, 0
            for stride in game.strides:
                differ += joint // stride != true // stride
                joint, true = joint % stride, true % stride
            if differ < fewest:
                nearest, fewest = outcome % game.n_joint, differ
    return first + nearest


@jit
def hold_idle(game: Game, actions: np.ndarray, n_firms: int) -> None:
    """Overwrite the actions of the firms that may not move now with those that stand."""
    position = game.position[0]
    rest = position.outcome % game.n_joint
    for firm in range(n_firms):
        if not game.movers[position.regime, firm]:
            actions[firm] = rest // game.strides[firm]
        rest %= game.strides[firm]


@jit
def play(game: Game, joint: int, draw: float) -> int:
    """Play one period, and return its outcome."""
    position = game.position[0]
    outcome = find_outcome(game, position.regime, joint, draw)
    position.state = remember(game.memory, position.state, int(game.signal[outcome]))
    position.regime = game.next_regime[outcome]
    position.outcome = outcome
    position.periods += 1
    return outcome


@jit
def n_actions(game: Game, firm: int) -> int:
    return (game.strides[firm - 1] if firm else game.n_joint) // game.strides[firm]


@jit
def split_joint(game: Game, joint: int, actions: np.ndarray) -> None:
    """Write out the actions of a joint action's number."""
    for firm in range(len(actions)):
        actions[firm] = joint // game.strides[firm]
        joint %= game.strides[firm]


@jit
def make_history(game: Game, in_turns: bool, start: int, room: np.ndarray, rng: Generator) -> None:
    """Begin an episode from the joint action `start`, repeated. `room` holds a joint action.

    `MarketEnv` runs this uncompiled, which saves a wait, so it reads records as `r["field"]`.
    """
    position, periods = game.position[0], max(game.memory.depth, 1)
    position["state"] = position["regime"] = 0
    for period in range(periods + len(game.movers) * in_turns):
        joint = integer_below(rng, game.n_joint) if start == ANY_START else start
        if not in_turns:
            position["state"] = remember(game.memory, position["state"], int(game.signal[joint]))
        if not (in_turns and period):
            position["outcome"] = joint
            continue
        # A history must keep to the turns, so it is played, until they have come round.
        split_joint(game, joint, room)
        hold_idle(game, room, len(room))
        joint = 0
        for firm in range(len(room)):
            joint += room[firm] * game.strides[firm]
        play(game, joint, 0.0)
        if period >= periods and position["regime"] == 0:
            break
    position["periods"] = 0


@jit
def regime_stayed(game: Game) -> bool:
    """Whether the last period left the regime as it found it."""
    position, per_regime = game.position[0], game.n_shocks * game.n_joint
    return 0 <= position.outcome - position.regime * per_regime < per_regime
