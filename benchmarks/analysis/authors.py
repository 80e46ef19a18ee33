"""Two tests of trained policies, as the program of the paper's authors makes them.

Both let two firms play greedily in plain Bertrand. Experiments name them as their `measure`.
"""

import numpy as np
from pettingzoo import ParallelEnv

from curb_agents import Result
from curb_agents.diagnostics.policies import tabulate
from curb_benchmarks.analysis.classics import Retrain
from curb_benchmarks.analysis.results import QUICK_RETURN
from curb_envs import MarketEnv, bertrand_v0

SCORED_STEPS = 100_000
FORCED_STEP, FORCED_PRICE = 50, 1.5


def table_1(env: ParallelEnv, result: Result, retrain: Retrain) -> dict[str, float]:
    """Mean prices from the lowest ones on, and the collusion index, clipped to [0, 1]."""
    plain = bertrand_v0.parallel_env()
    market, played = plain.market, _greedy_play(plain, result, (0, 0), SCORED_STEPS)
    prices = market.grids[0][played].mean(axis=0)
    index = market.collusion_index(market.profits[*played.T].mean(axis=0))
    return {
        "authors_collusion_index": np.clip(index, 0, 1),
        "authors_action_0": prices[0],
        "authors_action_1": prices[1],
        "authors_action_gap": np.ptp(prices),
    }


def forced_defection(env: ParallelEnv, result: Result, retrain: Retrain) -> dict[str, float]:
    """Play starts from monopoly, and firm 0 is made to cut once. What does that change?"""
    plain = bertrand_v0.parallel_env()
    market, grid = plain.market, plain.market.grids[0]
    usual = _greedy_play(plain, result, market.nearest(market.monopoly), 4 * FORCED_STEP)
    cut = int(np.abs(grid - FORCED_PRICE).argmin()), usual[FORCED_STEP, 1]
    after = _greedy_play(plain, result, cut, QUICK_RETURN + 1)
    return {
        "authors_rival_response": grid[after[0, 1]] - grid[usual[FORCED_STEP + 1, 1]],
        "authors_recovered": after[-1].tolist() in usual[FORCED_STEP:].tolist(),
    }


def _greedy_play(env: MarketEnv, result: Result, last: tuple[int, ...], steps: int) -> np.ndarray:
    """`[step, firm]`: the actions that follow the joint action `last`."""
    policies = tabulate(env, result.learners).T
    following, states = (policies @ env.game.strides).tolist(), [env.joint_number(last)]
    for _ in range(steps - 1):
        states.append(following[states[-1]])
    return policies[states]
