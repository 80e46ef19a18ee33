"""Copies of a nested named tuple as one such tuple, whose arrays have a first axis of copies.

Python reads a figure of all copies as one column. Compiled code takes one copy out, at the cost of
a few additions, and hands it to the same rules as any other engine.
"""

from collections.abc import Iterable
from typing import Any, Generic

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from curb_jit.arrays import (
    Arrays,
    Group,
    arrays_in,
    emit_array,
    map_arrays,
    map_types,
    or_interpreted,
)


class Stacked(Generic[Group]):
    """`count` copies of `group`, in `all`. Its numbers that are not arrays hold for every copy.

    Args:
        shared: The arrays that no step changes. They stay where they are, with an axis of one.
    """

    def __init__(self, group: Group, count: int, shared: Iterable[np.ndarray]) -> None:
        # By identity, so that an array which stands in two places is still one.
        stacks = {id(array): array[None] for array in shared}
        own = {name: a for name, a in arrays_in(group).items() if id(a) not in stacks}
        stacks |= {id(array): np.repeat(array[None], count, 0) for array in own.values()}
        self.all: Group = map_arrays(group, lambda array: stacks[id(array)])
        self._own = {name: stacks[id(array)] for name, array in own.items()}

    def put(self, copies: int | list[int], arrays: Arrays) -> None:
        """Overwrite arrays in some copies. They are named as by `arrays_in(group)`."""
        for name in self._own.keys() & arrays.keys():
            self._own[name][copies] = arrays[name]


def own_bytes(group: Any, shared: Iterable[np.ndarray] = ()) -> int:
    """What each copy of `group` takes."""
    sizes = {id(array): array.nbytes for array in arrays_in(group).values()}
    return sum(sizes[key] for key in sizes.keys() - set(map(id, shared)))


def _type_of_one(kind: Any) -> Any:
    return map_types(kind, lambda array: array.copy(ndim=array.ndim - 1))


def _emit_one(context: Any, builder: Any, kind: Any, value: Any, copy: Any) -> Any:
    if isinstance(kind, types.BaseNamedTuple):
        parts = zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
        ones = [_emit_one(context, builder, *part, copy) for part in parts]
        return context.make_tuple(builder, _type_of_one(kind), ones)
    if not isinstance(kind, types.Array):
        return value
    stack = context.make_array(kind)(context, builder, value)
    count, *shape = cgutils.unpack_tuple(builder, stack.shape)
    stride, *strides = cgutils.unpack_tuple(builder, stack.strides)
    stride = builder.select(builder.icmp_signed(">", count, count.type(1)), stride, count.type(0))
    data = builder.gep(builder.bitcast(stack.data, cgutils.voidptr_t), [builder.mul(stride, copy)])
    return emit_array(context, builder, _type_of_one(kind), data, shape, strides)


@or_interpreted(lambda stacked, copy: map_arrays(stacked, lambda each: each[copy % len(each)]))
@intrinsic
def one_of(_: Any, stacked: Any, copy: Any) -> Any:
    """One copy, as views. For compiled code only: they do not keep the stack alive."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _emit_one(context, builder, stacked, *values)

    return _type_of_one(stacked)(stacked, types.intp), emit
