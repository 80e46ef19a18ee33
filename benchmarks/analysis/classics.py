"""The figures of `curb reproduce classics` that a run's usual columns do not hold."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from pettingzoo import ParallelEnv

from curb_agents import QLearner, Result, Role, cross_play, diagnose
from curb_agents.learners.values import QTable, greedy, update
from curb_envs import markets
from curb_jit import jit

Retrain = Callable[..., Result]
PARTNER_SEEDS = 1_000_000
"""A run's new partner comes from the seed this much higher."""
COST, CROWD_STEPS = 2.0, 40_000
ASKER = {"learning_rate": 0.1, "discount": 0.0, "exploration": 0.0}


def turns(env: ParallelEnv, result: Result, retrain: Retrain) -> dict[str, float]:
    """Klein's figures: profit, whether both best respond, and the shape of the market price."""
    report = diagnose(env, result, method="exact")
    prices = np.min(report.cycle, axis=1)
    changes = np.roll(prices, -1) - prices
    return {
        "mean_profit": float(result.profits.mean()),
        "is_nash": report.is_nash,
        "fixed_price": len(report.cycle) == 1,
        "edgeworth_cycle": bool((changes < 0).sum() > (changes > 0).sum()),
    }


def new_partners(env: ParallelEnv, result: Result, retrain: Retrain) -> dict[str, float]:
    """The index with another run's firm: frozen, and after exploring again until converged."""
    runs, seed = [result, retrain(result.seed + PARTNER_SEEDS)], result.seed
    again = cross_play(env, runs, 100_000_000, explore=True, seed=seed, until_converged=True)
    return {"frozen_apart": cross_play(env, runs).apart(), "relearned_apart": again.apart()}


def strangers(env: ParallelEnv, result: Result, retrain: Retrain) -> dict[str, float]:
    """The index with another run's firm, frozen and from random states."""
    runs = [result, retrain(result.seed + PARTNER_SEEDS)]
    return {"frozen_apart": cross_play(env, runs, random_starts=10, seed=result.seed).apart()}


def crowds(env: ParallelEnv, result: Result, retrain: Retrain) -> dict[str, float]:
    """Where the same seed ends with four and five firms, whose payoff tables would not fit."""
    grid, found = markets.homogeneous().grids[0], {}
    for n_firms in (4, 5):
        price = crowd_price(grid, n_firms, result.seed)
        # A common price is an equilibrium if a share of it earns as much as undercutting does.
        holds = (grid[1:] > COST) & ((grid[1:] - COST) / n_firms >= grid[:-1] - COST)
        found[f"price_of_{n_firms}"] = price
        found[f"above_nash_of_{n_firms}"] = float(price > grid[1:][holds].max())
    return found


def crowd_price(grid: np.ndarray, n_firms: int, seed: int, steps: int = CROWD_STEPS) -> float:
    """The last market price of Asker's learners, in a homogeneous market that has no table."""
    tables = []
    for firm in range(n_firms):
        stream = np.random.SeedSequence(seed, spawn_key=[1, firm])
        role = Role(firm, Discrete(1), Discrete(len(grid)), stream)
        tables.append(QLearner(role, initial={"low": 10, "high": 20}, **ASKER).table)
    return float(grid[_undercut(tuple(tables), grid - COST, steps)])


@jit
def _undercut(tables: tuple[QTable, ...], margins: np.ndarray, steps: int) -> int:
    lowest: Any = 0
    for _ in range(steps):
        lowest, sellers = len(margins), 0
        for firm in range(len(tables)):
            lowest = min(lowest, np.int64(greedy(tables[firm], 0)))
        for firm in range(len(tables)):
            sellers += greedy(tables[firm], 0) == lowest
        for firm in range(len(tables)):
            action = greedy(tables[firm], 0)
            update(tables[firm], 0, action, margins[lowest] / sellers * (action == lowest), 0.0)
    return lowest
