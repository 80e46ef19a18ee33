"""Named tuples of arrays, in which compiled code keeps its state, and their names when stored.

The compiler may keep numbers in registers if it is told that arrays do not overlap. Without
`assume_apart` and `scratch`, which tell it so, Q-learning has about 0.8 of its speed.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, TypeVar

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, type_callable
from numpy.lib.array_utils import byte_bounds
from numpy.typing import DTypeLike

INTERPRETED = bool(numba.config.DISABLE_JIT)
Arrays = dict[str, np.ndarray]
Group = TypeVar("Group")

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


def map_arrays(group: Any, change: Callable[[np.ndarray], np.ndarray]) -> Any:
    """A nested named tuple with each of its arrays changed."""
    if isinstance(group, tuple):
        return type(group)(*(map_arrays(part, change) for part in group))
    return change(group) if isinstance(group, np.ndarray) else group


def map_types(kind: Any, change: Callable[[types.Array], types.Array]) -> Any:
    """The same for its numba type."""
    if isinstance(kind, types.BaseNamedTuple):
        parts = [map_types(part, change) for part in kind]
        return types.BaseTuple.from_types(parts, kind.instance_class)
    return change(kind) if isinstance(kind, types.Array) else kind


def read_only(group: Group) -> Group:
    """Views of an array, or of a named tuple's. Code that writes to them does not compile.

    In compiled code only the type changes, and no references are counted.
    """
    return map_arrays(group, _locked_view)


def _locked_view(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


@type_callable(read_only)
def _read_only_type(_: Any) -> Any:
    return lambda group: map_types(group, lambda array: array.copy(readonly=True))


@lower_builtin(read_only, types.Any)
def _emit_read_only(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return values[0]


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


@or_interpreted(lambda flat, start, rows, columns: flat[start:][: rows * columns].reshape(rows, -1))
@intrinsic
def matrix_at(_: Any, flat: Any, start: Any, rows: Any, columns: Any) -> Any:
    """Part of a contiguous row as a matrix, unchecked. numba's `reshape` calls out to C."""
    kind = flat.copy(ndim=2)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, (first, *shape) = context.make_array(flat)(context, builder, values[0]), values[1:]
        strides = [builder.mul(shape[1], array.itemsize), array.itemsize]
        return emit_array(context, builder, kind, builder.gep(array.data, [first]), shape, strides)

    return (kind(flat, *[types.intp] * 3), emit) if flat.layout == "C" else None


def are_apart(*groups: Any) -> bool:
    """Whether no two arrays in these named tuples overlap."""
    arrays = [array for group in groups for array in arrays_in(group).values()]
    spans = sorted(byte_bounds(array) for array in arrays if array.size)
    return all(end <= start for (_, end), (start, _) in pairwise(spans))


@or_interpreted(lambda: None)
@intrinsic
def assume_apart(_: Any) -> Any:
    """Promise that the arguments of the calling function `are_apart`."""

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        for argument in builder.function.args:
            if argument.type.is_pointer:
                argument.add_attribute("noalias")
        return context.get_dummy_value()

    return types.none(), emit


@or_interpreted(lambda items, each, extra: np.empty(each * len(items) + extra))
@intrinsic(prefer_literal=True)
def scratch(_: Any, items: Any, each: Any, extra: Any) -> Any:
    """Room for `each * len(items) + extra` floats, for a tuple and two literal numbers.

    It is on the stack of the compiled caller, so it must not be returned. No other array can
    overlap it, which lets the compiler keep it in registers.
    """
    kind, size = types.float64[::1], each.literal_value * len(items) + extra.literal_value

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        data = cgutils.alloca_once(builder, context.get_data_type(kind.dtype), size)
        return emit_array(context, builder, kind, data, [cgutils.intp_t(size)], [cgutils.intp_t(8)])

    return kind(items, each, extra), emit
