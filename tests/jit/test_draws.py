import numpy as np
import pytest

from curb_jit.generators import borrowed, can_borrow, draw


@pytest.mark.parametrize("seed", range(3))
def test_borrowed_draws_are_numpys_and_the_generator_goes_on_from_them(seed):
    lent, kept = np.random.default_rng(seed), np.random.default_rng(seed)
    assert lent.integers(9, dtype=np.uint32) == kept.integers(9, dtype=np.uint32)  # Half is kept.
    with borrowed([lent]) as rows:
        assert [draw(rows[0]) for _ in range(500)] == kept.random(500).tolist()
    assert lent.bit_generator.state == kept.bit_generator.state


def test_only_separate_default_generators_are_borrowed():
    one, other = np.random.default_rng(0), np.random.default_rng(0)
    assert can_borrow([one, other])
    assert not can_borrow([one, np.random.Generator(one.bit_generator)])
    assert not can_borrow([one, np.random.Generator(np.random.PCG64DXSM(0))])
