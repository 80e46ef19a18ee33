"""Repeated price competition for one identical good: `curb/Homogeneous-v0`.

An action is an index into a grid of prices, and the cheapest firm sells the one unit. The
observation is the last `memory` joint actions; Asker, Fershtman and Pakes use `memory=0`.

Arguments are those of `curb_envs.markets.homogeneous` and `curb_envs.MarketEnv`:

    n_firms=2, n_actions=100, cost=2.0, reservation=10.0,
    memory=1, max_cycles=None, observation="index", render_mode=None
"""

from typing import Any

from curb_envs.play.aec import TurnByTurn
from curb_envs.play.env import MarketEnv
from curb_envs.registry import make_env


def parallel_env(**options: Any) -> MarketEnv:
    """All firms act at once."""
    return make_env("homogeneous", **options)


def env(**options: Any) -> TurnByTurn:
    """Firms act in turn (PettingZoo's AEC form)."""
    return TurnByTurn(parallel_env(**options))
