"""Searches and sums over a short row, sixteen numbers at a time.

numba leaves loops this short unvectorised, so these spell out LLVM's portable vectors. LLVM fits
them to whatever registers the processor has, and the results are exact on any. They are tested on
x86-64 only. With plain loops in their place, a run has this share of its speed:

    `largest` and `argmax`    0.43 for UCB, and 0.16 for Q-learning with 50 actions
    `_leaders`                0.90 for Q-learning under CURB
    `distance`                0.90 for the same
"""

import math
from collections.abc import Callable
from functools import reduce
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


class Vectors:
    """The few vector instructions needed here, written into the function being compiled."""

    def __init__(self, context: Any, builder: ir.IRBuilder) -> None:
        self.context, self.builder = context, builder

    def call(self, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
        kind = ir.FunctionType(result, [each.type for each in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, arguments)

    def spread(self, value: ir.Value, count: int = SIMD_WIDTH) -> ir.Value:
        one = self.builder.insert_element(ir.VectorType(value.type, 1)(None), value, _SMALL(0))
        return self.pick(one, [0] * count)

    def pick(self, vector: ir.Value, lanes: list[int]) -> ir.Value:
        return self.builder.shuffle_vector(vector, vector, ir.VectorType(_SMALL, len(lanes))(lanes))

    def where(self, comparison: str, place: ir.Value) -> ir.Value:
        """Which lanes' numbers compare so with `place`."""
        numbers = ir.VectorType(_SMALL, SIMD_WIDTH)(list(range(SIMD_WIDTH)))
        place = self.builder.trunc(place, _SMALL)
        return self.builder.icmp_signed(comparison, numbers, self.spread(place))

    def load(self, kind: types.Array, row: ir.Value, fill: float) -> tuple[ir.Value, ir.Value]:
        """The start of a row, with `fill` past its end, and which lanes are inside it."""
        array = self.context.make_array(kind)(self.context, self.builder, row)
        item = self.context.get_data_type(kind.dtype)
        vector, inside = ir.VectorType(item, SIMD_WIDTH), self.where("<", array.nitems)
        return self.load_some(array.data, inside, vector([fill] * SIMD_WIDTH)), inside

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

    def address(self, kind: types.Array, row: ir.Value, start: ir.Value, count: int) -> ir.Value:
        """A pointer to `count` numbers of a row, as one vector."""
        data = self.context.make_array(kind)(self.context, self.builder, row).data
        vector = ir.VectorType(self.context.get_data_type(kind.dtype), count)
        return self.builder.bitcast(self.builder.gep(data, [start]), vector.as_pointer())

    def ends(self, bits: ir.Value) -> list[ir.Value]:
        """The places of the lowest and the highest bit that is set."""
        builder, defined = self.builder, cgutils.false_bit
        return [builder.cttz(bits, defined), builder.sub(_WHOLE(63), builder.ctlz(bits, defined))]

    def larger(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.builder.select(self.builder.fcmp_ordered(">", a, b), a, b)

    def fold(self, vector: ir.Value, join: Callable[[ir.Value, ir.Value], ir.Value]) -> ir.Value:
        """Join the halves of a vector until one number is left."""
        while half := vector.type.count // 2:
            vector = join(*(self.pick(vector, list(range(k, k + half))) for k in (0, half)))
        return self.builder.extract_element(vector, _SMALL(0))


_VALUES, _COUNTS = types.float64[::1], types.int32[::1]


def _plain_largest(row: np.ndarray, skip: int) -> float:
    return max((v for k, v in enumerate(row[:SIMD_WIDTH]) if k != skip), default=-math.inf)


def _plain_reach(row: np.ndarray, level: float) -> tuple[int, int]:
    places = np.flatnonzero(~(row[:SIMD_WIDTH] < level)).tolist()
    return (places[0], places[-1]) if places else (64, -1)


def _plain_distance(a: np.ndarray, x: float, b: np.ndarray, y: float) -> float:
    return np.abs(a[:SIMD_WIDTH] * float(x) - b[:SIMD_WIDTH] * float(y)).sum()


@or_interpreted(_plain_largest)
@intrinsic
def _largest(_: Any, row: Any, skip: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, _: Any, arguments: Any) -> ir.Value:
        vectors, (row, skip) = Vectors(context, builder), arguments
        values, _ = vectors.load(_VALUES, row, -math.inf)
        values = builder.select(vectors.where("==", skip), vectors.spread(_REAL(-math.inf)), values)
        return vectors.fold(values, vectors.larger)

    return types.float64(_VALUES, types.int64), emit


@or_interpreted(_plain_reach)
@intrinsic
def _reach(_: Any, row: Any, level: Any) -> Any:
    """The first and the last place that is not below `level`: 64 and −1 if there is none."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        vectors, (row, level) = Vectors(context, builder), arguments
        values, inside = vectors.load(_VALUES, row, -math.inf)
        found = builder.and_(inside, builder.fcmp_unordered(">=", values, vectors.spread(level)))
        bits = builder.zext(builder.bitcast(found, ir.IntType(SIMD_WIDTH)), _WHOLE)
        return context.make_tuple(builder, signature.return_type, vectors.ends(bits))

    return types.UniTuple(types.int64, 2)(_VALUES, types.float64), emit


@or_interpreted(_plain_distance)
@intrinsic
def _distance(_: Any, a: Any, x: Any, b: Any, y: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, _: Any, arguments: Any) -> ir.Value:
        vectors, reals = Vectors(context, builder), ir.VectorType(_REAL, SIMD_WIDTH)
        scaled = [
            builder.fmul(
                builder.sitofp(vectors.load(_COUNTS, row, 0)[0], reals), vectors.spread(factor)
            )
            for row, factor in (arguments[:2], arguments[2:])
        ]
        gaps = vectors.call(f"llvm.fabs.v{SIMD_WIDTH}f64", reals, builder.fsub(*scaled))
        return vectors.fold(gaps, builder.fadd)

    return types.float64(_COUNTS, types.float64, _COUNTS, types.float64), emit


def _plain_leaders(row: np.ndarray) -> tuple[int, int, float, float]:
    top = _plain_largest(row, -1)
    return *_plain_reach(row, top), top, max(row[row < top], default=-math.inf)


@or_interpreted(_plain_leaders)
@intrinsic
def _leaders(_: Any, row: Any) -> Any:
    """The first and last place of the largest of 4 to 16 values, that value, and the next below.

    The row is read as four quarters, which overlap where it is short. That takes no masks.
    """

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        vectors, (row,) = Vectors(context, builder), arguments
        end = builder.sub(context.make_array(_VALUES)(context, builder, row).nitems, _WHOLE(4))
        starts = [vectors.call("llvm.umin.i64", _WHOLE, _WHOLE(k), end) for k in (0, 4, 8)] + [end]
        quarters = [builder.load(vectors.address(_VALUES, row, k, 4), align=8) for k in starts]
        top = vectors.fold(reduce(vectors.larger, quarters), vectors.larger)
        bits, others = _WHOLE(0), []
        for start, quarter in zip(starts, quarters, strict=True):
            found = builder.fcmp_unordered(">=", quarter, vectors.spread(top, 4))
            four = builder.zext(builder.bitcast(found, ir.IntType(4)), _WHOLE)
            bits = builder.or_(bits, builder.shl(four, start))
            others.append(builder.select(found, quarter.type([-math.inf] * 4), quarter))
        below = vectors.fold(reduce(vectors.larger, others), vectors.larger)
        return context.make_tuple(builder, signature.return_type, [*vectors.ends(bits), top, below])

    return types.Tuple([types.int64, types.int64, types.float64, types.float64])(_VALUES), emit


@jit
def largest(row: np.ndarray, skip: int) -> float:
    """The largest value of a row, leaving out the place `skip`, which may be −1 for none."""
    top = _largest(row, skip)
    for start in range(SIMD_WIDTH, len(row), SIMD_WIDTH):
        top = max(top, _largest(row[start:], skip - start))
    return top


@jit
def argmax(row: np.ndarray, last_of_equals: bool) -> int:
    """The place of a row's largest value. Even among NaNs, it is a place in the row."""
    top = largest(row, -1)
    first, last = _reach(row, top)
    for start in range(SIMD_WIDTH, len(row), SIMD_WIDTH):
        low, high = _reach(row[start:], top)
        if high >= 0:
            first, last = first if last >= 0 else start + low, start + high
    return last if last_of_equals else first


@jit
def is_short(length: int) -> bool:
    """Whether `best_two` takes its quick way with a row of this length."""
    return 4 <= length <= SIMD_WIDTH


@jit
def best_two(row: np.ndarray, last_of_equals: bool) -> tuple[int, float]:
    """`argmax`, and the largest value in any other place."""
    if is_short(len(row)):
        first, last, top, below = _leaders(row)
        return last if last_of_equals else first, below if first == last else top
    best = argmax(row, last_of_equals)
    return best, largest(row, best)


@jit
def distance(a: np.ndarray, x: int, b: np.ndarray, y: int) -> float:
    """The sum of |a·x − b·y| over two rows of int32 counts. It is exact below 2^53."""
    total = _distance(a, x, b, y)
    for start in range(SIMD_WIDTH, len(a), SIMD_WIDTH):
        total += _distance(a[start:], x, b[start:], y)
    return total
