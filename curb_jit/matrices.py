"""The product of two small single-precision matrices, for compiled code.

A block of the result stays in vector registers. At 32 by 32 under AVX2, that takes two thirds of
the time of `np.dot`, and with a plain loop DQN trains at 0.23 of its speed. Each sum is taken in
order, so it is rounded alike wherever its matrices lie.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from curb_jit.arrays import or_interpreted
from curb_jit.compiling import jit
from curb_jit.simd import SIMD_WIDTH, Vectors

ROWS = 4
"""A block is this many vectors, which take half of AVX2's sixteen registers."""
_ROW = ir.VectorType(ir.FloatType(), SIMD_WIDTH)
_MULTIPLY_ADD = f"llvm.fmuladd.v{SIMD_WIDTH}f32"


def _plain_block(
    out: np.ndarray, left: np.ndarray, right: np.ndarray, top: int, first: int
) -> None:
    rows, columns = slice(top, top + ROWS), slice(first, first + SIMD_WIDTH)
    out[rows, columns] = left[rows] @ right[:, columns]


@or_interpreted(_plain_block)
@intrinsic
def _block(_: Any, out: Any, left: Any, right: Any, top: Any, first: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        vectors, (*matrices, top, first) = Vectors(context, builder), arguments
        out, left, right = (
            (kind, context.make_array(kind)(context, builder, matrix))
            for kind, matrix in zip(signature.args, matrices, strict=False)
        )
        n_rows, n_columns = cgutils.unpack_tuple(builder, out[1].shape)
        n_terms, last = builder.extract_value(left[1].shape, 1), builder.sub(n_rows, top.type(1))
        # A block that reaches past the last row works that row out again.
        rows = [builder.add(top, top.type(k)) for k in range(ROWS)]
        rows = [vectors.call("llvm.umin.i64", top.type, row, last) for row in rows]
        remaining = builder.sub(n_columns, first)
        sums = [cgutils.alloca_once_value(builder, _ROW(None)) for _ in rows]

        def at(matrix: Any, *place: ir.Value) -> ir.Value:
            return cgutils.get_item_pointer(context, builder, *matrix, place)

        def work_out(inside: ir.Value) -> None:
            with cgutils.for_range(builder, n_terms) as term:
                factors = vectors.load_some(at(right, term.index, first), inside, _ROW(None))
                for row, total in zip(rows, sums, strict=True):
                    factor = vectors.spread(builder.load(at(left, row, term.index)))
                    terms = factor, factors, builder.load(total)
                    builder.store(vectors.call(_MULTIPLY_ADD, _ROW, *terms), total)
            for row, total in zip(rows, sums, strict=True):
                vectors.store_some(builder.load(total), at(out, row, first), inside)

        # LLVM drops a mask that it knows is full. On Zen 3, that saves 30% of DQN's update.
        fits = builder.icmp_signed(">=", remaining, top.type(SIMD_WIDTH))
        with builder.if_else(fits) as (full, part):
            with full:
                work_out(vectors.where("<", top.type(SIMD_WIDTH)))
            with part:
                work_out(vectors.where("<", remaining))
        return context.get_dummy_value()

    if all(each.dtype == types.float32 for each in (out, left, right)):
        return types.none(out.copy(layout="C"), left, right.copy(layout="C"), top, first), emit


@jit
def multiply(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """Set `out` to `left @ right`. Only `left` may be other than contiguous."""
    for first in range(0, out.shape[1], SIMD_WIDTH):
        for top in range(0, out.shape[0], ROWS):
            _block(out, left, right, top, first)
