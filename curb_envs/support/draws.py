"""NumPy's default generator, stepped by compiled code itself.

A call into NumPy for each draw takes longer than a step of settled play. These are the same draws:
PCG64 (O'Neill 2014) is a 128-bit linear congruence, with its halves folded and rotated.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.random import PCG64, Generator

from curb_envs.support.jit import jit, or_interpreted

_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_HALF, _FULL = ir.IntType(64), ir.IntType(128)


def can_borrow(generators: Sequence[Any]) -> bool:
    """Whether these are default generators, each with a state of its own."""
    bits = [getattr(each, "bit_generator", None) for each in generators]
    return all(type(each) is PCG64 for each in bits) and len(set(map(id, bits))) == len(bits)


@contextmanager
def borrowed(generators: Sequence[Generator]) -> Iterator[np.ndarray]:
    """A row of four words for each generator to `draw` from. Afterwards they go on from there."""
    states: list[Any] = [each.bit_generator.state for each in generators]
    words = [
        [*divmod(s["state"]["state"], 2**64), *divmod(s["state"]["inc"], 2**64)] for s in states
    ]
    rows = np.array(words, np.uint64)
    try:
        yield rows
    finally:
        for generator, state, (high, low, *_) in zip(
            generators, states, rows.tolist(), strict=True
        ):
            state["state"]["state"] = high << 64 | low
            generator.bit_generator.state = state


def _plain_advance(*words: Any) -> tuple[int, int, int]:
    state, increment = (int(words[k]) << 64 | int(words[k + 1]) for k in (0, 2))
    high, low = divmod((state * _MULTIPLIER + increment) % 2**128, 2**64)
    folded = high ^ low
    return high, low, ((folded << 64 | folded) >> (high >> 58)) % 2**64 >> 11


@or_interpreted(_plain_advance)
@intrinsic
def _advance(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """From the halves of the state and the increment: those of the next state, and 53 bits."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, words: Any) -> ir.Value:
        wide = [builder.zext(word, _FULL) for word in words]
        state, increment = (
            builder.or_(builder.shl(wide[k], _FULL(64)), wide[k + 1]) for k in (0, 2)
        )
        state = builder.add(builder.mul(state, _FULL(_MULTIPLIER)), increment)
        high, low = (
            builder.trunc(builder.lshr(state, _FULL(64)), _HALF),
            builder.trunc(state, _HALF),
        )
        folded = builder.xor(high, low)
        rotate = builder.module.declare_intrinsic(
            "llvm.fshr", [_HALF], ir.FunctionType(_HALF, [_HALF] * 3)
        )
        bits = builder.call(rotate, [folded, folded, builder.lshr(high, _HALF(58))])
        return context.make_tuple(
            builder, signature.return_type, [high, low, builder.lshr(bits, _HALF(11))]
        )

    word = types.uint64
    return types.Tuple([word, word, types.int64])(word, word, word, word), emit


@jit
def draw(row: np.ndarray) -> float:
    """What `random()` of a `borrowed` generator would return."""
    row[0], row[1], bits = _advance(row[0], row[1], row[2], row[3])
    return bits * 2.0**-53
