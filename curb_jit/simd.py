"""Searches, sums and products over short rows, sixteen numbers at a time.

numba leaves loops this short unvectorised, so these spell out LLVM's portable vectors. LLVM fits
them to whatever registers the processor has, and searches and sums are exact on any. They are
tested on x86-64 only. With a plain loop in place of `best_two`, UCB has 0.47 of its speed, and
Q-learning with 50 actions 0.35. With one in place of `distance`, Q-learning under CURB has 0.90.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from curb_jit.arrays import or_interpreted
from curb_jit.compiling import jit

SIMD_WIDTH = 16
_SMALL, _WHOLE, _REAL = ir.IntType(32), ir.IntType(64), ir.DoubleType()
ROWS = 4
"""A block is this many vectors, which take half of AVX2's sixteen registers."""
_ROW = ir.VectorType(ir.FloatType(), SIMD_WIDTH)
_MULTIPLY_ADD = f"llvm.fmuladd.v{SIMD_WIDTH}f32"


class Vectors:
    """The few vector instructions needed here, written into the function being compiled."""

    def __init__(self, context: Any, builder: ir.IRBuilder) -> None:
        self.context, self.builder = context, builder

    def call(self, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
        kind = ir.FunctionType(result, [each.type for each in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, arguments)

    def spread(self, value: ir.Value) -> ir.Value:
        one = self.builder.insert_element(ir.VectorType(value.type, 1)(None), value, _SMALL(0))
        return self.pick(one, [0] * SIMD_WIDTH)

    def pick(self, vector: ir.Value, lanes: list[int]) -> ir.Value:
        return self.builder.shuffle_vector(vector, vector, ir.VectorType(_SMALL, len(lanes))(lanes))

    def where(self, comparison: str, place: ir.Value) -> ir.Value:
        """Which lanes' numbers compare so with `place`."""
        numbers = ir.VectorType(_SMALL, SIMD_WIDTH)(list(range(SIMD_WIDTH)))
        place = self.builder.trunc(place, _SMALL)
        return self.builder.icmp_signed(comparison, numbers, self.spread(place))

    def load(self, kind: types.Array, row: ir.Value, fill: float) -> ir.Value:
        """The start of a row, with `fill` past its end."""
        array = self.context.make_array(kind)(self.context, self.builder, row)
        vector = ir.VectorType(self.context.get_data_type(kind.dtype), SIMD_WIDTH)
        return self.load_some(array.data, self.where("<", array.nitems), vector(fill))

    def load_some(self, start: ir.Value, inside: ir.Value, fill: ir.Value) -> ir.Value:
        """Read the lanes that are `inside`, and take the others from `fill`."""
        name = f"llvm.masked.load.v{SIMD_WIDTH}{fill.type.element.intrinsic_name}.p0"
        start = self.builder.bitcast(start, fill.type.as_pointer())
        return self.call(name, fill.type, start, _SMALL(4), inside, fill)

    def store_some(self, values: ir.Value, start: ir.Value, inside: ir.Value) -> None:
        """Write the lanes that are `inside`."""
        name = f"llvm.masked.store.v{SIMD_WIDTH}{values.type.element.intrinsic_name}.p0"
        start = self.builder.bitcast(start, values.type.as_pointer())
        self.call(name, ir.VoidType(), values, start, _SMALL(4), inside)

    def larger(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.builder.select(self.builder.fcmp_ordered(">", a, b), a, b)

    def fold(self, vector: ir.Value, join: Callable[[ir.Value, ir.Value], ir.Value]) -> ir.Value:
        """Join the halves of a vector until one number is left."""
        while half := vector.type.count // 2:
            vector = join(*(self.pick(vector, list(range(k, k + half))) for k in (0, half)))
        return self.builder.extract_element(vector, _SMALL(0))


_VALUES, _COUNTS = types.float64[::1], types.int32[::1]


def _plain_best_two(row: np.ndarray, last_of_equals: bool) -> tuple[int, float, float]:
    row = row[:SIMD_WIDTH]
    best = int(np.flatnonzero(~(row < row.max()))[-1 if last_of_equals else 0])
    return best, row[best], np.delete(row, best).max(initial=-math.inf)


@or_interpreted(_plain_best_two)
@intrinsic
def _best_two(_: Any, row: Any, last_of_equals: Any) -> Any:
    """Of a row's first sixteen: the place of the largest value, that value, and the runner-up."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        vectors, (row, last_of_equals) = Vectors(context, builder), arguments
        values = vectors.load(_VALUES, row, -math.inf)
        top = vectors.fold(values, vectors.larger)
        inside = vectors.where("<", context.make_array(_VALUES)(context, builder, row).nitems)
        found = builder.and_(inside, builder.fcmp_unordered(">=", values, vectors.spread(top)))
        bits = builder.zext(builder.bitcast(found, ir.IntType(SIMD_WIDTH)), _WHOLE)
        first = builder.cttz(bits, cgutils.false_bit)
        last = builder.sub(_WHOLE(63), builder.ctlz(bits, cgutils.false_bit))
        below = vectors.fold(builder.select(found, values.type(-math.inf), values), vectors.larger)
        runner_up = builder.select(builder.icmp_signed("==", first, last), below, top)
        best = builder.select(last_of_equals, last, first)
        return context.make_tuple(builder, signature.return_type, [best, top, runner_up])

    return types.Tuple([types.int64, types.float64, types.float64])(_VALUES, types.boolean), emit


@jit
def best_two(row: np.ndarray, last_of_equals: bool) -> tuple[int, float]:
    """The place of a row's largest value, and the largest value in any other place.

    Even among NaNs, it is a place in the row.
    """
    best, top, runner_up = _best_two(row, last_of_equals)
    for start in range(SIMD_WIDTH, len(row), SIMD_WIDTH):
        place, peak, below = _best_two(row[start:], last_of_equals)
        runner_up = max(runner_up, below, min(top, peak))
        if peak > top or (peak == top and last_of_equals):
            best, top = start + place, peak
    return best, runner_up


def _plain_distance(a: np.ndarray, x: float, b: np.ndarray, y: float) -> float:
    return np.abs(a[:SIMD_WIDTH] * float(x) - b[:SIMD_WIDTH] * float(y)).sum()


@or_interpreted(_plain_distance)
@intrinsic
def _distance(_: Any, a: Any, x: Any, b: Any, y: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, _: Any, arguments: Any) -> ir.Value:
        vectors, reals = Vectors(context, builder), ir.VectorType(_REAL, SIMD_WIDTH)
        a, b = (builder.sitofp(vectors.load(_COUNTS, row, 0), reals) for row in arguments[::2])
        x, y = map(vectors.spread, arguments[1::2])
        gaps = builder.fsub(builder.fmul(a, x), builder.fmul(b, y))
        return vectors.fold(vectors.call(f"llvm.fabs.v{SIMD_WIDTH}f64", reals, gaps), builder.fadd)

    return types.float64(_COUNTS, types.float64, _COUNTS, types.float64), emit


@jit
def distance(a: np.ndarray, x: int, b: np.ndarray, y: int) -> float:
    """The sum of |a·x − b·y| over two rows of int32 counts. It is exact below 2^53."""
    total = _distance(a, x, b, y)
    for start in range(SIMD_WIDTH, len(a), SIMD_WIDTH):
        total += _distance(a[start:], x, b[start:], y)
    return total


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
    """Set `out` to `left @ right`, in single precision. Only `left` may be other than contiguous.

    A block of the result stays in vector registers. At 32 by 32 under AVX2, that takes two thirds
    of the time of `np.dot`, and with a plain loop DQN trains at 0.23 of its speed. Each sum is
    taken in order, so it is rounded alike wherever its matrices lie.
    """
    for first in range(0, out.shape[1], SIMD_WIDTH):
        for top in range(0, out.shape[0], ROWS):
            _block(out, left, right, top, first)
