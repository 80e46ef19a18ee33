"""Each copy's random generators, as a table of addresses.

numba takes microseconds to receive one `Generator`, and a step of all copies needs hundreds.
"""

import ctypes
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.random import Generator

from curb_envs.support.jit import INTERPRETED, jit, or_interpreted
from curb_envs.support.pinning import make_generator

BYTES = 1_000
"""About what a generator takes."""
_address_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


class Streams:
    """Generators by `[copy, stream]`, kept alive here, and the `table` that points to them."""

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
def _generator_at(_: Any, address: Any) -> Any:
    kind = types.NumPyRandomGeneratorType("NumPyRandomGeneratorType")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # NumPy's `bitgen_t` begins with the state and the three functions, in this order.
        first = builder.inttoptr(values[0], cgutils.intp_t.as_pointer())
        words = (builder.load(builder.gep(first, [cgutils.intp_t(k)])) for k in range(4))
        return make_generator(context, builder, kind, words)

    return kind(address), emit


@jit
def stream(table: np.ndarray, number: int) -> Generator:
    """One of the generators in a copy's part of the table. For compiled code only."""
    return _generator_at(table[number])
