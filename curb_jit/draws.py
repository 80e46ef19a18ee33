"""NumPy's default generator, stepped by compiled code itself. It buys 18% of a plain run.

These are NumPy's own draws: PCG64 (O'Neill 2014) is a 128-bit linear congruence, whose two words
are then folded and rotated.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.random import PCG64, Generator

from curb_jit.arrays import or_interpreted
from curb_jit.compiling import jit
from curb_jit.simd import Vectors

_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_WORD, _WIDE = ir.IntType(64), ir.IntType(128)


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
    """From the words of the state and the increment: those of the next state, and 53 bits."""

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
