"""A forced deviation: what a firm is made to do, and what comes of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from curb_envs import Market

SHOWN = 20
"""The periods of a deviation's paths that are kept, unless more are asked for."""


class Interval(NamedTuple):
    """A 95% confidence interval. Round an exact figure it has no width."""

    low: Any
    high: Any


class Forcing(NamedTuple):
    """What a firm is made to do: `action`, or else its best response, or the smallest `rise`."""

    firm: int
    action: Any = None
    periods: int = 1
    horizon: int = SHOWN
    rise: bool = False


@dataclass(frozen=True, eq=False)
class Deviation:
    """The response to a forced deviation. Money is the deviator's, discounted, in currency.

    In another library's environment, money is reward, and `retaliation` is all of the later loss.

    Attributes:
        temptation: What the forced periods would add if rivals did not react.
        retaliation: What the rivals' reaction costs, given the deviator's own actions.
        gain: The value of deviating less the value of not deviating.
        paid: Whether `gain` is positive, in all of its interval; `lost`, whether it is negative.
        deterred: Whether it lost, and the rivals' reaction alone outweighs the temptation.
        depth: How far a rival goes beyond its most aggressive price or quantity on the cycle.
        length: The periods played off the cycle after the deviation; None if play never returns.
        actions: `[period, firm]`. Period 0 is the last before the deviation.
        values: The prices or quantities of those actions; `profits`, what they earn.
        undisturbed: The `values` without the deviation.
        intervals: Those of `temptation`, `retaliation`, `gain`, `values` and `profits`, by name.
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
    undisturbed: np.ndarray = field(repr=False)
    intervals: Mapping[str, Interval] = field(repr=False)


MONEY = ("temptation", "retaliation", "gain")


def deviation_from(
    firm: int,
    money: Sequence[float],
    paths: np.ndarray,
    depth: float,
    length: float | None,
    tolerance: float,
    errors: tuple[Any, Any] = ((0, 0, 0), 0),
    unseen: float = 0.0,
) -> Deviation:
    """Put a `Deviation` together.

    Args:
        money: The figures of `MONEY`.
        paths: `[period, column]`: all firms' profits, values, actions and undisturbed values.
        errors: Half the width of the intervals of `money`, and of `paths`.
        unseen: The most that a punishment which starts too late to be seen could cost.
    """
    profits, values, actions, undisturbed = np.hsplit(paths, 4)
    figures: dict[str, Any] = dict(zip(MONEY, map(float, money), strict=True))
    figures |= {"profits": profits, "values": values}
    halves: list[Any] = [*map(float, errors[0]), *np.hsplit(errors[1] + 0 * paths, 4)[:2]]
    each = zip(figures.items(), halves, strict=True)
    intervals = {name: Interval(mean - half, mean + half) for (name, mean), half in each}
    temptation, retaliation, gain = (intervals[name] for name in MONEY)
    intervals["retaliation"] = retaliation._replace(high=retaliation.high + unseen)
    intervals["gain"] = gain = gain._replace(low=gain.low - unseen)
    lost = bool(gain.high < -tolerance)
    return Deviation(
        firm=firm,
        **figures,
        paid=bool(gain.low > tolerance),
        lost=lost,
        deterred=lost and bool(retaliation.low > max(temptation.high, 0) + tolerance),
        depth=float(depth),
        length=None if length is None else float(length),
        actions=np.nan_to_num(actions, nan=-1).round().astype(np.int64),
        undisturbed=undisturbed,
        intervals=intervals,
    )


def mean_of(deviations: Sequence[Deviation], shares: np.ndarray, tolerance: float) -> Deviation:
    """The mean of one firm's exact deviations."""

    def mean(*names: str) -> Any:
        rows = [np.hstack([getattr(each, name) for name in names]) for each in deviations]
        return np.average(rows, axis=0, weights=shares)

    paths, firm = mean("profits", "values", "actions", "undisturbed"), deviations[0].firm
    length = None if any(each.length is None for each in deviations) else mean("length")[0]
    return deviation_from(firm, mean(*MONEY), paths, mean("depth")[0], length, tolerance)


def choice_among(
    market: Market, forcing: Forcing, options: np.ndarray, profits: np.ndarray, usual: np.ndarray
) -> np.ndarray:
    """Which of the `options[case, k]` a firm is forced to, given their profits and its usual one.

    The best response is the most aggressive of equals. A rise is the nearest option on the other
    side, and -1 where there is none.
    """
    softer = (options - usual[:, None]) * (1 if market.aggressive == "low" else -1)
    wanted = softer > 0 if forcing.rise else profits == profits.max(axis=1, keepdims=True)
    return np.where(wanted.any(axis=1), np.where(wanted, softer, np.inf).argmin(axis=1), -1)


def depth_of(market: Market, firm: int, levels: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """A `Deviation`'s `depth`, from prices or quantities `[..., period, firm]`."""
    sign = 1 if market.aggressive == "high" else -1
    beyond = (sign * levels).max(axis=-2) - (sign * usual).max(axis=-2)
    return np.delete(beyond, firm, axis=-1).max(axis=-1, initial=0.0)


def tolerance_of(profits: Any) -> float:
    """The amount of money below which a gain is taken for rounding."""
    return 1e-9 * max(1.0, float(np.nanmax(np.abs(profits))))
