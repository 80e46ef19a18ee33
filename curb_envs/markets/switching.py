"""Markets that switch by a Markov chain: checking the chances, and laying the outcomes out."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from curb_envs import checks
from curb_envs.markets.outcomes import Benchmark, Outcomes

MAX_MARKETS = 20
LEAST_CHANCE = 1e-9


class Switching(NamedTuple):
    """`markets`, and `chances[now, next]` of going from one to another."""

    markets: tuple[Any, ...]
    chances: np.ndarray


class Shocks(NamedTuple):
    """One draw a period decides both the next regime and the shock of the present market.

    Attributes:
        chances: Of each shock, in any regime.
        following: `[regime, shock]`: the next regime; `own`, the shock of the market itself.
    """

    chances: np.ndarray
    following: np.ndarray
    own: np.ndarray


def checked_switching(markets: Any, chances: Any, kind: type) -> Switching:
    """Refuse `markets` that are not of this `kind` and alike, or chances without one long run."""
    listed = isinstance(markets, Sequence) and all(isinstance(each, kind) for each in markets)
    if not (listed and 2 <= len(markets) <= MAX_MARKETS):
        remedy = f"list 2 to {MAX_MARKETS} markets, such as curb_envs.markets.bertrand(...)"
        raise checks.invalid("markets", markets, remedy)
    for number, market in enumerate(markets):
        _require_alike(markets[0], market, f"markets[{number}]")
    return Switching(tuple(markets), _checked_chances(chances, len(markets)))


def _require_alike(first: Any, market: Any, name: str) -> None:
    if market.n_regimes > 1:
        raise checks.NotApplicable(
            f"{name} is {market}, which has regimes or turns of its own: list markets without."
        )
    if market.n_firms != first.n_firms:
        raise ValueError(
            f"{name} has {market.n_firms} firms, and markets[0] has {first.n_firms}: give all the "
            "same firms."
        )
    if (market.action_name, market.aggressive) != (first.action_name, first.aggressive):
        raise ValueError(
            f"In {name} firms compete by a {market.aggressive} {market.action_name}, and in "
            f"markets[0] by a {first.aggressive} {first.action_name}: list markets of one kind."
        )
    for firm, grids in enumerate(zip(market.grids, first.grids, strict=True)):
        if len(grids[0]) != len(grids[1]) or not np.allclose(*grids, rtol=1e-12, atol=0):
            own, wanted = (np.array2string(grid, threshold=4, edgeitems=2) for grid in grids)
            raise ValueError(
                f"In {name} firm {firm} has the grid {own}, and in markets[0] {wanted}: give all "
                "markets one grid= list, which spans all their benchmarks."
            )
    if market.signal_parts != first.signal_parts:
        raise ValueError(
            f"What firms see of {name} has the shape {market.signal_parts}, and of markets[0] "
            f"{first.signal_parts}: list markets in which they see the same things."
        )
    if market.has_surplus != first.has_surplus:
        raise ValueError(
            f"Of markets[0] and {name}, only one has a surplus: give both, or neither."
        )


def _checked_chances(given: Any, count: int) -> np.ndarray:
    chances = checks.finite_array("chances", given)
    if chances.shape != (count, count):
        raise checks.invalid("chances", given, f"give each of the {count} markets a row of {count}")
    for market, row in enumerate(chances):
        if row.min() < 0 or abs(row.sum() - 1) > 1e-6:
            fault = "make none negative" if row.min() < 0 else f"their sum is {row.sum():g}, not 1"
            remedy = f"these are the chances of each market after market {market}, and {fault}"
            raise checks.invalid(f"chances[{market}]", row.tolist(), remedy)
    reaches = np.linalg.matrix_power((chances >= LEAST_CHANCE) + np.eye(count), count) > 0
    if not reaches.all():
        start, goal = np.argwhere(~reaches)[0]
        raise ValueError(
            f"With chances={chances.tolist()!r:.80}, market {goal} never follows market {start}, "
            "so the markets have no single long-run share of time each: let each lead to every "
            "other, if only through a third."
        )
    return chances / chances.sum(axis=1, keepdims=True)


def long_run_shares(chances: np.ndarray) -> np.ndarray:
    """The share of time that is spent in each market."""
    count = len(chances)
    return np.linalg.solve((np.eye(count) - chances + 1).T, np.ones(count))


def mean_benchmark(benchmarks: Sequence[Benchmark], shares: Any = None) -> Benchmark:
    parts = zip(*benchmarks, strict=True)
    return Benchmark._make(np.average(part, axis=0, weights=shares) for part in parts)


def shocks_of(switching: Switching) -> Shocks:
    moves, following = _from_one_draw(switching.chances)
    stays, own = _from_one_draw([market.shock_chances for market in switching.markets])
    chances = np.outer(moves, stays).ravel()
    return Shocks(chances, following.repeat(len(stays), axis=1), np.tile(own, len(moves)))


def _from_one_draw(rows: Any) -> tuple[np.ndarray, np.ndarray]:
    """Cut [0, 1] into parts that decide all these lotteries: their sizes, and `[row, part]`."""
    ends = [np.cumsum(row)[:-1] for row in rows]
    cuts = np.unique(np.concatenate([[0, 1], *ends]).round(12).clip(0, 1))
    middles = (cuts[:-1] + cuts[1:]) / 2
    return np.diff(cuts), np.array([np.searchsorted(each, middles) for each in ends])


def switching_table(switching: Switching, shocks: Shocks) -> Outcomes | None:
    """All outcomes, or None if formulas are to stand in for a table that would be too large."""
    markets, first = switching.markets, switching.markets[0]
    cells = shocks.own.size * first.n_firms * math.prod(first.shape)
    too_large = cells > checks.MAX_CELLS or any(market.outcomes is None for market in markets)
    if too_large and all(market.formula for market in markets):
        return None
    checks.table_fits("The markets' payoff table", cells, "Use fewer markets, firms or actions.")
    tables = [market.table("Switching to a market without a formula") for market in markets]

    def by_shock(parts: list[np.ndarray]) -> np.ndarray:
        return np.stack([part[0, own] for part, own in zip(parts, shocks.own, strict=True)])

    following = shocks.following.reshape(*shocks.own.shape, *[1] * first.n_firms)
    return Outcomes(
        by_shock([table.profits for table in tables]),
        by_shock([table.surplus for table in tables]),
        following,
        following * math.prod(first.signal_parts) + by_shock([table.signals for table in tables]),
        shocks.chances,
    )
