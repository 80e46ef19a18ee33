"""Play without chance, which ends in a cycle: its values, and the answer to a deviation."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from curb_agents.diagnostics.markov import NEGLIGIBLE, BestResponse, discounted, optimal
from curb_envs import Market, MarketEnv, checks
from curb_envs.play.game import Memory, remember
from curb_jit import in_python

MAX_DISCOUNT = 0.9999


def discount_factor(value: float) -> float:
    return checks.number("discount", value, at_least=0, at_most=MAX_DISCOUNT)


def tolerance_of(env: MarketEnv) -> float:
    """The amount of money below which a gain is taken for rounding."""
    return 1e-9 * max(1.0, float(np.abs(env.market.outcomes.profits).max()))


def next_states(memory: Memory, states: Any, signals: Any) -> Any:
    """The game's own rule, uncompiled so that it takes arrays."""
    return np.zeros_like(signals) + in_python(remember)(memory, states, signals)


def history_of(env: MarketEnv, start: Any) -> int | list[int]:
    """A `start` as a state's number, or as the numbers of joint actions, oldest first."""
    if isinstance(start, Mapping):
        start = start.get("state", start)
    if not isinstance(start, Sequence | np.ndarray) or getattr(start, "ndim", 1) == 0:
        return checks.integer("start", start, at_most=env.game.memory.n_states - 1)
    nested = len(start) > 0 and isinstance(start[0], list | tuple | np.ndarray)
    history: list[Any] = list(start) if nested else [start]
    return [env.joint_number(actions) for actions in history]


class Dynamics:
    """A market played by fixed `policies[firm, state]`. Values are discounted profits."""

    def __init__(self, env: MarketEnv, policies: np.ndarray, discounts: list[float]) -> None:
        self.env, self.market, self.policies = env, env.market, policies
        self.discounts = discounts
        self.strides = env.game.strides
        self.profits = env.game.ledger[:, : env.market.n_firms]
        self.states = np.arange(policies.shape[1])
        self.joint = self.strides @ policies
        self.successor = self.after(self.states, self.joint)
        self.tolerance = tolerance_of(env)

    def after(self, states: Any, joint: Any) -> Any:
        """The states that follow joint actions."""
        return next_states(self.env.game.memory, states, joint)

    def state_of(self, start: Any) -> int:
        """The state that `history_of` stands for. Its first joint action was held for ever."""
        history = history_of(self.env, start)
        if isinstance(history, int):
            return history
        state = 0
        for joint in [history[0]] * self.env.game.memory.depth + history[1:]:
            state = int(self.after(state, joint))
        return state

    def orbit(self, state: int) -> tuple[list[int], list[int]]:
        """The states from `state` on: those passed once, and the cycle."""
        seen: dict[int, int] = {}
        while state not in seen:
            seen[state] = len(seen)
            state = int(self.successor[state])
        states = list(seen)
        return states[: seen[state]], states[seen[state] :]

    def path(self, state: int, length: int) -> np.ndarray:
        """The first `length` states from `state` on."""
        once, cycle = self.orbit(state)
        rest = np.array(cycle)[np.arange(length) % len(cycle)]
        return np.concatenate([np.array(once, np.int64), rest])[:length]

    def horizon(self, firm: int) -> int:
        """The periods after which a firm's future is negligible."""
        discount = self.discounts[firm]
        return math.ceil(math.log(NEGLIGIBLE, discount)) if discount else 1

    def options(self, firm: int) -> tuple[np.ndarray, np.ndarray]:
        """The profit and next state, `[state, action]`, of all that one firm could do."""
        shift = np.arange(self.market.shape[firm]) - self.policies[firm][:, None]
        joint = self.joint[:, None] + shift * self.strides[firm]
        return self.profits[joint, firm], self.after(self.states[:, None], joint)

    def one_shot_gains(self, firm: int) -> np.ndarray:
        """In each state, the most that a deviation of one period adds to the firm's value."""
        profits, following = self.options(firm)
        values = discounted(self.profits[self.joint, firm], self.successor, self.discounts[firm])
        return (profits + self.discounts[firm] * values[following]).max(axis=1) - values

    def best_response(self, firm: int) -> BestResponse:
        profits, following = self.options(firm)
        policy, discount = self.policies[firm], self.discounts[firm]
        return optimal(profits, following[..., None], policy, discount, self.tolerance)[0]


