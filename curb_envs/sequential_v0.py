"""Two firms that set prices in turn: `curb/Sequential-v0`.

`firm_0` moves first. A price stands until its firm moves again, and both firms earn in every
period. The observation is `n_actions * (the firm that moves next) + (the action just taken)`.

Arguments are those of `curb_envs.markets.sequential` and `curb_envs.MarketEnv`:

    n_actions=7, memory=1, max_cycles=None, observation="index", render_mode=None
"""

from typing import Any

from curb_envs.play.aec import TurnByTurn
from curb_envs.play.env import MarketEnv
from curb_envs.registry import make_env


def parallel_env(**options: Any) -> MarketEnv:
    """A step is a period, in which the idle firm's action is ignored."""
    return make_env("sequential", **options)


def env(**options: Any) -> TurnByTurn:
    """PettingZoo's AEC form, in which only the firm that may move is asked."""
    return TurnByTurn(parallel_env(**options))
