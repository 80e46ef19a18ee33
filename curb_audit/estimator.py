"""The effect of a cut on what follows, by least squares with controls."""

from typing import NamedTuple, Self

import numpy as np
import scipy.linalg
import scipy.special
from numpy.typing import ArrayLike

_RIDGE = 1e-9
"""Lets controls repeat one another. It is far too small to move an estimate."""
_ROUNDING = 1e-7
"""An effect or an error below this share of the outcome's range is rounding, and is taken as 0."""


class Estimate(NamedTuple):
    """An `effect` with its standard `error`: numbers, or arrays with an entry for each outcome.

    Attributes:
        free_cuts: How much the cuts vary beyond what the controls explain. With rare cuts that
            no control foretells, it is their number.
    """

    effect: np.ndarray
    error: np.ndarray
    freedom: float
    free_cuts: float

    @property
    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        """The 95% confidence interval."""
        margin = scipy.special.stdtrit(self.freedom, 0.975) * self.error
        return self.effect - margin, self.effect + margin

    @property
    def p_value(self) -> np.ndarray:
        """One-sided, against a positive effect."""
        settled = np.where(self.effect > 0, np.inf, -np.inf)
        ratio = np.divide(self.effect, self.error, out=settled, where=self.error > 0)
        return scipy.special.stdtr(self.freedom, -ratio)[()]


class Fit(NamedTuple):
    """An `estimate`, and what the controls leave of the `cut` and the `outcomes` in each period."""

    estimate: Estimate
    cut: np.ndarray
    outcomes: np.ndarray


class Controls(NamedTuple):
    """Controls as orthonormal rows, so that many movers can share the work on a responder's."""

    blocks: tuple[np.ndarray, ...]
    leverage: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray) -> Self:
        """A constant, and controls given as `[control, period]`."""
        return cls((), np.full(rows.shape[1], 1 / rows.shape[1])).plus(rows)

    def plus(self, rows: np.ndarray) -> Self:
        """These controls and more."""
        means = rows.mean(axis=1)
        rows = np.subtract(rows, means[:, None], dtype=float, order="C")
        sizes = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        varies = sizes > 1e-12 * np.abs(means) * np.sqrt(rows.shape[1])
        if not varies.any():
            return self
        # Each control counts at unit length, and a constant one not at all.
        scales = np.divide(1, sizes, out=np.zeros(len(rows)), where=varies)
        rows = self._residuals(rows)
        products = rows @ rows.T * np.outer(scales, scales) + _RIDGE * np.eye(len(rows))
        inverse = scipy.linalg.lapack.dtrtri(np.linalg.cholesky(products), lower=True)[0] * scales
        # This is `inverse @ rows`, in place and without the triangle of zeros.
        basis = scipy.linalg.blas.dtrmm(1.0, inverse.T, rows.T, side=1, overwrite_b=True).T
        leverage = self.leverage + np.einsum("ij,ij->j", basis, basis)
        return type(self)((*self.blocks, basis), leverage)

    def _residuals(self, centred: np.ndarray) -> np.ndarray:
        for basis in self.blocks:
            centred -= centred @ basis.T @ basis
        return centred

    def left_of(self, rows: np.ndarray) -> np.ndarray:
        """What the controls leave of each row, at unit length, or zeros if that is nothing."""
        left = self._residuals(rows - rows.mean(axis=1, keepdims=True))
        lengths = np.linalg.norm(left, axis=1, keepdims=True)
        return left / np.where(
            lengths > _ROUNDING * np.linalg.norm(rows, axis=1)[:, None], lengths, np.inf
        )

    def effect(self, cut: np.ndarray, outcomes: np.ndarray) -> Estimate:
        return self.fit(cut, outcomes).estimate

    def fit(self, cut: np.ndarray, outcomes: np.ndarray) -> Fit:
        """The coefficient of `cut` for each row of `outcomes`.

        The error is the larger of the robust (HC2) and the classical one. Either alone is too
        small somewhere: the first when a few cuts all meet the same answer, the second when cuts
        come in turbulent times.
        """
        both = np.vstack([cut, outcomes.reshape(-1, len(cut))])
        rounding = _ROUNDING * np.ptp(both[1:].astype(float), axis=1).reshape(outcomes.shape[:-1])
        both = self._residuals(both - both.mean(axis=-1, keepdims=True))
        residual, rest = both[0], both[1:].reshape(outcomes.shape)
        free = max(float(residual @ residual), 1e-12)
        effect = rest @ residual / free
        squares = (rest - effect[..., None] * residual) ** 2
        unfitted = np.maximum(1 - self.leverage - residual**2 / free, 1e-6)
        robust = squares @ (residual**2 / unfitted) / free**2
        classical = squares.sum(axis=-1) / unfitted.sum() / free
        freedom = max(min(cut.sum() - 1, (~cut).sum() - 1, unfitted.sum()), 1)
        error = np.sqrt(np.maximum(robust, classical))
        effect, error = (x * (np.abs(x) >= rounding) * (rounding > 0) for x in (effect, error))
        return Fit(Estimate(effect, error, float(freedom), free), residual, rest)


def estimate(cut: ArrayLike, outcome: ArrayLike, controls: ArrayLike | None = None) -> Estimate:
    """The audit's estimator on arrays of your own, with a row for each period.

    Args:
        cut: Whether the mover cut, or defected.
        outcome: What followed, such as whether the responder then cut.
        controls: A column for each control. A constant is added.

    Example:
        >>> found = estimate([1, 1, 1, 1, 0, 0, 0, 0], [1, 1, 1, 0, 1, 0, 0, 0])
        >>> round(float(found.effect), 6)
        0.5
    """
    cuts, outcomes = np.asarray(cut, float), np.asarray(outcome, float)
    others = np.empty((cuts.size, 0)) if controls is None else np.asarray(controls, float)
    if cuts.ndim != 1 or set(np.unique(cuts)) != {0, 1}:
        raise ValueError("cut must be one row of zeros and ones, with some of each.")
    for name, values in (("outcome", outcomes), ("controls", others)):
        if values.shape[:1] != cuts.shape or values.ndim > 2 or not np.isfinite(values).all():
            raise ValueError(
                f"{name} has shape {values.shape}: give finite numbers for {len(cuts)} periods."
            )
    found = Controls.of(np.atleast_2d(others.T)).effect(cuts == 1, outcomes.T)
    if found.free_cuts < 1e-6:
        raise ValueError("The controls explain every cut, so the cuts' own effect is unknown.")
    return found
