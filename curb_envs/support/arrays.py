"""Arrays by dotted name: the form in which anything that changes in training is stored."""

from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]


def prefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def under(prefix: str, arrays: Arrays) -> Arrays:
    """The inverse of `prefixed`."""
    start = f"{prefix}."
    return {name[len(start) :]: array for name, array in arrays.items() if name.startswith(start)}


def arrays_in(group: Any) -> Arrays:
    """The arrays of a nested named tuple, by dotted name."""
    found: Arrays = {}
    for name, value in group._asdict().items():
        if isinstance(value, np.ndarray):
            found[name] = value
        elif isinstance(value, tuple):
            found |= prefixed(name, arrays_in(value))
    return found
