"""Numbering the distinct observations of batches, in a hash table with linear probing."""

from typing import NamedTuple

import numpy as np

from curb_jit import index, jit

_ODD = np.uint64(0x9E3779B97F4A7C15)


class Table(NamedTuple):
    """Hash tables, one to a row. Two observations with the same 64-bit hash count as one.

    Attributes:
        keys: A hash, or 0 in a free slot, beside its observation's entry in `numbers`.
        counts: How many each table holds. Setting one to 0 empties it.
    """

    keys: np.ndarray
    numbers: np.ndarray
    counts: np.ndarray


def make_table(count: int, room: int) -> Table:
    """`count` tables, for at least `room` observations each."""
    shape = count, 2 ** (2 * room - 1).bit_length()
    return Table(np.zeros(shape, np.uint64), np.zeros(shape, np.uint32), np.zeros(count, np.int64))


@jit
def number_columns(
    table: Table, row: int, bits: np.ndarray, numbers: np.ndarray, firsts: np.ndarray
) -> tuple[int, int]:
    """Write the `numbers` of the columns of `bits`, and to `firsts` the columns that are new.

    Returns the first new number, and how many are new. A table is emptied before it is half full.
    """
    keys, known, first = table.keys[row], table.numbers[row], table.counts[row]
    if first == 0 or 2 * (first + len(numbers)) > len(keys):
        keys[:], first = 0, 0
    count, mask = 0, index(len(keys) - 1)
    for column in range(len(numbers)):
        key = _ODD
        for k in range(len(bits)):
            key = (key ^ bits[k, column]) * _ODD
            key ^= key >> np.uint64(32)
        key, slot = key | np.uint64(1), key >> np.uint64(8) & mask
        while keys[slot] != 0 and keys[slot] != key:
            slot = slot + np.uint64(1) & mask
        if keys[slot] == 0:
            keys[slot], known[slot], firsts[count] = key, first + count, column
            count += 1
        numbers[column] = known[slot]
    table.counts[row] = first + count
    return first, count
