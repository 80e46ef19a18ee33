"""Named tuples of arrays, in which compiled code keeps its state, and their names when stored."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import DTypeLike

INTERPRETED = bool(numba.config.DISABLE_JIT)
Arrays = dict[str, np.ndarray]

index: Any = (lambda value: int(value) % 2**64) if INTERPRETED else np.uintp
"""Marks an index as not negative, to spare the test for wrapping round: 11% to 15% of a run."""
signed: Any = int if INTERPRETED else np.int64
"""Undoes `index`, for arithmetic: numba makes a float of a signed and an unsigned number."""


def records(shape: int | tuple[int, ...], **fields: DTypeLike) -> np.ndarray:
    """Zeroed records with named fields, which compiled code can change in place."""
    kind = np.dtype(list(fields.items()), align=True)
    # The interpreter reads fields as attributes only from np.record.
    return np.zeros(shape, np.dtype((np.record, kind)) if INTERPRETED else kind)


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


def or_interpreted(stand_in: Callable[..., Any]) -> Callable[[Any], Any]:
    """Decorate an intrinsic, which has no body that the interpreter could run, with one."""
    return lambda compiled: stand_in if INTERPRETED else compiled


def emit_array(context: Any, builder: Any, kind: Any, data: Any, shape: Any, strides: Any) -> Any:
    """Emit an array that owns none of its data. `_getvalue` is how numba's guide ends a struct."""
    array = context.make_array(kind)(context, builder)
    size = context.get_abi_sizeof(context.get_data_type(kind.dtype))
    data = builder.bitcast(data, array.data.type)
    layout = {"shape": shape, "strides": strides, "itemsize": size}
    context.populate_array(array, data=data, meminfo=None, **layout)
    return array._getvalue()
