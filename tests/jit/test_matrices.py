import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from curb_jit.simd import multiply

SIZES = st.integers(1, 40)


@given(SIZES, SIZES, SIZES)
def test_a_product_is_numpys_and_stays_inside_its_result(rows, terms, columns):
    rng = np.random.default_rng(0)
    left = rng.integers(-9, 9, (terms, 2 * rows)).astype(np.float32).T[::2]
    right = rng.integers(-9, 9, (terms, columns)).astype(np.float32)
    room = np.full((rows + 16, columns), np.nan, np.float32)
    multiply(room[:rows], left, right)
    np.testing.assert_array_equal(room[:rows], left @ right)
    assert np.isnan(room[rows:]).all()
