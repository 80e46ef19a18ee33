"""NumPy's generators in compiled code, with the draws that NumPy itself would make.

numba takes microseconds to receive one `Generator`, and a step of all copies needs hundreds, so
`Generators` passes them as addresses. The tabular engine goes further, and steps a `borrowed`
generator itself. That buys 18% of a plain run.
"""

import ctypes
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

# numba's own `integers` allocates an array for each draw, which code without `_nrt` cannot do.
from numba.np.random.random_methods import buffered_bounded_lemire_uint32 as bounded_uint32
from numpy.random import PCG64, Generator

from curb_jit.arrays import INTERPRETED, or_interpreted, signed
from curb_jit.compiling import jit
from curb_jit.simd import Vectors

_GENERATOR = numba.typeof(np.random.default_rng(0))
_FIELDS = ("state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double")
"""NumPy's `bitgen_t` begins with these, in this order."""
_address_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_WORD, _WIDE = ir.IntType(64), ir.IntType(128)


class Generators:
    """Generators by `[copy, stream]`, kept alive here, and the `table` that points to them."""

    BYTES = 1_000
    """About what a generator takes."""

    def __init__(self, copies: int, each: int) -> None:
        self._generators = np.full((copies, each), None)
        self.table = self._generators if INTERPRETED else np.zeros((copies, each), np.uintp)

    def __getitem__(self, place: tuple[int, int]) -> Generator:
        return self._generators[place]

    def __setitem__(self, place: tuple[int, int], rng: Generator) -> None:
        self._generators[place] = rng
        if not INTERPRETED:
            self.table[place] = _address_in(rng.bit_generator.capsule, b"BitGenerator")

    def __reduce__(self) -> tuple[Any, ...]:
        # The addresses in a copy would be those of the original's generators.
        return type(self), self._generators.shape, self._generators

    def __setstate__(self, generators: np.ndarray) -> None:
        for (copy, stream), rng in np.ndenumerate(generators):
            if rng is not None:
                self[copy, stream] = rng


@or_interpreted(lambda rng: rng)
@intrinsic
def generator_at(_: Any, address: Any) -> Any:
    """The generator to which an entry of `Generators.table` points."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        rng = cgutils.create_struct_proxy(_GENERATOR)(context, builder)
        kind = context.data_model_manager[_GENERATOR].get_member_fe_type("bit_generator")
        bits = cgutils.create_struct_proxy(kind)(context, builder)
        first = builder.inttoptr(values[0], cgutils.intp_t.as_pointer())
        for k, field in enumerate(_FIELDS):
            setattr(bits, field, builder.load(builder.gep(first, [cgutils.intp_t(k)])))
        rng.bit_generator = bits._getvalue()
        return rng._getvalue()

    return _GENERATOR(address), emit


def integer_below(rng: Generator, count: int) -> int:
    return int(rng.integers(count))


@overload(integer_below)
def _integer_below(rng: Any, count: Any) -> Any:
    """For counts below 2^32: only markets with a table start their episodes in compiled code."""

    def draw(rng: Any, count: Any) -> int:
        return signed(bounded_uint32(rng.bit_generator, count - 1)) if count > 1 else 0

    return draw


def can_borrow(generators: Sequence[Any]) -> bool:
    """Whether these are default generators, each with a state of its own."""
    bits = [getattr(each, "bit_generator", None) for each in generators]
    return all(type(each) is PCG64 for each in bits) and len(set(map(id, bits))) == len(bits)


@contextmanager
def borrowed(generators: Sequence[Generator]) -> Iterator[np.ndarray]:
    """A row of four words for each generator to `draw` from. Afterwards they go on from there."""
    states: list[Any] = [each.bit_generator.state for each in generators]
    words = [[divmod(each["state"][key], 2**64) for key in ("state", "inc")] for each in states]
    rows = np.array(words, np.uint64).reshape(-1, 4)
    try:
        yield rows
    finally:
        for generator, state, row in zip(generators, states, rows.tolist(), strict=True):
            state["state"]["state"] = row[0] << 64 | row[1]
            generator.bit_generator.state = state


def _plain_advance(*words: Any) -> tuple[int, int, int]:
    state, increment = (int(words[k]) << 64 | int(words[k + 1]) for k in (0, 2))
    high, low = divmod((state * _MULTIPLIER + increment) % 2**128, 2**64)
    folded = high ^ low
    return high, low, ((folded << 64 | folded) >> (high >> 58)) % 2**64 >> 11


@or_interpreted(_plain_advance)
@intrinsic
def _advance(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """From the words of the state and the increment: those of the next state, and 53 bits.

    PCG64 (O'Neill 2014) is a 128-bit linear congruence, whose two words are folded and rotated.
    """

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, words: Any) -> ir.Value:
        wide = [builder.zext(word, _WIDE) for word in words]
        state, step = (builder.or_(builder.shl(wide[k], _WIDE(64)), wide[k + 1]) for k in (0, 2))
        state = builder.add(builder.mul(state, _WIDE(_MULTIPLIER)), step)
        high, low = (builder.trunc(part, _WORD) for part in (builder.lshr(state, _WIDE(64)), state))
        folded, turns = builder.xor(high, low), builder.lshr(high, _WORD(58))
        rotated = Vectors(context, builder).call("llvm.fshr.i64", _WORD, folded, folded, turns)
        results = [high, low, builder.lshr(rotated, _WORD(11))]
        return context.make_tuple(builder, signature.return_type, results)

    return types.Tuple([a, b, types.int64])(a, b, c, d), emit


@jit
def draw(row: np.ndarray) -> float:
    """What `random()` of a `borrowed` generator would return."""
    row[0], row[1], bits = _advance(row[0], row[1], row[2], row[3])
    return bits * 2.0**-53
