"""The figures that only `curb reproduce classics` has."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from curb_agents import Frozen, QLearner, train
from curb_benchmarks.analysis import classics
from curb_envs import homogeneous_v0, sequential_v0


def test_a_market_without_a_table_plays_as_one_with():
    env = homogeneous_v0.parallel_env(n_firms=4, n_actions=12, memory=0)
    initial = {"low": 10, "high": 20, "units": "profit"}
    grid, ends = env.market.grids[0], set()
    for seed in range(4):
        train(env, partial(QLearner, initial=initial, **classics.ASKER), 300, seed, "python")
        ends.add(price := grid[min(env.last_actions)])
        assert classics.crowd_price(grid, 4, seed, steps=300) == price
    assert len(ends) > 1


def test_the_second_price_above_cost_is_an_equilibrium_of_four_but_not_of_five(monkeypatch):
    monkeypatch.setattr(classics, "crowd_price", lambda grid, n_firms, seed: grid[21])
    found = classics.crowds(None, SimpleNamespace(seed=0), None)
    assert found["price_of_4"] == pytest.approx(2.1291, abs=1e-4)
    assert (found["above_nash_of_4"], found["above_nash_of_5"]) == (0, 1)


def test_the_most_competitive_cycle_earns_the_benchmark():
    env, undercut = sequential_v0.parallel_env(), np.array([4, 0, 1, 2, 3, 3, 3] * 2)
    result = train(env, lambda role: Frozen(undercut.__getitem__), 1000)
    found = classics.turns(env, result, None)
    assert found["mean_profit"] == pytest.approx(env.market.nash.profits[0])
    assert (found["edgeworth_cycle"], found["fixed_price"]) == (True, False)
