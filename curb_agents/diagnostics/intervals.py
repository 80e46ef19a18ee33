"""Student's 95% intervals."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np


class Estimate(NamedTuple):
    """A mean with its 95% interval."""

    mean: float
    low: float
    high: float

    def __format__(self, spec: str) -> str:
        mean, low, high = (format(value, f"z{spec or '.2f'}") for value in self)
        return mean if math.isnan(self.low) else f"{mean} [{low}, {high}]"

    def __str__(self) -> str:
        return format(self, ".3f")


def estimate(values: Sequence[float] | np.ndarray) -> Estimate:
    """The mean over seeds. One seed leaves the interval undefined."""
    mean = float(np.mean(values))
    half = float(mean_and_error(np.asarray(values, float))[1]) if len(values) > 1 else math.nan
    return Estimate(mean, mean - half, mean + half)


def paired_difference(first: Mapping[Any, float], second: Mapping[Any, float]) -> Estimate:
    """The first figures less the second, over the seeds that both have."""
    return estimate([first[seed] - second[seed] for seed in sorted(first.keys() & second.keys())])


def mean_and_spread(samples: np.ndarray) -> tuple[Any, Any, Any]:
    """Along the first axis, without NaNs: the mean, its standard error, and the count."""
    count = np.count_nonzero(~np.isnan(samples), axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = np.nansum(samples, axis=0) / count
        variance = np.nansum((samples - mean) ** 2, axis=0) / (count - 1)
        return mean, np.where(count > 1, np.sqrt(variance / count), np.inf), count


def mean_and_error(samples: np.ndarray) -> tuple[Any, Any]:
    """The mean, and half the width of its interval. One sample leaves that infinite."""
    from scipy.special import stdtrit  # Slow to import, and training never needs it.

    mean, spread, count = mean_and_spread(samples)
    return mean, spread * stdtrit(np.maximum(count - 1, 1), 0.975)
