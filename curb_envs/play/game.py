"""The repeated game as flat arrays, and the rules of a period that every engine shares."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from curb_envs import checks
from curb_envs.markets.market import Market
from curb_envs.markets.outcomes import HIDDEN, MOST_NUMBERED
from curb_envs.play.memory import Memory, make_memory, remember
from curb_jit import in_python, index, jit, records, rule
from curb_jit.generators import integer_below

LONGEST_WAIT = 1000
"""The periods for which a made-up transition waits for a firm's turn, which may never come."""
ANY_START = -1
"""In place of the joint action that an episode starts from: draw one."""


class Game(NamedTuple):
    """A market's outcomes, one to a row, and the position of play.

    Attributes:
        ledger: Each outcome's profits, prices or quantities, and consumer surplus, side by side.
        strides: A joint action's number is its dot product with these.
        position: One record: the state, regime, last outcome and periods since the reset.
        movers: `[regime, firm]`: who may move.
        regimes_told: By signal, the regime that follows it, or `HIDDEN`. Empty with one regime.
        injects: One flag: whether learners are given the synthetic transitions that fall due.
        chances: Cumulative: of the shocks unless they are equal, and then of the regime that an
            episode starts in unless it is 0. Each ends in infinity.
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
    chances: np.ndarray


class FormulaGame(NamedTuple):
    """A `Game` with too many outcomes for a row each. They are numbered all the same.

    Attributes:
        latest: The ledger's one row, which the market's formula fills before each period.
        paid: The rewards of that row.
        following: The next regime, by regime and shock.
    """

    latest: np.ndarray
    paid: np.ndarray
    following: np.ndarray
    strides: np.ndarray
    n_joint: int
    n_shocks: int
    memory: Memory
    position: np.ndarray
    movers: np.ndarray
    injects: np.ndarray
    chances: np.ndarray

    def __getattr__(self, name: str) -> Any:
        if name not in Game._fields:
            raise AttributeError(name)
        raise checks.NotApplicable(
            f"game.{name} would be a table of {self.n_joint:,} joint actions, so this market is "
            "played by formula: use fewer firms or actions."
        )


def make_game(market: Market, depth: int) -> Any:
    """Flatten a market for play by firms that remember `depth` periods."""
    shape, n_shocks = market.shape, len(market.shock_chances)
    uneven = market.markets or (market.outcomes and market.outcomes.shock_chances is not None)
    draws = [market.shock_chances] * bool(uneven) + [market.regime_shares] * bool(market.markets)
    movers = True if market.movers is None else market.movers
    shared: dict[str, Any] = {
        "strides": strides_of(shape),
        "n_joint": math.prod(shape),
        "n_shocks": n_shocks,
        "memory": make_memory(market, depth),
        "position": records(1, state=np.int64, regime=np.int64, outcome=np.int64, periods=np.int64),
        "movers": np.full((market.n_regimes, len(shape)), movers),
        "injects": np.ones(1, bool),
        "chances": np.array([end for row in draws for end in (*row.cumsum()[:-1], np.inf)], float),
    }
    if (outcomes := market.outcomes) is None:
        if market.n_regimes * n_shocks * math.prod(shape) >= MOST_NUMBERED:
            raise ValueError(
                f"{market} has too many outcomes to number, over its shocks and regimes; the limit "
                "is 2^62. Use fewer firms or fewer actions."
            )
        latest, paid = np.zeros((1, 2 * len(shape) + 1)), np.zeros(len(shape))
        return FormulaGame(latest, paid, market.shocks.following.flatten(), **shared)

    def flat(table: np.ndarray) -> np.ndarray:
        return np.broadcast_to(table, outcomes.surplus.shape).flatten()

    profits = outcomes.profits.reshape(-1, len(shape))
    values = map(flat, np.meshgrid(*market.grids, indexing="ij", sparse=True))
    return Game(
        rewards=np.ascontiguousarray(profits / market.reward_scale),
        ledger=np.column_stack([profits, *values, flat(outcomes.surplus)]).copy(order="C"),
        signal=flat(outcomes.signals).astype(np.uint32),
        next_regime=flat(outcomes.next_regimes).astype(np.uint32),
        regimes_told=outcomes.regimes_told() if market.n_regimes > 1 else np.zeros(0, np.int64),
        **shared,
    )


def strides_of(shape: tuple[int, ...]) -> np.ndarray:
    """The place value of each firm's action in the number of a joint action."""
    return np.array([math.prod(shape[firm + 1 :]) for firm in range(len(shape))], np.int64)


# What a table holds of an outcome, a game without one works out.


@rule
def signal_of(game: Game, outcome: Any) -> Any:
    return np.int64(game.signal[outcome])


@rule
def regime_after(game: Game, outcome: Any) -> Any:
    return game.next_regime[outcome]


