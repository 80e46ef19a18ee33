"""A measure for experiments: the collusion index of firms that choose at random."""

from collections.abc import Callable

import numpy as np
from pettingzoo import ParallelEnv

from curb_agents import Result
from curb_envs.play.env import layers

DRAWS = 100_000


def index(env: ParallelEnv, result: Result, retrain: Callable[..., Result]) -> dict[str, float]:
    """Of uniform actions in each firm's own space, from a sample that is the same for all runs."""
    market, rng = env.unwrapped.market, np.random.default_rng(0)
    tops = np.array(market.shape) - 1
    actions = np.clip(rng.uniform(-0.5, tops + 0.5, (DRAWS, len(tops))), 0, tops)
    real = [firm for each in layers(env) for firm in vars(each).get("real_firms", {}).values()]
    actions = np.where(np.isin(np.arange(len(tops)), real), actions, actions.round())
    regimes = np.arange(market.n_stage_games)[:, None]
    profits = market.regime_shares @ market.expected(actions, regimes).mean(axis=1)
    return {"random_index": float(market.collusion_index(profits[: len(tops)]))}
