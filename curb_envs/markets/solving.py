"""The continuous Nash and monopoly benchmarks of a user's profit function, found with SciPy."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

MAX_JOINT_ACTIONS = 1_000_000
"""The most calls of a profit function that go on a table. A larger market has none."""
MOST_REPEATED = 10_000
"""About how many joint actions a function is asked for twice, to see that it is not random."""
MAX_STARTS, MAX_ROUNDS, SCANNED = 4, 60, 41
REACHES = (0, 1, 4, 16, 64, 256, 1024)
"""How far beyond the grids a benchmark is looked for, in widths of a grid, nearest first."""
Box = tuple[np.ndarray, np.ndarray]
"""Each firm's lowest and highest action."""
_BETWEEN = (
    "It is asked between the grids' points too, under Continuous and unless you pass nash= and "
    "monopoly=."
)


def evaluate(name: str, function: Callable[..., Any], actions: np.ndarray, shape: Any) -> Any:
    """A user's function of a joint action, with its answer checked."""
    try:
        answer = function(actions.copy())
    except Exception as error:
        raise ValueError(
            f"{name}({actions.tolist()}) raised {error!r}: it must take an array with each firm's "
            f"action. {_BETWEEN}"
        ) from error
    with suppress(TypeError, ValueError):
        values = np.asarray(answer)
        if values.shape == shape and values.dtype.kind in "biuf" and np.isfinite(values).all():
            return values.astype(float)
    wanted = f"one finite number for each of the {shape[0]} firms" if shape else "one finite number"
    raise ValueError(f"{name}({actions.tolist()}) gave {answer!r:.80}: return {wanted}. {_BETWEEN}")


def diagonal(grids: Sequence[np.ndarray]) -> np.ndarray:
    """`[k, firm]`: the joint actions at which all firms stand equally far along their grids."""
    shares = np.linspace(0, 1, max(map(len, grids)))
    return np.column_stack([grid[(shares * (len(grid) - 1)).round().astype(int)] for grid in grids])


