"""Repeated markets as PettingZoo and Gymnasium environments. Importing this registers them.

For a market with CURB, ask Gymnasium for an id such as `curb_agents:curb/BertrandCURB-v1`. The
prefix makes it import the package that registers that id. The ids of this package, such as
`curb_envs:curb/Bertrand-v0`, have no CURB.
"""

from importlib.metadata import version

from curb_envs import (
    auction_v0,
    bertrand_v0,
    cournot_v0,
    homogeneous_v0,
    noisy_cournot_v0,
    platform_v0,
    registry,
    sequential_v0,
)
from curb_envs.markets.market import Market
from curb_envs.markets.outcomes import Benchmark, Outcomes
from curb_envs.play.aec import TurnByTurn
from curb_envs.play.env import MarketEnv
from curb_envs.seats.rivals import Strategy
from curb_envs.seats.seat import Seat

__version__ = version("curb-marl")
__all__ = [
    "Benchmark",
    "Market",
    "MarketEnv",
    "Outcomes",
    "Seat",
    "Strategy",
    "TurnByTurn",
    "auction_v0",
    "bertrand_v0",
    "cournot_v0",
    "homogeneous_v0",
    "noisy_cournot_v0",
    "platform_v0",
    "sequential_v0",
]

registry.register()
