from pathlib import Path

import numpy as np
import pandas as pd
import pytest

PRICES = Path(__file__).parents[3] / "shared" / "data" / "prices"


@pytest.fixture
def real():
    if not PRICES.is_dir():
        pytest.skip("the real price logs are not in ../shared/data/prices")
    return PRICES


@pytest.fixture
def duel():
    """A daily log in which B answers A's one-day sales, by `depth` times as much, for `days`."""

    def make(periods=400, depth=1.0, days=1, seed=0):
        rng = np.random.default_rng(seed)
        sales = (rng.random(periods) < 0.06) * rng.integers(2, 9, periods)
        answer = np.max([np.roll(sales, lag) for lag in range(1, days + 1)], axis=0)
        own = (rng.random(periods) < 0.03) * 2
        wide = {"A": 200.0 - sales, "B": 200.0 - depth * answer - own}
        frame = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=periods), **wide})
        return frame.melt("time", var_name="seller", value_name="price").assign(cost=150)

    return make


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8", name="log.csv"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write
