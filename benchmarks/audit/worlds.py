"""Simulated price logs. Sellers follow a cost, and never each other unless an answer is planted.

Every market has the sellers A, B and C. With `answers`, B meets that share of A's cuts with a cut
of its own, in the next period or within hours.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.signal
from numpy.random import Generator

START = pd.Timestamp("2021-01-04")
WARM_UP = 28
NEVER = 10**6


@dataclass
class State:
    """What a pricing rule can see. Arrays are `[market, seller]`, and `cost` has periods first."""

    rng: Generator
    cost: np.ndarray
    markup: np.ndarray
    speed: np.ndarray
    """From 1 for the quickest seller of a market, who is drawn at random, to 0."""
    per_day: int

    def target(self, period: int, noise: float = 1.0) -> np.ndarray:
        return self.cost[period] + self.markup + noise * self.rng.normal(size=self.markup.shape)

    def chance(self, probability: float | np.ndarray) -> np.ndarray:
        return self.rng.random(self.markup.shape) < probability


Rule = Callable[[State, int, np.ndarray], np.ndarray]
"""The prices of a period, from those of the last."""


def sticky(state: State, period: int, prices: np.ndarray) -> np.ndarray:
    moves = state.chance((0.15 + 0.45 * state.speed) / state.per_day)
    return np.where(moves, state.target(period), prices)


def thresholds(state: State, period: int, prices: np.ndarray) -> np.ndarray:
    target = state.target(period, noise=0.5)
    moves = (np.abs(prices - target) > 2 - state.speed) & state.chance(0.4 + 0.5 * state.speed)
    return np.where(moves, target, prices)


def weekdays(state: State, period: int, prices: np.ndarray) -> np.ndarray:
    habit = period % 7 == np.arange(prices.shape[1]) % 7
    return np.where(state.chance(np.where(habit, 0.9, 0.05)), state.target(period), prices)


def delays(state: State, period: int, prices: np.ndarray) -> np.ndarray:
    lags = np.rint(2 * (1 - state.speed)).astype(int)
    seen = np.take_along_axis(state.cost, period - lags[None], axis=0)[0]
    target = state.target(period, noise=0.5) - state.cost[period] + seen
    return np.where(state.chance(0.7), target, prices)


def rockets_and_feathers(state: State, period: int, prices: np.ndarray) -> np.ndarray:
    gap = state.target(period) - prices
    share = np.where(gap > 0, 0.9, 0.2 + 0.4 * state.speed)
    return prices + state.chance(np.where(gap > 0, 0.6, 0.3)) * share * gap


def hours(state: State, period: int, prices: np.ndarray) -> np.ndarray:
    habit = period % 24 == 8 + 2 * (np.arange(prices.shape[1]) % 7)
    return np.where(state.chance(np.where(habit, 0.4, 0.003)), state.target(period), prices)


def cycles(state: State, period: int, prices: np.ndarray) -> np.ndarray:
    """Each market restores its prices on a calendar of its own, and sellers then drift down."""
    markets = np.arange(len(prices))[:, None]
    restores = (period + 5 * markets) % (17 + markets % 9) == 0
    lower = prices - state.chance(0.3 + 0.4 * state.speed) * state.rng.uniform(1, 3, prices.shape)
    floor = np.minimum(state.cost[period] + state.markup - 8, prices)
    return np.where(restores, state.target(period) + 8, np.maximum(lower, floor))


class World(NamedTuple):
    """A kind of log.

    Attributes:
        per_day: 1 for a daily panel, or 24 for a log of changes with times to the second.
        national: Whether each seller belongs to a chain that has one price everywhere.
        local: The size of each market's own cost shocks, against the common ones.
        cost_every: The days for which the cost column repeats an old value.
        fading: The share of a local shock that is left after a day.
        shows_local: Whether the cost column includes the local shocks.
    """

    rule: Rule
    tuned_on: bool = False
    per_day: int = 1
    markets: int = 24
    national: bool = False
    local: float = 0.0
    cost_every: int = 1
    fading: float = 0.99
    shows_local: bool = True

    @property
    def true_cost(self) -> bool:
        return self.cost_every == 1 and self.shows_local


WORLDS = {
    "sticky prices": World(sticky, tuned_on=True),
    "thresholds": World(thresholds, tuned_on=True),
    "weekday habits": World(weekdays, tuned_on=True),
    "event time": World(sticky, tuned_on=True, per_day=24),
    "five markets": World(sticky, tuned_on=True, markets=5),
    "fixed delays": World(delays, tuned_on=True),
    "rockets and feathers": World(rockets_and_feathers),
    "event time, clock habits": World(hours, per_day=24),
    "cycles": World(cycles),
    "national chains": World(sticky, national=True),
    "local costs": World(sticky, local=1.0),
    "weekly cost column": World(thresholds, tuned_on=True, cost_every=7),
    "monthly cost column": World(sticky, tuned_on=True, markets=1, cost_every=30),
    "constant cost column": World(sticky, tuned_on=True, markets=1, cost_every=NEVER),
    "local costs, national column": World(sticky, tuned_on=True, local=1.0, shows_local=False),
    "brief local shocks": World(
        thresholds, tuned_on=True, local=1.0, fading=0.5, shows_local=False
    ),
    "fixed delays, monthly column": World(delays, cost_every=30),
    "fixed delays, constant column": World(delays, markets=1, cost_every=NEVER),
    "weekday habits, local costs, national column": World(weekdays, local=0.5, shows_local=False),
    "event time, local costs, national column": World(
        hours, per_day=24, local=1.0, shows_local=False
    ),
}


def simulate(
    world: World, seed: int, answers: float = 0.0, days: int = 900, sellers: int = 3
) -> pd.DataFrame:
    """A log with the columns `time`, `market`, `seller`, `price` and `cost`."""
    rng = np.random.default_rng(seed)
    periods, shape = (WARM_UP + days) * world.per_day, (world.markets, sellers)
    distinct = (1 if world.national else world.markets, sellers)
    shocks = rng.normal(size=(WARM_UP + days, 1, 1))
    common = 150 + scipy.signal.lfilter([1], [1, -0.99], shocks, axis=0)
    shocks = world.local * rng.normal(size=(len(shocks), distinct[0], 1))
    local = scipy.signal.lfilter([1], [1, -world.fading], shocks, axis=0)
    cost, shown = (
        np.broadcast_to(daily.round(1).repeat(world.per_day, axis=0), (periods, *distinct))
        for daily in (common + local, common + world.shows_local * local)
    )
    speed = rng.permuted(np.broadcast_to(np.linspace(0, 1, sellers), distinct), axis=1)
    state = State(rng, cost, rng.uniform(10, 14, distinct), speed, world.per_day)

    prices = np.empty((periods, *distinct))
    prices[0] = np.round(state.target(0), 1)
    wait = 1 if world.per_day == 1 else 6
    owed = np.zeros((periods + wait, distinct[0]))
    for period in range(1, periods):
        last = prices[period - 1]
        now = world.rule(state, period, last)
        now[:, 1] = np.where(owed[period] > 0, last[:, 1] - owed[period], now[:, 1])
        prices[period] = np.round(now, 1)
        if answers:
            met = np.flatnonzero((prices[period, :, 0] < last[:, 0]) & state.chance(answers)[:, 0])
            due = period + rng.integers(1, wait + 1, len(met))
            owed[due, met] = last[met, 0] - prices[period, met, 0]

    seconds = np.arange(periods)[:, None, None] * (86_400 // world.per_day)
    reported = np.ones(prices.shape, bool)
    if world.per_day > 1:
        seconds = seconds + rng.integers(3600, size=prices.shape)
        reported[1:] = np.diff(prices, axis=0) != 0
    reported[: WARM_UP * world.per_day] = False
    stale = np.arange(periods) - np.arange(periods) % (world.cost_every * world.per_day)
    chosen = np.broadcast_to(reported, (periods, *shape))
    _, market, seller = np.nonzero(chosen)

    def column(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, chosen.shape)[chosen]

    names = np.array([*"ABC", *(f"S{number}" for number in range(4, sellers + 1))], object)
    return pd.DataFrame(
        {
            "time": START + pd.to_timedelta(column(seconds), unit="s"),
            "market": np.array([f"town {n + 1}" for n in range(world.markets)], object)[market],
            "seller": names[seller],
            "price": column(prices),
            "cost": column(shown[stale]),
        }
    )