@dataclass(frozen=True, eq=False)
class Deviation:
    """The response to a forced deviation. Money is the deviator's, discounted, in currency.

    Attributes:
        temptation: What the forced periods would add if rivals did not react.
        retaliation: What the rivals' reaction costs, given the deviator's own actions.
        gain: The value of deviating less the value of not deviating.
        paid: Whether `gain` is positive; `lost`, whether it is negative.
        deterred: Whether it lost, and the rivals' reaction alone outweighs the temptation.
        depth: How far a rival goes beyond its most aggressive price or quantity on the cycle.
        length: The periods played off the cycle after the deviation; None if play never returns.
        actions: `[period, firm]`. Period 0 is the last before the deviation.
        values: The prices or quantities of those actions; `profits`, what they earn.
    """

    firm: int
    temptation: float
    retaliation: float
    gain: float
    paid: bool
    lost: bool
    deterred: bool
    depth: float
    length: float | None
    actions: np.ndarray = field(repr=False)
    values: np.ndarray = field(repr=False)
    profits: np.ndarray = field(repr=False)


class Forcing(NamedTuple):
    """The arguments of `Diagnosis.deviate` that say what a firm is made to do."""

    firm: int
    action: int | None = None
    periods: int = 1
    horizon: int = 20


def judged(temptation: float, retaliation: float, gain: float, tolerance: float) -> dict[str, Any]:
    """The fields of a `Deviation` that follow from its three sums."""
    lost = bool(gain < -tolerance)
    return {
        "temptation": float(temptation),
        "retaliation": float(retaliation),
        "gain": float(gain),
        "paid": bool(gain > tolerance),
        "lost": lost,
        "deterred": lost and bool(retaliation > max(temptation, 0) + tolerance),
    }


def depth_of(market: Market, firm: int, levels: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """A `Deviation`'s `depth`, from prices or quantities `[..., period, firm]`."""
    sign = 1 if market.aggressive == "high" else -1
    beyond = (sign * levels).max(axis=-2) - (sign * usual).max(axis=-2)
    return np.delete(beyond, firm, axis=-1).max(axis=-1, initial=0.0)


def deviate(dynamics: Dynamics, cycle: list[int], at: int, forcing: Forcing) -> Deviation:
    """See `Diagnosis.deviate`."""
    market, n_firms = dynamics.market, dynamics.market.n_firms
    firm, action, periods, horizon = forcing
    state, forced = cycle[at], []
    for _ in range(periods):
        actions = dynamics.policies[:, state].copy()
        actions[firm] = market.best_response(firm, actions) if action is None else action
        forced.append(actions)
        state = int(dynamics.after(state, dynamics.strides @ actions))
    total = periods + max(dynamics.horizon(firm), horizon)
    played = np.vstack([forced, dynamics.policies.T[dynamics.path(state, total - periods)]])
    undisturbed = dynamics.policies.T[dynamics.path(cycle[at], total)]
    unanswered = undisturbed.copy()
    unanswered[:, firm] = played[:, firm]

    weights = dynamics.discounts[firm] ** np.arange(total)
    actual, usual, alone = (
        weights * dynamics.profits[path @ dynamics.strides, firm]
        for path in (played, undisturbed, unanswered)
    )
    temptation, retaliation = (alone - usual)[:periods].sum(), (alone - actual).sum()
    gain = (actual - usual).sum()

    on_cycle = dynamics.joint[cycle]
    joint = np.append(on_cycle[at - 1], played @ dynamics.strides)
    levels = dynamics.env.game.ledger[:, n_firms : 2 * n_firms]
    once, loop = dynamics.orbit(state)
    off_cycle = np.flatnonzero(~np.isin(dynamics.joint[once], on_cycle))

    shown = joint[: horizon + 1]
    return Deviation(
        firm=firm,
        **judged(temptation, retaliation, gain, dynamics.tolerance),
        depth=float(depth_of(market, firm, levels[joint], levels[on_cycle])),
        length=len(off_cycle) if loop[0] in cycle else None,
        actions=np.column_stack(np.unravel_index(shown, market.shape)),
        values=levels[shown],
        profits=dynamics.profits[shown],
    )
