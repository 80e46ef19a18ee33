"""A market as data: payoff table, benchmarks and grids."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from curb_envs import checks
from curb_envs.markets.outcomes import (
    Benchmark,
    Outcomes,
    checked_benchmark,
    checked_grids,
    checked_movers,
    checked_outcomes,
    checked_signal_shape,
)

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

    @property
    def profits(self) -> np.ndarray:
        """Expected stage profits, `[a_0, ..., a_n-1, firm]`, in the first regime."""
        return self.outcomes.profits[0].mean(axis=0)

    @property
    def reward_scale(self) -> np.ndarray:
        """What each firm's profit is divided by to give its reward: its own monopoly profit.

        A firm that the monopolist would close has none, and takes the mean over firms. Where that
        is not positive either, as in a table of losses, rewards are the profits themselves.
        """
        own = self.monopoly.profits
        shared = own.mean() if own.mean() > 0 else 1.0
        return np.where(own > 1e-6 * shared, own, shared)

    @property
    def rewards(self) -> np.ndarray:
        """Expected stage rewards, `[a_0, ..., a_n-1, firm]`."""
        return self.profits / self.reward_scale

    def collusion_index(self, profits: ArrayLike) -> Any:
        """0 at Nash and 1 at monopoly, for profits with one firm per entry of the last axis."""
        nash, monopoly = self.nash.profits.sum(), self.monopoly.profits.sum()
        return (np.sum(profits, axis=-1) - nash) / (monopoly - nash)

    def nearest(self, benchmark: Benchmark) -> tuple[int, ...]:
        """The joint action on the grid that is nearest to a benchmark."""
        if np.isnan(benchmark.actions).any():
            raise ValueError(
                f"A benchmark of {self.name} has actions={benchmark.actions}: give them."
            )
        return tuple(
            int(np.abs(grid - action).argmin())
            for grid, action in zip(self.grids, benchmark.actions, strict=True)
        )

    @cached_property
    def grid_nash_range(self) -> tuple[float, float]:
        """The lowest and highest collusion index among the grid's pure equilibria, or NaNs."""
        profits = self.profits
        levels = [float(self.collusion_index(profits[joint])) for joint in pure_equilibria(profits)]
        return min(levels, default=math.nan), max(levels, default=math.nan)

    def best_response(self, firm: int, joint: ArrayLike) -> int:
        """The firm's static best response to the rivals' part of a joint action."""
        index: list[Any] = list(np.asarray(joint))
        index[firm] = slice(None)
        profits = self.outcomes.profits[0][(slice(None), *index, firm)].mean(axis=0)
        best = np.flatnonzero(profits == profits.max())
        return int(best[0] if self.aggressive == "low" else best[-1])


def payoff_table(name: str, value: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """A user's payoffs as `[a_0, ..., a_n-1, firm]`, given so or as a matrix for each firm.

    Where the sizes allow both readings, and the actions' `shape` does not tell them apart, only a
    tuple of arrays or of lists is read as matrices. There is a warning where that is in doubt:
    if the form could be either, or only the other reading is a symmetric game.
    """
    given = checks.finite_array(name, value)
    readings = [
        table
        for table in ((given, np.moveaxis(given, 0, -1)) if given.ndim >= 3 and given.size else ())
        if table.shape[-1] == table.ndim - 1
    ]
    if not readings:
        raise ValueError(
            f"{name} has shape {given.shape}: give one axis of actions per firm and a last axis "
            "with one payoff per firm, such as (15, 15, 2), or a pair of matrices (A, B)."
        )
    table, *others = [table for table in readings if table.shape[:-1] == shape] or readings
    for matrices in others:
        hints = {_form_of(value)}
        if _is_symmetric(table) != _is_symmetric(matrices):
            hints.add("table" if _is_symmetric(table) else "matrices")
        if _form_of(value) == "matrices" and "table" not in hints:
            table = matrices
        elif hints - {"either"} != {"table"}:
            checks.warn(
                f"{name}={value!r:.80} is read as [a_0][a_1][firm], but may be meant as a matrix "
                "for each firm: pass those as (np.array(A), np.array(B)), or a table as one array."
            )
    return np.ascontiguousarray(table)


def _form_of(value: Any) -> str:
    """Whether payoffs are written as a `"table"` would be, as `"matrices"` would, or `"either"`."""
    arrays = isinstance(value, tuple | list) and hasattr(value[0], "__array__")
    if isinstance(value, tuple):
        return "matrices" if arrays or isinstance(value[0][0], list) else "either"
    return "either" if arrays else "table"


def _is_symmetric(table: np.ndarray) -> bool:
    """Whether the first two firms could change places."""
    return np.array_equal(table[..., 0], table[..., 1].swapaxes(0, 1))


def pure_equilibria(profits: np.ndarray) -> list[tuple[int, ...]]:
    """The joint actions of a payoff table from which no firm gains by deviating."""
    tolerance = 1e-12 * np.abs(profits).max()
    stable = np.ones(profits.shape[:-1], dtype=bool)
    for firm in range(profits.shape[-1]):
        own = profits[..., firm]
        stable &= own >= own.max(axis=firm, keepdims=True) - tolerance
    return [tuple(joint) for joint in np.argwhere(stable).tolist()]


def require_gap(nash: Benchmark, monopoly: Benchmark) -> None:
    """Refuse benchmarks between which a collusion index has no meaning."""
    low, high = nash.profits.sum(), monopoly.profits.sum()
    if not high - low > 1e-9 * max(abs(low), abs(high)):
        raise ValueError(
            f"Joint profit is {low:.6g} at Nash and {high:.6g} at monopoly, so there is no gap to "
            "collude over: choose parameters under which the firms compete for the same buyers."
        )
