"""NumPy's generators in compiled code, where they arrive as addresses.

numba takes microseconds to receive one `Generator`, and a step of all copies needs hundreds.
"""

import ctypes
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic, overload

# numba's own `integers` allocates an array for each draw, which code without `_nrt` cannot do.
from numba.np.random.random_methods import buffered_bounded_lemire_uint32 as bounded_uint32
from numpy.random import Generator

from curb_jit.arrays import INTERPRETED, or_interpreted, signed

_GENERATOR = numba.typeof(np.random.default_rng(0))
_FIELDS = ("state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double")
"""NumPy's `bitgen_t` begins with these, in this order."""
_address_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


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
    def draw(rng: Any, count: Any) -> int:
        return signed(bounded_uint32(rng.bit_generator, count - 1)) if count > 1 else 0

    return draw
