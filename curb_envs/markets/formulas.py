"""Profits by formula, at any prices or quantities. A market's table is a cache of these.

A formula fills the rows of a *ledger*. A row is each firm's profit, each firm's price or quantity,
and consumer surplus.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from curb_envs import checks
from curb_envs.markets import solving
from curb_envs.markets.outcomes import Outcomes
from curb_jit import direct, jit, rule


@rule
def sell(demand: Any, values: np.ndarray, profits: np.ndarray) -> float:
    """Write each firm's profit at these prices or quantities, and return consumer surplus."""
    return math.nan


@jit
def _fill(demand: Any, rows: np.ndarray) -> None:
    n = rows.shape[1] // 2
    for row in rows:
        row[-1] = sell(demand, row[n:-1], row[:n])


def blank_ledger(values: np.ndarray) -> np.ndarray:
    """A row for each joint action in `values[..., firm]`, for a formula to fill."""
    n = values.shape[-1]
    rows = np.empty((values.size // n, 2 * n + 1))
    rows[:, n:-1] = values.reshape(-1, n)
    return rows


def settle(demand: Any, values: np.ndarray) -> tuple[np.ndarray, Any]:
    """Profits `[..., firm]` and consumer surplus `[...]`, by a demand's case of `sell`."""
    _fill(demand, rows := blank_ledger(values))
    n = values.shape[-1]
    return rows[:, :n].reshape(values.shape), rows[:, -1].reshape(values.shape[:-1])


class Formula:
    """One named tuple of `demands`, with a case of `sell`, for each equally likely shock."""

    has_surplus = True

    def __init__(self, *demands: Any) -> None:
        self.demands = demands
        self._fills = [direct(_fill) for _ in demands]

    def fill(self, rows: np.ndarray, shock: int) -> None:
        """Fill in a `blank_ledger`."""
        self._fills[shock](self.demands[shock], rows)

    def expected(self, values: np.ndarray) -> np.ndarray:
        """The ledger of these joint actions, as a mean over the shocks."""
        return self._by_shock(values).mean(axis=0)

    def is_worth_a_table(self, shape: Sequence[int]) -> bool:
        return len(self.demands) * len(shape) * math.prod(shape) <= checks.MAX_CELLS

    def table(self, grids: Sequence[np.ndarray]) -> Outcomes:
        values = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1)
        rows = self._by_shock(values).reshape(1, -1, *values.shape[:-1], 2 * len(grids) + 1)
        return Outcomes(rows[..., : len(grids)], rows[..., -1])

    def require_unchanged(self) -> None:
        """Refuse to play a formula that is no longer the one that its market was made from."""

    def _by_shock(self, values: np.ndarray) -> np.ndarray:
        ledgers = np.repeat(blank_ledger(values)[None], len(self.demands), axis=0)
        for shock, rows in enumerate(ledgers):
            self.fill(rows, shock)
        return ledgers


class OwnFormula(Formula):
    """A user's functions of one joint action, which are checked at every call."""

    def __init__(
        self, profit: Callable[..., Any], surplus: Any, grids: Sequence[np.ndarray]
    ) -> None:
        for name, function in (("profit", profit), ("surplus", surplus or profit)):
            if not callable(function):
                raise checks.invalid(name, function, "pass a function of the firms' actions")
        self.demands, self.has_surplus = ((profit, surplus),), surplus is not None
        self._table: Outcomes | None = None
        if self.is_worth_a_table([len(grid) for grid in grids]):
            self._table = super().table(grids)
            joints = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1).reshape(-1, len(grids))
            profits, consumers = self._table[0].reshape(joints.shape), self._table[1].ravel()
        else:
            joints = solving.diagonal(grids)
            profits, _, consumers = np.hsplit(self.expected(joints), [len(grids), -1])
        for name, function, found in (("profit", profit, profits), ("surplus", surplus, consumers)):
            if function is not None:
                solving.require_repeatable(name, function, joints.copy(), found)
        self._sample = self.expected(joints[[len(joints) // 2, -2]])

    def __getstate__(self) -> bytes:
        import cloudpickle  # Unlike `pickle`, it takes a lambda.

        return cloudpickle.dumps({**vars(self), "_table": None})

    def __setstate__(self, state: bytes) -> None:
        import cloudpickle

        vars(self).update(cloudpickle.loads(state))

    def fill(self, rows: np.ndarray, shock: int) -> None:
        (profit, surplus), n = self.demands[0], rows.shape[1] // 2
        for row in rows:
            row[:n] = solving.evaluate("profit", profit, row[n:-1], (n,))
            row[-1] = solving.evaluate("surplus", surplus, row[n:-1], ()) if surplus else math.nan

    def is_worth_a_table(self, shape: Sequence[int]) -> bool:
        return math.prod(shape) <= solving.MAX_JOINT_ACTIONS

    def table(self, grids: Sequence[np.ndarray]) -> Outcomes:
        return self._table or super().table(grids)

    def require_unchanged(self) -> None:
        n = self._sample.shape[1] // 2
        for now, then in zip(self.expected(self._sample[:, n:-1]), self._sample, strict=True):
            if not np.allclose(now, then, 1e-9, 0, equal_nan=True):
                raise ValueError(
                    f"At the actions {then[n:-1]}, profits were {then[:n]} when the market was "
                    f"made, and are {now[:n]} now, so its functions read a variable that has "
                    "changed since, such as a loop's: bind the value, with functools.partial."
                )
