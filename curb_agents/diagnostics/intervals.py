"""Student's 95% intervals."""

from typing import Any

import numpy as np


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
