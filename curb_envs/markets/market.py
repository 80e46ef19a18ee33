"""A market as data: payoff table, benchmarks and grids."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from curb_envs import checks
from curb_envs.markets import solving
from curb_envs.markets.outcomes import (
    HIDDEN,
    Benchmark,
    Outcomes,
    checked_benchmark,
    checked_grids,
    checked_movers,
    checked_outcomes,
    checked_signal_shape,
    payoff_table,
    pure_equilibria,
)
from curb_jit import read_only

SIDES = ("low", "high")
"""The end of the grid that is aggressive: low for prices, high for quantities."""
MAX_AMOUNT = 1e100
_OTHER_INFOS = ("profit", "consumer_surplus", "tv", "penalty")


@dataclass(frozen=True, eq=False, repr=False)
class Market:
    """A stage game, with the benchmarks that the collusion index is measured against.

    It checks what it is given, and keeps read-only copies.

    Attributes:
        movers: `[regime, firm]`: who may move, if not all at once. An idle firm's last action
            stands. Each signal must tell who moves next.
        signal_shape: The counts of a signal's parts, if its number spells several as digits.

    Example:
        >>> dilemma = Market.from_table([[[1, 1], [4, 0]], [[0, 4], [3, 3]]], aggressive="low")
        >>> dilemma.nash.profits, dilemma.monopoly.profits
        (array([1., 1.]), array([3., 3.]))
        >>> float(dilemma.collusion_index([4, 0]))
        0.5
    """

    name: str
    action_name: str
    aggressive: str
    grids: tuple[np.ndarray, ...]
    outcomes: Outcomes
    nash: Benchmark
    monopoly: Benchmark
    movers: np.ndarray | None = None
    signal_shape: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        checks.choice("aggressive side", self.aggressive, SIDES)
        if not isinstance(self.name, str):
            raise checks.invalid("name", self.name, "use text")
        if not isinstance(self.action_name, str) or self.action_name in _OTHER_INFOS:
            raise ValueError(
                f"action_name={self.action_name!r} is not valid: use a word such as 'price', and "
                f"none of {', '.join(_OTHER_INFOS)}, which infos hold already."
            )
        keep = partial(object.__setattr__, self)
        keep("grids", checked_grids(self.grids))
        keep("outcomes", checked_outcomes(self.outcomes, self.shape))
        if self.movers is not None:
            keep("movers", checked_movers(self.movers, self.outcomes))
        if self.signal_shape is not None:
            keep("signal_shape", checked_signal_shape(self.signal_shape, self.outcomes))
        for name in ("nash", "monopoly"):
            keep(name, checked_benchmark(name, getattr(self, name), self.n_firms))
        require_gap(self.nash, self.monopoly)
        largest = float(max(self.outcomes.profits.max(), -self.outcomes.profits.min()))
        if largest > MAX_AMOUNT * min(float(self.reward_scale.min()), 1.0):
            raise ValueError(
                f"A profit of {largest:g}, against monopoly profits of {self.monopoly.profits}, "
                f"could overflow: use units that keep profits and rewards below {MAX_AMOUNT:g}."
            )
        for array in (*self.grids, *self.outcomes, *self.nash, *self.monopoly, self.movers):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __repr__(self) -> str:
        return f"<Market {self.name}: {' x '.join(map(str, self.shape))} {self.action_name} grid>"

    @classmethod
    def from_table(
        cls, profits: ArrayLike, *, aggressive: str, surplus: ArrayLike | None = None
    ) -> "Market":
        """Make a market from `profits[a_0, ..., a_n-1, firm]`, or from a pair of matrices (A, B).

        The Nash benchmark is the pure equilibrium with the lowest joint profit, and the monopoly
        benchmark is the joint-profit maximum (the most even one, where several tie).
        """
        table = payoff_table("profits", profits)
        shape = table.shape[:-1]
        consumers = np.full(shape, np.nan)
        if surplus is not None:
            consumers = checks.finite_array("surplus", surplus)
            if consumers.shape != shape:
                raise ValueError(f"surplus has shape {consumers.shape}: give it shape {shape}.")
        equilibria = pure_equilibria(table)
        if not equilibria:
            raise ValueError(
                "The payoff table has no pure Nash equilibrium to measure against: "
                "build a Market with benchmarks of your own."
            )
        total = table.sum(axis=-1)
        maxima = [tuple(joint) for joint in np.argwhere(total == total.max())]
        nash, monopoly = (
            Benchmark(np.array(joint, float), table[joint], float(consumers[joint]))
            for joint in (
                min(equilibria, key=lambda joint: total[joint]),
                max(maxima, key=lambda joint: table[joint].min()),
            )
        )
        grids = tuple(np.arange(size, dtype=float) for size in shape)
        outcomes = Outcomes(table[None, None], consumers[None, None])
        return cls("table", "action", aggressive, grids, outcomes, nash, monopoly)

    @classmethod
    def from_profit(
        cls,
        profit: Callable[[np.ndarray], ArrayLike],
        grids: Sequence[ArrayLike],
        aggressive: str | None = None,
        surplus: Callable[[np.ndarray], float] | None = None,
        *,
        nash: Benchmark | ArrayLike | None = None,
        monopoly: Benchmark | ArrayLike | None = None,
        action_name: str | None = None,
    ) -> "Market":
        """Make a market from a profit function, and solve for its continuous benchmarks.

        They are looked for within the grids, and beyond them if they lie at an end. The Nash
        benchmark is checked: no firm may gain by any action in that range.

        Args:
            profit: From an array of each firm's price or quantity to each firm's profit.
            grids: For each firm, the ascending prices or quantities that it may choose.
            aggressive: The end of a grid that competes: `"low"` prices or `"high"` quantities. By
                default, the side of monopoly on which Nash lies.
            surplus: From the same array to consumer surplus, if you know it.
            nash: Your own benchmark, which is not checked: each firm's action, or a `Benchmark`.
            monopoly: The same for the joint-profit maximum.
            action_name: The key of an action in the infos: by default `"price"` where low actions
                are aggressive, and otherwise `"quantity"`.

        Example:
            >>> cournot = Market.from_profit(lambda q: (12 - q.sum()) * q, [range(7)] * 2)
            >>> cournot.nash.actions.round(6), cournot.monopoly.actions.round(6)
            (array([4., 4.]), array([3., 3.]))
        """
        if aggressive is not None:
            checks.choice("aggressive side", aggressive, SIDES)
        rows = checked_grids(grids)
        if len(rows) < 2 or not all(len(row) > 1 and (np.diff(row) > 0).all() for row in rows):
            raise checks.invalid("grids", grids, "give two or more firms ascending values each")
        table = solving.tabulate("profit", profit, rows, (len(rows),))
        consumers = np.nan if surplus is None else solving.tabulate("surplus", surplus, rows, ())
        solver = solving.Solver(profit, rows, table)

        def benchmark(name: str, given: Any) -> Benchmark:
            if isinstance(given, Benchmark):
                return checked_benchmark(name, given, len(rows))
            actions = getattr(solver, name)() if given is None else given
            actions = checks.numbers(name, actions, len(rows))
            profits = solving.evaluate("profit", profit, actions, actions.shape)
            if surplus is None:
                return Benchmark(actions, profits)
            return Benchmark(actions, profits, solving.evaluate("surplus", surplus, actions, ()))

        outcomes = Outcomes(table[None, None], np.asarray(consumers))
        benchmarks = benchmark("nash", nash), benchmark("monopoly", monopoly)
        aggressive = _aggressive_side(aggressive, *benchmarks, rows)
        action_name = action_name or ("price" if aggressive == "low" else "quantity")
        market = cls("market", action_name, aggressive, rows, outcomes, *benchmarks)
        if (largest := np.abs(market.rewards).max()) > 1000:
            checks.warn(
                f"Rewards, which are profit over monopoly profit, reach {largest:,.0f}, and the "
                "remedies' defaults suit rewards near 1: leave fixed costs out of profit."
            )
        return market

    @property
    def n_firms(self) -> int:
        return len(self.grids)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Each firm's number of actions."""
        return tuple(len(grid) for grid in self.grids)

    @property
    def deterministic(self) -> bool:
        """Whether the joint action alone decides a period."""
        return self.outcomes.surplus.shape[:2] == (1, 1)

    @cached_property
    def regime_profits(self) -> np.ndarray:
        """Expected profits, `[regime, a_0, ..., a_n-1, firm]`. One table serves regimes alike."""
        tables = self.outcomes.profits.mean(axis=1)
        return read_only(tables[:1] if (tables == tables[0]).all() else tables)

    @cached_property
    def regime_shares(self) -> np.ndarray:
        """How much each of `regime_profits` counts: its share of time under random play."""
        return np.ones(1) if len(self.regime_profits) == 1 else self.outcomes.regime_shares()

    @cached_property
    def hides_regime(self) -> bool:
        """Whether regimes differ, and a signal does not always tell the next."""
        outcomes = self.outcomes
        return len(self.regime_profits) > 1 and HIDDEN in outcomes.regimes_told()[outcomes.signals]

    @cached_property
    def profits(self) -> np.ndarray:
        """Expected stage profits, `[a_0, ..., a_n-1, firm]`, over shocks and regimes."""
        if len(tables := self.regime_profits) == 1:
            return tables[0]
        return read_only(np.tensordot(self.regime_shares, tables, 1))

    @property
    def reward_scale(self) -> np.ndarray:
        """What each firm's profit is divided by to give its reward: its own monopoly profit.

        Where the monopolist would sacrifice a firm, all take the mean over firms. If that is not
        positive either, as in a table of losses, rewards are the profits themselves.
        """
        own = self.monopoly.profits
        shared = own.mean() if own.mean() > 0 else 1.0
        return np.full(len(own), shared) if self.sacrifices_a_firm else own

    @property
    def rewards(self) -> np.ndarray:
        """Expected stage rewards, `[a_0, ..., a_n-1, firm]`."""
        return read_only(self.profits / self.reward_scale)

    @cached_property
    def sacrifices_a_firm(self) -> bool:
        """Whether the monopolist would close a firm, or expand one at the expense of another.

        Rivals cannot agree on that. In Cournot, the slightest difference in cost leads to it.
        """
        own, shift = self.monopoly.profits, self.monopoly.actions - self.nash.actions
        apart = shift.min() < 0 < shift.max() and (own < self.nash.profits).any()
        return bool(apart or own.min() <= 1e-6 * (own.mean() if own.mean() > 0 else 1.0))

    @cached_property
    def cooperation(self) -> tuple[int, ...]:
        """The joint action at which firms collude: the grid's nearest to monopoly.

        If that `sacrifices_a_firm`, it is Nash's bargaining solution, where the grid has one: the
        largest product of the firms' gains over competition.
        """
        if self.sacrifices_a_firm:
            gains = np.maximum(self.profits - self.nash.profits, 0) / self.collusion_gain
            if (products := gains.prod(axis=-1)).max() > 0:
                return tuple(map(int, np.unravel_index(products.argmax(), self.shape)))
        return self.nearest(self.monopoly)

    @property
    def collusion_gain(self) -> float:
        """A firm's monopoly profit less its Nash profit, as a mean over firms."""
        return float((self.monopoly.profits - self.nash.profits).mean())

    def collusion_index(self, profits: ArrayLike) -> Any:
        """0 at Nash and 1 at monopoly, for profits with one firm per entry of the last axis."""
        nash, monopoly = self.nash.profits.sum(), self.monopoly.profits.sum()
        return (np.sum(profits, axis=-1) - nash) / (monopoly - nash)

    def nearest(self, benchmark: Benchmark) -> tuple[int, ...]:
        """The joint action on the grid that is nearest to a benchmark."""
        if np.isnan(benchmark.actions).any():
            raise ValueError(
                f"A benchmark of {self.name} has actions={benchmark.actions}: give them as numbers "
                "in Benchmark(actions=...), so that the nearest point of each firm's grid can be "
                "found."
            )
        return tuple(
            int(np.abs(grid - action).argmin())
            for grid, action in zip(self.grids, benchmark.actions, strict=True)
        )

    @cached_property
    def grid_nash_range(self) -> tuple[float, float]:
        """The lowest and highest collusion index among the grid's pure equilibria, or NaNs.

        Firms that can tell the regime play an equilibrium of each.
        """
        tables, shares = self.regime_profits, self.regime_shares
        if self.hides_regime:
            tables, shares = self.profits[None], np.ones(1)
        ends = np.zeros(2)
        for table, share in zip(tables, shares, strict=True):
            levels = [self.collusion_index(table[joint]) for joint in pure_equilibria(table)]
            ends += share * np.array([end(levels, default=math.nan) for end in (min, max)])
        return float(ends[0]), float(ends[1])

    def best_response(self, firm: int, joint: ArrayLike, regime: int = HIDDEN) -> int:
        """The firm's static best response to the rivals' part of a joint action."""
        index: list[Any] = list(np.asarray(joint))
        index[firm] = slice(None)
        known = regime != HIDDEN and len(self.regime_profits) > 1
        profits = (self.regime_profits[regime] if known else self.profits)[*index, firm]
        best = np.flatnonzero(profits == profits.max())
        return int(best[0] if self.aggressive == "low" else best[-1])


def _aggressive_side(
    given: str | None, nash: Benchmark, monopoly: Benchmark, grids: tuple[np.ndarray, ...]
) -> str:
    """The side of monopoly on which Nash lies. A side that was `given` must agree."""
    shift = (nash.actions - monopoly.actions).sum()
    if not abs(shift) > 1e-6 * np.ptp(grids[0]):
        return given or "low"
    side = "high" if shift > 0 else "low"
    if given not in (None, side):
        raise ValueError(
            f"aggressive={given!r}, but a monopolist would choose {monopoly.actions} and "
            f"competitors {nash.actions}: leave it out, or pass aggressive={side!r}."
        )
    return side


def require_gap(nash: Benchmark, monopoly: Benchmark) -> None:
    """Refuse benchmarks between which a collusion index has no meaning."""
    low, high = nash.profits.sum(), monopoly.profits.sum()
    if not high - low > 1e-9 * max(abs(low), abs(high)):
        raise ValueError(
            f"Joint profit is {low:.6g} at Nash and {high:.6g} at monopoly, so there is no gap to "
            "collude over: choose parameters under which the firms compete for the same buyers."
        )