def require_repeatable(name: str, function: Any, joints: Any, table: np.ndarray) -> None:
    """Refuse a function whose `table`, with a row for each of `joints`, is one draw of many."""
    for row in range(0, len(table), 1 + len(table) // MOST_REPEATED):
        if not np.allclose(again := function(joints[row]), table[row], 1e-9, 0, equal_nan=True):
            raise ValueError(
                f"{name} gave {table[row]} and then {again} for the actions {joints[row]}, so it "
                "is random or has a memory: return the expected value. To keep the randomness, "
                "build a Market from Outcomes, which have an axis of shocks."
            )


class Solver:
    """The game between and around the `grids`, on which the profits are any `table`."""

    def __init__(self, profit: Any, grids: Sequence[np.ndarray], table: np.ndarray | None) -> None:
        self._profit, self._grids, self._table = profit, grids, table
        self._low, self._high = (np.array([grid[end] for grid in grids]) for end in (0, -1))
        self._width, self._unit = self._high - self._low, 1.0
        known = np.array(list(map(self._profits, diagonal(grids)))) if table is None else table
        self._unit = np.abs(known).max() or 1.0
        place = known.sum(axis=-1).argmax()
        self._best = diagonal(grids)[place] if table is None else self._at(place)

    def nash(self) -> np.ndarray:
        """The pure equilibrium with the lowest joint profit, of those near the grid's own."""
        return self._within_reach("nash", self._nash_in)

    def monopoly(self) -> np.ndarray:
        """The joint-profit maximum, with equal actions where several tie."""
        return self._within_reach("monopoly", self._monopoly_in)

    def _profits(self, actions: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # Beyond the grids, the function may not be defined.
            return evaluate("profit", self._profit, actions, actions.shape) / self._unit

    def _within_reach(self, name: str, solve: Callable[[Box], np.ndarray]) -> np.ndarray:
        """A solution that no edge of the search holds back. Prices stay at 0 or above."""
        floor, first = np.where(self._low >= 0, 0.0, -np.inf), None
        for reach in REACHES:
            low = np.maximum(self._low - reach * self._width, floor)
            high, near = self._high + reach * self._width, 1e-7 * self._width
            try:
                found = solve((low, high))
            except ValueError:
                if first is None:
                    raise
                break
            if ((found > low + near) | (low == floor)).all() and (found < high - near).all():
                return found
            first = found if first is None else first
        assert first is not None
        raise ValueError(
            f"Within the grids, the {name} benchmark is {first.tolist()}, at an end of them, and "
            f"none was found beyond. If firms can go no further, pass {name}={first.tolist()}. "
            "Otherwise pass the true one, or widen the grids."
        )

    def _nash_in(self, box: Box) -> np.ndarray:
        found = []
        for start in self._starts():
            for actions in self._toward_equilibrium(start, box):
                if self._regret(actions, box) < 1e-10:
                    found.append(actions)
                    break
        if not found:
            raise ValueError(
                "No pure Nash equilibrium was found to measure collusion against, as some firm "
                "always gains by deviating: pass your own benchmark as nash=."
            )
        return min(found, key=lambda actions: self._profits(actions).sum().round(7))

    def _starts(self) -> list[np.ndarray]:
        """The grid's points at which firms regret least, and among those earn least.

        Those at which no firm's action matters come last, such as a glut that sells for nothing.
        Without a table, only the diagonal is looked at.
        """
        if self._table is None:
            points, box = diagonal(self._grids), (self._low, self._high)
            points = points[:: 1 + len(points) // SCANNED]
            return sorted(points, key=lambda actions: self._regret(actions, box))[:MAX_STARTS]
        firms = np.moveaxis(self._table, -1, 0)
        regrets = sum(own.max(axis=firm, keepdims=True) - own for firm, own in enumerate(firms))
        stakes = sum(np.ptp(own, axis=firm, keepdims=True) for firm, own in enumerate(firms))
        order = np.lexsort([firms.sum(axis=0).ravel(), np.ravel(regrets), np.ravel(stakes) == 0])
        return [self._at(place) for place in order[:MAX_STARTS]]

    def _at(self, place: Any) -> np.ndarray:
        joint = np.unravel_index(place, [len(grid) for grid in self._grids])
        return np.array([grid[k] for grid, k in zip(self._grids, joint, strict=True)])

    def _toward_equilibrium(self, start: np.ndarray, box: Box) -> Iterator[np.ndarray]:
        """Candidates: where every firm's profit is flat, and where responses or a war lead."""
        yield self._flat_point(lambda actions, firm: self._profits(actions)[firm], start, box)
        yield start
        actions = start.copy()
        for _ in range(MAX_ROUNDS):
            before = actions.copy()
            for firm in range(len(actions)):
                actions[firm] = self._best_response(actions, firm, box)[0]
            if (np.abs(actions - before) <= 1e-8 * self._width).all():
                break
        yield actions
        yield self._end_of_undercutting(start, box)

    def _end_of_undercutting(self, start: np.ndarray, box: Box) -> np.ndarray:
        """The equal actions, below these, at which the slightest cut stops paying."""
        low, high, ones = box[0].max(), start.max() + self._width[0] / 4, np.ones(len(start))
        high, cut = min(high, box[1].min()), 1e-12 * self._width[0] * np.eye(len(start))[0]
        for _ in range(MAX_ROUNDS):
            middle = (low + high) / 2
            pays = self._profits(middle * ones - cut)[0] > self._profits(middle * ones)[0]
            low, high = (low, middle) if pays else (middle, high)
        return np.clip(high * ones, *box)

    def _regret(self, actions: np.ndarray, box: Box) -> float:
        """The most that any firm could gain by any action in the box."""
        best = [self._best_response(actions, firm, box)[1] for firm in range(len(actions))]
        return float((best - self._profits(actions)).max())

    def _best_response(self, actions: np.ndarray, firm: int, box: Box) -> tuple[float, float]:
        """An action and its profit. A scan comes first, as profit may have several peaks."""
        from scipy.optimize import minimize_scalar  # It is slow to import.

        def loss(action: float) -> float:
            return -self._profits(np.where(np.arange(len(actions)) == firm, action, actions))[firm]

        # Where profit jumps, as when the cheapest firm sells all, the slightest move may pay.
        close = actions[firm] + self._width[firm] * np.array([-1e-7, 0, 1e-7])
        low, high = box[0][firm], box[1][firm]
        points = np.union1d(np.linspace(low, high, SCANNED), close.clip(low, high))
        best = int(np.argmin([loss(point) for point in points]))
        gap = (high - low) / (SCANNED - 1)
        around = max(points[best] - gap, low), min(points[best] + gap, high)
        refined = minimize_scalar(loss, bounds=around, options={"xatol": 1e-10 * self._width[firm]})
        action = min(points[best], refined.x, key=loss)
        return action, -loss(action)

    def _monopoly_in(self, box: Box) -> np.ndarray:
        from scipy.optimize import minimize

        def total(actions: np.ndarray, _: int = 0) -> float:
            return self._profits(actions).sum()

        best = self._best
        found: list[np.ndarray] = []
        bounds = np.column_stack(box) / self._width[:, None]
        # At the usual tolerance it stops part way along the ridge of two almost equal firms.
        options = {"jac": "3-point", "bounds": bounds, "tol": 1e-14}
        for start in (np.clip(best.mean(), *box), best):  # Equal actions come first, to win a tie.
            solved = minimize(lambda x: -total(x * self._width), start / self._width, **options)
            peak = np.clip(solved.x * self._width, *box)
            found += [self._flat_point(total, peak, box), peak, start]
        totals = np.array([total(actions) for actions in found])
        return found[np.argmax(totals >= totals.max() - 1e-12)]

    def _flat_point(self, goal: Callable[..., float], start: np.ndarray, box: Box) -> np.ndarray:
        """Where no firm's `goal` rises with its own action, unless an edge of the box stops it.

        Solving for that gives more digits than comparing profits near a peak can.
        """
        from scipy.optimize import approx_fprime

        def remaining(scaled: np.ndarray) -> np.ndarray:
            actions, slopes = np.clip(scaled * self._width, *box), np.empty(len(scaled))
            for firm, step in enumerate(np.diag(1e-5 * self._width)):
                above, below = np.clip(actions + step, *box), np.clip(actions - step, *box)
                rise = goal(above, firm) - goal(below, firm)
                slopes[firm] = rise * self._width[firm] / (above - below)[firm]
            return scaled - np.clip(scaled + slopes, box[0] / self._width, box[1] / self._width)

        # Newton's method. It takes no step along a ridge, on which firms would drift apart.
        scaled = start / self._width
        for _ in range(MAX_ROUNDS):
            slopes = approx_fprime(scaled, remaining, 1e-5)
            move = np.linalg.lstsq(slopes, remaining(scaled), rcond=1e-4)[0]
            scaled = np.clip(scaled - move, box[0] / self._width, box[1] / self._width)
            if np.abs(move).max() < 1e-10:
                break
        return np.clip(scaled * self._width, *box)
