"""A market as data: its payoffs, benchmarks and grids."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from curb_envs import checks
from curb_envs.markets import own, searching, switching
from curb_envs.markets.formulas import Formula
from curb_envs.markets.outcomes import (
    HIDDEN,
    Benchmark,
    Outcomes,
    checked_benchmark,
    checked_grids,
    checked_movers,
    checked_outcomes,
    checked_signal_shape,
    pure_equilibria,
)
from curb_envs.markets.switching import Shocks, Switching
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
        outcomes: The table of all `Outcomes`, or None where that would be too large. A `Formula`
            may be given in its place, which is then kept as `formula`.
        markets: Those that it switches between, with their `chances`, if `switching` made it.
        movers: `[regime, firm]`: who may move, if not all at once. An idle firm's last action
            stands. Each signal must tell who moves next.
        signal_shape: The counts of a signal's parts, if its number spells several as digits.
        cost: Each firm's cost of a unit, or in an auction its value of the item, if that is known.
            It is what a language model is told. `outcomes` include it already.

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
    outcomes: Any
    nash: Benchmark
    monopoly: Benchmark
    movers: np.ndarray | None = None
    signal_shape: tuple[int, ...] | None = None
    cost: Any = None
    # These follow from `outcomes`. As they are no fields, `replace` cannot leave them out of date.
    formula: ClassVar[Formula | None] = None
    markets: ClassVar[tuple["Market", ...]] = ()
    chances: ClassVar[np.ndarray | None] = None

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
        for name in ("nash", "monopoly"):
            keep(name, checked_benchmark(name, getattr(self, name), self.n_firms))
        if self.cost is not None:
            keep("cost", tuple(checks.numbers("cost", self.cost, self.n_firms).tolist()))
        given = table = self.outcomes
        if given is None:
            raise ValueError(
                "outcomes=None is not valid: a market without a table cannot be copied by "
                "dataclasses.replace, so make it anew."
            )
        if isinstance(given, Formula):
            keep("formula", given)
            table = given.table(self.grids) if given.is_worth_a_table(self.shape) else None
        elif isinstance(given, Switching):
            keep("markets", given.markets)
            keep("chances", read_only(given.chances))
            table = switching.switching_table(given, self.shocks)
        by_formula = table is None
        keep("outcomes", None if by_formula else checked_outcomes(table, self.shape))
        if self.movers is not None:
            keep("movers", checked_movers(self.movers, self.table("Taking turns")))
        if self.signal_shape is not None and not by_formula:
            keep("signal_shape", checked_signal_shape(self.signal_shape, self.outcomes))
        require_gap(self.nash, self.monopoly)
        largest = max(map(abs, self.profit_range))
        if not largest <= MAX_AMOUNT * min(float(self.reward_scale.min()), 1.0):
            raise ValueError(
                f"A profit of {largest:g}, against monopoly profits of {self.monopoly.profits}, "
                f"could overflow: use units that keep profits and rewards below {MAX_AMOUNT:g}."
            )
        for array in (*self.grids, *(self.outcomes or ()), *self.nash, *self.monopoly, self.movers):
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
        return cls("table", "action", aggressive, *own.parts_of_table(profits, surplus))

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
        cost: ArrayLike | None = None,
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
            cost: Each firm's cost of a unit, for a language model's prompt. Give it only if profit
                is price less this cost, times sales.

        Example:
            >>> cournot = Market.from_profit(lambda q: (12 - q.sum()) * q, [range(7)] * 2)
            >>> cournot.nash.actions.round(6), cournot.monopoly.actions.round(6)
            (array([4., 4.]), array([3., 3.]))
        """
        if aggressive is not None:
            checks.choice("aggressive side", aggressive, SIDES)
        rows, formula, low, high = own.parts_of_profit(profit, grids, surplus, nash, monopoly)
        aggressive = own.aggressive_side(aggressive, rows, low, high)
        action_name = action_name or ("price" if aggressive == "low" else "quantity")
        market = cls("market", action_name, aggressive, rows, formula, low, high, cost=cost)
        if (largest := max(map(abs, market.profit_range)) / market.reward_scale.min()) > 1000:
            checks.warn(
                f"Rewards, which are profit over monopoly profit, reach {largest:,.0f}, and the "
                "remedies' defaults suit rewards near 1: leave fixed costs out of profit."
            )
        return market

    @classmethod
    def switching(cls, markets: Sequence["Market"], chances: ArrayLike) -> "Market":
        """Make a market that is one of `markets` in each period, as demand or costs come and go.

        Firms see which comes next. The benchmarks are those of the markets, weighted by their
        shares of time in the long run, and an episode starts in one that is drawn by those shares.

        Args:
            markets: The *regimes*, which have the same firms and grids.
            chances: A row for each market, with the chance of each market in the next period.

        Example:
            >>> from curb_envs.markets import cournot
            >>> both = [cournot(intercept=d, grid=range(20, 61, 5)) for d in (120, 180)]
            >>> market = Market.switching(both, [[0.9, 0.1], [0.3, 0.7]])
            >>> market.regime_shares, market.nash.actions
            (array([0.75, 0.25]), array([45., 45.]))
        """
        given = switching.checked_switching(markets, chances, Market)
        shares, first = switching.long_run_shares(given.chances), given.markets[0]
        nash = switching.mean_benchmark([each.nash for each in given.markets], shares)
        monopoly = switching.mean_benchmark([each.monopoly for each in given.markets], shares)
        kind, seen = (first.action_name, first.aggressive), (len(shares), *first.signal_parts)
        return cls("switching", *kind, first.grids, given, nash, monopoly, signal_shape=seen)

    @property
    def n_firms(self) -> int:
        return len(self.grids)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Each firm's number of actions."""
        return tuple(len(grid) for grid in self.grids)

    def table(self, needed_by: str, other_way: str = "") -> Outcomes:
        """`outcomes`, or a refusal if there are too many for a table."""
        if self.outcomes is None:
            raise checks.NotApplicable(
                f"{needed_by} needs a table of all joint actions, and {self.n_firms} firms have "
                f"{math.prod(self.shape):,} here, so this market is played by formula: use fewer "
                f"firms or actions{other_way and ', or '}{other_way}."
            )
        return self.outcomes

    def stage(self, regime: int) -> "Market":
        """The one of `markets` that is played in a regime, or else this market."""
        return self.markets[regime] if self.markets else self

    @property
    def formulas(self) -> list[Formula]:
        """Each regime's formula, or none unless all have one."""
        found = [each.formula for each in self.markets or [self] if each.formula]
        return found if len(found) == (len(self.markets) or 1) else []

    @property
    def n_regimes(self) -> int:
        return len(self.markets) or (len(self.outcomes.profits) if self.outcomes else 1)

    @cached_property
    def shocks(self) -> Shocks:
        """What each period's draw decides, in a market that has `formulas` or `markets`."""
        if self.chances is not None:
            return switching.shocks_of(Switching(self.markets, self.chances))
        shocks = np.arange(len(self.shock_chances))[None]
        return Shocks(self.shock_chances, 0 * shocks, shocks)

    @cached_property
    def shock_chances(self) -> np.ndarray:
        if self.markets:
            return self.shocks.chances
        if self.outcomes and self.outcomes.shock_chances is not None:
            return self.outcomes.shock_chances
        count = len(self.formula.demands) if self.formula else self.outcomes.profits.shape[1]
        return np.full(count, 1 / count)

    @property
    def deterministic(self) -> bool:
        """Whether the joint action alone decides a period."""
        return self.n_regimes == len(self.shock_chances) == 1

    @property
    def signal_parts(self) -> tuple[int, ...]:
        """The counts of the digits that a signal's number spells."""
        if self.signal_shape or not self.outcomes or self.outcomes.signal is None:
            return self.signal_shape or self.shape
        return (int(self.outcomes.signal.max()) + 1,)

    @cached_property
    def shows_actions(self) -> bool:
        """Whether a signal ends in the joint action."""
        if not self.outcomes or self.outcomes.signal is None:
            return True
        joints = np.arange(math.prod(self.shape)).reshape(self.shape)
        return bool((self.outcomes.signal % joints.size == joints).all())

    @cached_property
    def has_surplus(self) -> bool:
        if self.outcomes is None:
            return self.formulas[0].has_surplus
        return not np.isnan(self.outcomes.surplus).any()

    @cached_property
    def regime_profits(self) -> np.ndarray:
        """Expected profits, `[regime, a_0, ..., a_n-1, firm]`. One table serves regimes alike."""
        outcomes = self.table("Listing every payoff")
        tables = outcomes.mean_over_shocks(outcomes.profits)
        return read_only(tables[:1] if not self.markets and (tables == tables[0]).all() else tables)

    @cached_property
    def n_stage_games(self) -> int:
        """The number of regimes, or 1 if they are all alike."""
        return len(self.regime_profits) if self.outcomes else self.n_regimes

    @cached_property
    def regime_shares(self) -> np.ndarray:
        """How much each stage game counts: its share of time under random play."""
        if self.chances is not None:
            return switching.long_run_shares(self.chances)
        return np.ones(1) if self.n_stage_games == 1 else self.outcomes.regime_shares()

    @cached_property
    def hides_regime(self) -> bool:
        """Whether regimes differ, and a signal does not always tell the next."""
        if self.markets or self.n_stage_games == 1:
            return False
        return HIDDEN in self.outcomes.regimes_told()[self.outcomes.signals]

    @cached_property
    def switches(self) -> bool:
        """Whether it goes from one stage game to another in sight of firms, whatever they do."""
        if self.markets or self.n_stage_games == 1 or self.hides_regime or self.movers is not None:
            return bool(self.markets)
        following = self.outcomes.next_regimes.reshape(-1, math.prod(self.shape))
        return bool((following == following[:, :1]).all())

    @cached_property
    def profits(self) -> np.ndarray:
        """Expected stage profits, `[a_0, ..., a_n-1, firm]`, over shocks and regimes."""
        if len(tables := self.regime_profits) == 1:
            return tables[0]
        return read_only(np.tensordot(self.regime_shares, tables, 1))

    @cached_property
    def profit_range(self) -> tuple[float, float]:
        """The lowest and highest profit. Without a table, against rivals at their grids' ends."""
        if self.outcomes:
            return float(self.outcomes.profits.min()), float(self.outcomes.profits.max())
        ends = np.zeros(self.n_firms), np.array(self.shape) - 1
        tried = [searching.alternatives(e, *firm) for e in ends for firm in enumerate(self.shape)]
        rows = self.expected(np.concatenate(tried), np.arange(self.n_regimes)[:, None])
        return float(rows[..., : self.n_firms].min()), float(rows[..., : self.n_firms].max())

    def values_at(self, actions: np.ndarray) -> np.ndarray:
        """The prices or quantities of `actions[..., firm]`. Action 3.5 is halfway from 3 to 4."""
        values = np.empty(np.shape(actions))
        for firm, grid in enumerate(self.grids):
            values[..., firm] = np.interp(actions[..., firm], np.arange(len(grid)), grid)
        return values

    def expected(self, actions: ArrayLike, regimes: ArrayLike = 0) -> np.ndarray:
        """Each firm's profit, each one's price or quantity, and consumer surplus, in a last axis.

        They are means over the shocks, for `actions[..., firm]` in `regimes[...]`. Where the
        market has `formulas`, actions may lie between whole numbers.

        Example:
            >>> from curb_envs.markets import cournot
            >>> cournot(grid=[40, 60]).expected([0.5, 1]).tolist()
            [4500.0, 5400.0, 50.0, 60.0, 6050.0]
        """
        actions, regimes = np.broadcast_arrays(actions, np.asarray(regimes)[..., None])
        regimes, values = regimes[..., 0], self.values_at(actions)
        rows = np.empty((*regimes.shape, 2 * self.n_firms + 1))
        if (table := self.outcomes) and not (self.formulas and (actions % 1).any()):
            cells = regimes, slice(None), *np.moveaxis(actions.astype(np.int64), -1, 0)
            rows[..., : self.n_firms] = self.shock_chances @ table.profits[cells]
            rows[..., self.n_firms : -1] = values
            rows[..., -1] = table.surplus[cells] @ self.shock_chances
            return rows
        for regime, formula in enumerate(self.formulas):
            rows[regimes == regime] = formula.expected(values[regimes == regime])
        return rows

    @property
    def reward_scale(self) -> np.ndarray:
        """What each firm's profit is divided by to give its reward: its own monopoly profit.

        Where the monopolist would sacrifice a firm, all take the mean over firms. If that is not
        positive either, as in a table of losses, rewards are the profits themselves.
        """
        profits = self.monopoly.profits
        shared = profits.mean() if profits.mean() > 0 else 1.0
        return np.full(len(profits), shared) if self.sacrifices_a_firm else profits

    @property
    def rewards(self) -> np.ndarray:
        """Expected stage rewards, `[a_0, ..., a_n-1, firm]`."""
        return read_only(self.profits / self.reward_scale)

    @cached_property
    def sacrifices_a_firm(self) -> bool:
        """Whether the monopolist would close a firm, or expand one at the expense of another.

        Rivals cannot agree on that. In Cournot, the slightest difference in cost leads to it.
        """
        each, shift = self.monopoly.profits, self.monopoly.actions - self.nash.actions
        apart = shift.min() < 0 < shift.max() and (each < self.nash.profits).any()
        return bool(apart or each.min() <= 1e-6 * (each.mean() if each.mean() > 0 else 1.0))

    @cached_property
    def cooperation(self) -> tuple[int, ...]:
        """The joint action at which firms collude: the grid's nearest to monopoly.

        If that `sacrifices_a_firm`, it is Nash's bargaining solution, where the grid has one: the
        largest product of the firms' gains over competition.
        """
        if not self.sacrifices_a_firm:
            return self.nearest(self.monopoly)

        def product(profits: np.ndarray) -> np.ndarray:
            """Of the gains. Where a firm has none, it is the worst, which a search can raise."""
            gains = (profits - self.nash.profits) / self.collusion_gain
            return np.where(gains.min(axis=-1) > 0, gains.prod(axis=-1), gains.min(axis=-1))

        if self.outcomes:
            best: Any = np.unravel_index(product(self.profits).argmax(), self.shape)
        else:
            best = searching.climb(self.shape, lambda joints: product(self.profits_at(joints)))
        agreed = product(self.profits_at(np.array(best))) > 0
        return tuple(map(int, best)) if agreed else self.nearest(self.monopoly)

    @property
    def collusion_gain(self) -> float:
        """A firm's monopoly profit less its Nash profit, as a mean over firms."""
        return float((self.monopoly.profits - self.nash.profits).mean())

    @property
    def mean_actions(self) -> tuple[float, float]:
        """The price or quantity at Nash and at monopoly, as means over firms."""
        return float(self.nash.actions.mean()), float(self.monopoly.actions.mean())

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

        Firms that can tell the regime play an equilibrium of each. Without a table, these are the
        two that best responses lead to from the grids' aggressive end and from cooperation.
        """
        games = [(HIDDEN, 1.0)] if self.hides_regime else enumerate(self.regime_shares)
        ends = np.zeros(2)
        for regime, share in games:
            found = np.array(self._equilibria(regime)).reshape(-1, self.n_firms)
            levels = self.collusion_index(self.profits_at(found, regime))
            ends += share * np.array([end(levels, default=math.nan) for end in (min, max)])
        return float(ends[0]), float(ends[1])

    def best_response(self, firm: int, joint: ArrayLike, regime: int = HIDDEN) -> int:
        """The firm's static best response to the rivals' part of a joint action."""
        tried = searching.alternatives(np.asarray(joint), firm, self.shape[firm])
        profits = self.profits_at(tried, regime)[:, firm]
        best = np.flatnonzero(profits == profits.max())
        return int(best[0] if self.aggressive == "low" else best[-1])

    def profits_at(self, joints: np.ndarray, regime: int = HIDDEN) -> np.ndarray:
        """Expected profits at whole `joints[..., firm]`, in a regime or over all."""
        if self.outcomes:
            known = regime != HIDDEN and self.n_stage_games > 1
            return (self.regime_profits[regime] if known else self.profits)[*joints.T]
        games = enumerate(self.regime_shares) if regime == HIDDEN else [(regime, 1.0)]
        rows = np.sum([share * self.expected(joints, each) for each, share in games], axis=0)
        return rows[..., : self.n_firms]

    def _equilibria(self, regime: int) -> list[Any]:
        if self.outcomes:
            return pure_equilibria(
                self.profits if regime == HIDDEN else self.regime_profits[regime]
            )
        war = (np.array(self.shape) - 1) * (self.aggressive == "high")
        profits = partial(self.profits_at, regime=regime)
        starts = war, np.array(self.stage(regime).cooperation)
        found = [searching.equilibrium_from(start, self.shape, profits) for start in starts]
        return [joint for joint in found if joint is not None]


def require_gap(nash: Benchmark, monopoly: Benchmark) -> None:
    """Refuse benchmarks between which a collusion index has no meaning."""
    low, high = nash.profits.sum(), monopoly.profits.sum()
    if not high - low > 1e-9 * max(abs(low), abs(high)):
        raise ValueError(
            f"Joint profit is {low:.6g} at Nash and {high:.6g} at monopoly, so there is no gap to "
            "collude over: choose parameters under which the firms compete for the same buyers."
        )
