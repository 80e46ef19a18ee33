"""Telling the compiler that arrays do not overlap, so that it may keep numbers in registers.

Without these hints, Q-learning has about 0.8 of its speed.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.lib.array_utils import byte_bounds

from curb_jit.arrays import arrays_in, emit_array, or_interpreted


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
