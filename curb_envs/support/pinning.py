"""Arguments that are laid out in memory once, so that a call need only pass their address.

Otherwise numba inspects every array of a nested tuple at every call, which takes longer than a step
of play. The code that does so also takes longer to compile than most kernels.
"""

import ctypes
import struct
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, models, register_model, unbox
from numba.np.arrayobj import populate_array
from numpy.lib.array_utils import byte_bounds
from numpy.random import Generator

_DRAWS = ("next_uint64", "next_uint32", "next_double")
_TYPES: dict[tuple[Any, ...], "PinnedType"] = {}


class Pinned:
    """Nested tuples of arrays, generators, numbers and None, as 64-bit words at an `address`.

    It keeps them alive. Compiled code changes the arrays in place, and must not return one.
    """

    def __init__(self, values: tuple[Any, ...]) -> None:
        self.values = values
        words: list[int] = []
        form = _lay_out(values, words)
        if form not in _TYPES:
            _TYPES[form] = PinnedType(types.Tuple([*map(numba.typeof, values)]).types)
        self.kind = _TYPES[form]
        self._words = np.array(words, np.int64)
        self.address = self._words.ctypes.data


def _lay_out(value: Any, words: list[int]) -> tuple[Any, ...]:
    """Append a value's words. Returns all that its numba type depends on, which is slow to find."""
    if isinstance(value, np.ndarray):
        words += value.ctypes.data, *value.shape, *value.strides
        return value.dtype, value.ndim, value.flags.num
    if isinstance(value, tuple):
        return type(value), *[_lay_out(part, words) for part in value]
    if isinstance(value, Generator):
        interface = value.bit_generator.ctypes
        functions = [ctypes.c_ssize_t.from_buffer(getattr(interface, name)) for name in _DRAWS]
        words += interface.state_address, *(each.value for each in functions)
    elif isinstance(value, float | np.floating):
        words += struct.unpack("q", struct.pack("d", value))
    elif isinstance(value, int | np.integer | np.bool_):
        words.append(int(value))
    elif value is not None:
        raise TypeError(
            f"Compiled code cannot take {value!r:.80}: use arrays, numbers and named tuples."
        )
    return (type(value),)


def are_apart(values: tuple[Any, ...]) -> bool:
    """Whether no two arrays in these nested tuples overlap."""
    spans = sorted(byte_bounds(array) for array in _arrays(values) if array.size)
    return all(end <= start for (_, end), (start, _) in pairwise(spans))


def _arrays(value: Any) -> Iterator[np.ndarray]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple):
        for part in value:
            yield from _arrays(part)


class PinnedType(types.Tuple):
    """A tuple that arrives from Python as the address of its words."""

    def __new__(cls, kinds: Any) -> "PinnedType":
        return object.__new__(cls)  # `Tuple` would turn into a `UniTuple` for equal kinds.


register_model(PinnedType)(models.TupleModel)


@unbox(PinnedType)
def _unbox(kind: PinnedType, address: Any, c: Any) -> NativeValue:
    first = c.builder.bitcast(c.pyapi.long_as_voidptr(address), cgutils.intp_t.as_pointer())
    words = (c.builder.load(c.builder.gep(first, [cgutils.intp_t(k)])) for k in range(2**31))
    return NativeValue(_read(c.context, c.builder, kind, words))


def _read(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """Emit the code that undoes `_lay_out`."""
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder)
        data = builder.inttoptr(next(words), array.data.type)
        shape, strides = ([next(words) for _ in range(kind.ndim)] for _ in range(2))
        size = context.get_abi_sizeof(context.get_data_type(kind.dtype))
        populate_array(array, data, shape, strides, size, meminfo=None)
        return array._getvalue()
    if isinstance(kind, types.BaseTuple):
        parts = [_read(context, builder, part, words) for part in kind]
        return context.make_tuple(builder, kind, parts)
    if isinstance(kind, types.NumPyRandomGeneratorType):
        return make_generator(context, builder, kind, words)
    if isinstance(kind, types.Float):
        real = builder.bitcast(next(words), context.get_value_type(types.float64))
        return context.cast(builder, real, types.float64, kind)
    if kind == types.none:
        return context.get_dummy_value()
    return context.cast(builder, next(words), types.int64, kind)


def make_generator(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """Emit a generator, from the addresses of its state and of its three functions."""
    rng = cgutils.create_struct_proxy(kind)(context, builder)
    bits_kind = context.data_model_manager[kind].get_member_fe_type("bit_generator")
    bits = cgutils.create_struct_proxy(bits_kind)(context, builder)
    for field in ("state", *(f"fnptr_{name}" for name in _DRAWS)):
        setattr(bits, field, next(words))
    rng.bit_generator = bits._getvalue()
    return rng._getvalue()