@rule
def regime_told(game: Game, signal: int) -> int:
    """The regime that follows a signal, or `HIDDEN` if several may, or if there is only one."""
    return game.regimes_told[signal] if len(game.regimes_told) else HIDDEN


@rule
def just_played(game: Game, outcome: int) -> tuple[np.ndarray, np.ndarray]:
    """The rewards of the latest outcome, and its row of the ledger."""
    return game.rewards[outcome], game.ledger[outcome]


@signal_of.case(FormulaGame)
def _signal_by_formula(game: FormulaGame, outcome: Any) -> Any:
    outcome = np.int64(outcome)
    return game.following[outcome // game.n_joint] * game.n_joint + outcome % game.n_joint


@regime_after.case(FormulaGame)
def _regime_by_formula(game: FormulaGame, outcome: Any) -> Any:
    return game.following[np.int64(outcome) // game.n_joint]


@regime_told.case(FormulaGame)
def _told_by_formula(game: FormulaGame, signal: int) -> int:
    return signal // game.n_joint


@just_played.case(FormulaGame)
def _just_worked_out(game: FormulaGame, outcome: int) -> tuple[np.ndarray, np.ndarray]:
    return game.paid, game.latest[0]


def uncompiled(which: rule, game: Game, outcomes: Any) -> Any:
    """One of the rules above, run by the interpreter so that it takes arrays."""
    return in_python(which.of(type(game)))(game, outcomes)


@jit
def _drawn(chances: np.ndarray, first: int, draw: float) -> int:
    """Which of the cumulative `chances`, counted from the `first`, a uniform draw falls to."""
    place = first
    while draw >= chances[place]:
        place += 1
    return place - first


@jit
def find_outcome(game: Game, regime: int, joint: int, draw: float) -> int:
    """The outcome of a joint action in a regime, given a uniform `draw` that picks the shock."""
    if game.n_shocks == 1 and len(game.movers) == 1:
        return index(joint)
    shock = _drawn(game.chances, 0, draw) if len(game.chances) else int(draw * game.n_shocks)
    return index((regime * game.n_shocks + shock) * game.n_joint + joint)


@jit
def regime_in(game: Game, state: int) -> int:
    """The regime in which play would go on from any `state`: the present one, unless that tells."""
    told = HIDDEN
    if len(game.movers) > 1 and game.memory.depth:
        told = regime_told(game, state % game.memory.n_signals)
    return game.position[0].regime if told == HIDDEN else told


@jit
def state_reached(game: Game, firm: int, state: int, joint: int, rng: Generator) -> int:
    """Where a firm would make its next move, if a joint action were played from any `state`.

    That is after one period, unless firms take turns. Then all keep to their parts of the action.
    """
    regime = regime_in(game, state)
    for _ in range(LONGEST_WAIT):
        outcome = find_outcome(game, regime, joint, rng.random())
        state = remember(game.memory, state, signal_of(game, outcome))
        regime = regime_after(game, outcome)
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
            state = state * memory.n_signals + _random_signal(memory.n_signals, rng)
    return state


@jit
def _random_signal(count: int, rng: Generator) -> int:
    if count <= 2**32:
        return int(rng.random() * count)
    # One draw has too few bits for the last firms' actions.
    return (int(rng.random() * (count // 2**30 + 1)) * 2**30 + int(rng.random() * 2**30)) % count


@rule
def outcome_seen(game: Game, state: int) -> int:
    """The latest outcome, with the joint action that a firm would read from being shown `state`.

    Where a signal does not tell all actions, as few as possible differ from the true ones.
    """
    position, memory = game.position[0], game.memory
    if state == position.state:
        return position.outcome
    signal, played = state % memory.n_signals, position.outcome % game.n_joint
    first = position.outcome - played
    shown = first + signal % game.n_joint
    if memory.n_signals % game.n_joint == 0 and game.signal[shown] == signal:
        return shown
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


@outcome_seen.case(FormulaGame)
def _seen_by_formula(game: FormulaGame, state: int) -> int:
    position = game.position[0]
    if state == position.state:
        return position.outcome
    return position.outcome // game.n_joint * game.n_joint + state % game.n_joint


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
    position.state = remember(game.memory, position.state, signal_of(game, outcome))
    position.regime = regime_after(game, outcome)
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
    switches = len(game.chances) > game.n_shocks
    if switches:
        position["regime"] = _drawn(game.chances, game.n_shocks, rng.random())
    for period in range(periods + len(game.movers) * in_turns):
        joint = integer_below(rng, game.n_joint) if start == ANY_START else start
        if switches:
            play(game, joint, rng.random())
            continue
        if not in_turns:
            position["state"] = remember(game.memory, position["state"], signal_of(game, joint))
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
