"""The vector routines against NumPy, on rows that end inside, at and beyond a register."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from curb_jit.simd import best_two, distance

LENGTHS = [1, 2, 3, 4, 7, 13, 15, 16, 17, 32, 33, 50]


def fenced(values, fence):
    """The values, with a neighbour on each side that would change any result that read it."""
    return np.concatenate([[fence], values, [fence] * 20]).astype(values.dtype)[1:-20]


@pytest.mark.parametrize("length", LENGTHS)
def test_searches_match_numpy(length):
    rng = np.random.default_rng(length)
    for levels in ([-2.0, -1.0], [-np.inf], [-np.inf, 0.0, np.inf], rng.normal(size=60)):
        for _ in range(30):
            row = fenced(rng.choice(levels, length), np.inf)
            ties = np.flatnonzero(row == row.max())
            for last, best in enumerate(ties[[0, -1]]):
                assert best_two(row, bool(last)) == (
                    best,
                    np.delete(row, best).max(initial=-np.inf),
                )


@pytest.mark.parametrize("length", LENGTHS)
def test_a_row_with_nans_still_gives_a_place_in_it(length):
    rng = np.random.default_rng(length)
    for share in np.linspace(0, 1, 40):
        row = fenced(np.where(rng.random(length) < share, np.nan, rng.random(length)), np.nan)
        assert {best_two(row, False)[0], best_two(row, True)[0]} <= set(range(length))


@given(st.lists(st.tuples(*[st.integers(0, 10**6)] * 2), min_size=1, max_size=50), st.data())
def test_the_distance_is_exact_for_the_longest_window(counts, data):
    x, y = (data.draw(st.integers(0, 10**6)) for _ in range(2))
    a, b = (fenced(column, 7) for column in np.array(counts, np.int32).T)
    assert distance(a, x, b, y) == sum(abs(p * x - q * y) for p, q in counts)
