"""Experiments with markets that switch, many firms and real prices."""

import sys

import numpy as np
import pandas as pd
import pytest

from curb_benchmarks.analysis import random_play
from curb_benchmarks.planning import experiment
from curb_envs import MarketEnv, bertrand_v0, markets
from curb_wrappers import Continuous

SWITCHING = {"name": "switching", "grid": [1.4, 1.6, 1.8], "chances": [[0.5, 0.5]] * 2}
TWO = [{"quality": 1.8}, {"name": "bertrand"}]


def test_switching_is_reproduced_with_its_verdicts_and_random_play(curb, tmp_path):
    assert "above Nash and held by punishment" in curb("reproduce switching --seeds 1 --steps 300")
    summary = pd.read_csv(tmp_path / "results/switching/summary.csv")
    market = experiment.load_built_in("switching").conditions[0].settings["market"]
    stages = [markets.bertrand(quality=q, grid=market["markets"][0]["grid"]) for q in (1.8, 2.2)]
    random, nash, monopoly = np.mean(
        [[m.profits.mean(), m.nash.profits[0], m.monopoly.profits[0]] for m in stages], axis=0
    )
    assert summary.random_index.tolist() == pytest.approx(
        [(random - nash) / (monopoly - nash)] * 6, abs=0.01
    )
    assert set(summary.diagnosed_by) == {"exact"}
    assert (tmp_path / "results/switching/verdicts.png").exists()


def test_random_play_is_of_real_prices_where_firms_set_them():
    market = bertrand_v0.parallel_env(grid=[1.0, 2.6]).market
    shares = np.clip(np.linspace(-0.5, 1.5, 400), 0, 1)
    joints = np.stack(np.meshgrid(shares, shares), axis=-1)
    for wrap, actions in ((lambda env: env, joints.round()), (Continuous, joints)):
        wanted = market.collusion_index(market.expected(actions)[..., :2]).mean()
        found = random_play.index(wrap(MarketEnv(market)), None, None)
        assert found == {"random_index": pytest.approx(wanted, abs=0.02)}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({}, "market.markets=None"),
        ({"markets": [{"name": "mine:slump"}, {}]}, "function of yours"),
        ({"markets": TWO, "qality": 2}, "Did you mean 'quality'"),
        ({"markets": TWO, "chances": [[0.5, 0.6]] * 2}, "sum is 1.1"),
        ({"markets": TWO, "grid": "anchored"}, "one grid= list"),
    ],
)
def test_a_bad_switching_table(table, message):
    with pytest.raises(ValueError, match=message):
        experiment.parse({"name": "s", "market": SWITCHING | table})


@pytest.mark.slow
def test_results_in_ones_own_market_without_a_table_are_read_without_its_code(curb, tmp_path):
    (tmp_path / "crowd.py").write_text(
        "from curb_envs import Market, markets\n"
        "def six():\n"
        "    both = [markets.cournot(6, intercept=d, grid=range(14, 34)) for d in (190, 210)]\n"
        "    return Market.switching(both, [[0.5, 0.5]] * 2)\n"
    )
    rules = ", ".join(['"monopoly"'] * 6)
    (tmp_path / "s.toml").write_text(
        f'seeds = 1\nsteps = 50\nmarket = {{ name = "crowd:six" }}\nlearners = [{rules}]'
    )
    curb("run s.toml --jobs 1")
    curb("run s.toml --jobs 1")
    (tmp_path / "crowd.py").unlink()
    del sys.modules["crowd"]
    curb("diagnose results/s")
    (row,) = pd.read_csv(next(tmp_path.rglob("diagnosis.csv"))).itertuples()
    assert (row.method, row.verdict) == ("simulation", "above Nash without punishment")
