"""Repeated Cournot under imperfect monitoring: `curb/NoisyCournot-v0`.

As `cournot_v0`, but demand is random and the observation is the last `memory` market prices.

Arguments are those of `curb_envs.markets.noisy_cournot` and `curb_envs.MarketEnv`:

    n_firms=2, intercepts=(290, 310), grid=(70, 72.5, ..., 105), sees="price",
    memory=1, max_cycles=None, observation="index", render_mode=None
"""

from typing import Any

from curb_envs.play.aec import TurnByTurn
from curb_envs.play.env import MarketEnv
from curb_envs.registry import make_env


def parallel_env(**options: Any) -> MarketEnv:
    """All firms act at once."""
    return make_env("noisy_cournot", **options)


def env(**options: Any) -> TurnByTurn:
    """Firms act in turn (PettingZoo's AEC form)."""
    return TurnByTurn(parallel_env(**options))
