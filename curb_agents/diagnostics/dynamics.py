"""Deterministic play as a map from each state to the next, and the values that follow from it."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from curb_envs import MarketEnv
from curb_envs.play.game import Memory, remember
from curb_envs.support import checks
from curb_envs.support.jit import in_python

NEGLIGIBLE = 1e-18
"""A discount weight below which the future is lost in a double's rounding."""
MAX_DISCOUNT = 0.9999


def discount_factor(value: float) -> float:
    return checks.number("discount", value, at_least=0, at_most=MAX_DISCOUNT)


def discounted(rewards: np.ndarray, successor: np.ndarray, discount: float) -> np.ndarray:
    """The value of each state, by doubling the horizon until the rest is negligible."""
    values, weight = rewards, discount
    while weight > NEGLIGIBLE:
        values = values + weight * values[successor]
        successor, weight = successor[successor], weight * weight
    return values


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

    @cached_property
    def values(self) -> np.ndarray:
        """`[state, firm]`, when every firm follows its policy."""
        own = zip(self.profits[self.joint].T, self.discounts, strict=True)
        return np.column_stack([discounted(row, self.successor, each) for row, each in own])

    def options(self, firm: int) -> tuple[np.ndarray, np.ndarray]:
        """The profit and next state, `[state, action]`, of all that one firm could do."""
        shift = np.arange(self.market.shape[firm]) - self.policies[firm][:, None]
        joint = self.joint[:, None] + shift * self.strides[firm]
        return self.profits[joint, firm], self.after(self.states[:, None], joint)

    def one_shot_gains(self, firm: int) -> np.ndarray:
        """In each state, the most that a deviation of one period adds to the firm's value."""
        profits, following = self.options(firm)
        values = self.values[:, firm]
        return (profits + self.discounts[firm] * values[following]).max(axis=1) - values

    def best_response(self, firm: int) -> tuple[np.ndarray, np.ndarray]:
        """The firm's optimal policy against its rivals', and its values, by policy iteration."""
        profits, following = self.options(firm)
        policy, states = self.policies[firm].copy(), self.states
        while True:
            values = discounted(
                profits[states, policy], following[states, policy], self.discounts[firm]
            )
            worth = profits + self.discounts[firm] * values[following]
            better = worth.max(axis=1) > worth[states, policy] + self.tolerance
            if not better.any():
                return policy, values
            policy[better] = worth[better].argmax(axis=1)
