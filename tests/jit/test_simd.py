"""The vector routines against NumPy, on rows that end inside, at and beyond a register."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from curb_jit import jit
from curb_jit.simd import add_row, argmax, best_two, distance, largest, short_distance
from curb_wrappers.curb.penalty import LONGEST_SMALL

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
            assert (argmax(row, False), argmax(row, True)) == (ties[0], ties[-1])
            assert largest(row, -1) == row.max()
            for last, best in enumerate(ties[[0, -1]]):
                assert best_two(row, bool(last)) == (
                    best,
                    np.delete(row, best).max(initial=-np.inf),
                )
            skip = rng.integers(length)
            assert largest(row, skip) == np.delete(row, skip).max(initial=-np.inf)


@pytest.mark.parametrize("length", LENGTHS)
def test_a_row_with_nans_still_gives_a_place_in_it(length):
    rng = np.random.default_rng(length)
    for share in np.linspace(0, 1, 40):
        row = fenced(np.where(rng.random(length) < share, np.nan, rng.random(length)), np.nan)
        assert {argmax(row, False), argmax(row, True), best_two(row, True)[0]} <= set(range(length))


@given(st.lists(st.tuples(*[st.integers(0, 10**6)] * 2), min_size=1, max_size=50), st.data())
def test_the_distance_is_exact_for_the_longest_window(counts, data):
    x, y = (data.draw(st.integers(0, 10**6)) for _ in range(2))
    a, b = (fenced(column, 7) for column in np.array(counts, np.int32).T)
    assert distance(a, x, b, y) == sum(abs(p * x - q * y) for p, q in counts)


def test_the_short_distance_is_exact_for_the_longest_window_that_takes_it():
    rng, half = np.random.default_rng(0), LONGEST_SMALL // 2
    for shares in (np.eye(16)[[0, 15]], *rng.dirichlet(np.full(16, 0.2), (20, 2))):
        a, b = (rng.multinomial(half + k, shares[k]) for k in (0, 1))
        found = compiled_short_distance(a.astype(np.int32), half + 1, b.astype(np.int32), half)
        assert found == np.abs(a * (half + 1) - b * half).sum()


@jit
def compiled_short_distance(a, x, b, y):
    return short_distance(a, x, b, y)


@pytest.mark.parametrize("count", [0, 3, 4, 5, 9])
def test_adding_a_row_stops_at_its_count(count):
    total = np.ones(12)
    add_row(total, np.arange(12.0), count)
    assert total.tolist() == [1 + k * (k < count) for k in range(12)]
