"""Arguments that are laid out in memory once, so that a call need only pass their address.

Otherwise numba inspects every array of a nested tuple at every call, which takes longer than a step
of play. The code that does so also takes longer to compile than most kernels.
"""

import struct
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, models, register_model, unbox
from numpy.random import Generator

from curb_jit.generators import address_of, emit_generator

_SIMPLE = int | float | np.integer | np.floating | np.bool_ | Generator | None


class ByAddress:
    """Nested tuples of arrays, generators, numbers and None, as 64-bit words at an `address`.

    It keeps them alive. Compiled code changes the arrays in place, and must not return one.
    """

    def __init__(self, values: tuple[Any, ...]) -> None:
        self.values = values
        self._words = np.array(_words_of(values), np.int64)
        self.address = self._words.ctypes.data


def form_of(value: Any) -> Any:
    """All that a value's numba type depends on. That type is slow to find."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    if isinstance(value, tuple):
        return type(value), *map(form_of, value)
    return type(value) if isinstance(value, _SIMPLE) else numba.typeof(value)


def _words_of(value: Any) -> list[int]:
    if isinstance(value, np.ndarray):
        return [value.ctypes.data, *value.shape, *value.strides]
    if isinstance(value, tuple):
        return [word for part in value for word in _words_of(part)]
    if not isinstance(value, _SIMPLE):
        raise TypeError(
            f"Compiled code cannot take {value!r:.80}: use arrays, numbers and named tuples."
        )
    if isinstance(value, float | np.floating):
        return [*struct.unpack("q", struct.pack("d", value))]
    return [address_of(value) if isinstance(value, Generator) else int(value or 0)]


class ByAddressType(types.Tuple):
    """A tuple that arrives from Python as the address of its words."""

    def __new__(cls, kinds: Any) -> "ByAddressType":
        return object.__new__(cls)  # `Tuple` would turn into a `UniTuple` for equal kinds.


register_model(ByAddressType)(models.TupleModel)


@unbox(ByAddressType)
def _unbox(kind: ByAddressType, address: Any, c: Any) -> NativeValue:
    first = c.builder.bitcast(c.pyapi.long_as_voidptr(address), cgutils.intp_t.as_pointer())
    words = (c.builder.load(c.builder.gep(first, [cgutils.intp_t(k)])) for k in range(2**31))
    return NativeValue(_read(c.context, c.builder, kind, words))


def _read(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """Emit the code that undoes `_words_of`."""
    if isinstance(kind, types.Array):
        data = builder.inttoptr(next(words), cgutils.voidptr_t)
        shape, strides = ([next(words) for _ in range(kind.ndim)] for _ in range(2))
        return emit_array(context, builder, kind, data, shape, strides)
    if isinstance(kind, types.BaseTuple):
        parts = [_read(context, builder, part, words) for part in kind]
        return context.make_tuple(builder, kind, parts)
    if isinstance(kind, types.NumPyRandomGeneratorType):
        return emit_generator(context, builder, next(words))
    if isinstance(kind, types.Float):
        real = builder.bitcast(next(words), context.get_value_type(types.float64))
        return context.cast(builder, real, types.float64, kind)
    word = next(words)
    if kind == types.none:
        return context.get_dummy_value()
    return context.cast(builder, word, types.int64, kind)


def emit_array(context: Any, builder: Any, kind: Any, data: Any, shape: Any, strides: Any) -> Any:
    """Emit an array that owns none of its data. `_getvalue` is how numba's guide ends a struct."""
    array = context.make_array(kind)(context, builder)
    size = context.get_abi_sizeof(context.get_data_type(kind.dtype))
    data = builder.bitcast(data, array.data.type)
    layout = {"shape": shape, "strides": strides, "itemsize": size}
    context.populate_array(array, data=data, meminfo=None, **layout)
    return array._getvalue()
