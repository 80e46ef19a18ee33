"""The built-in markets, one to a file. Each function returns a `Market`."""

from curb_envs.markets.auctions import auction
from curb_envs.markets.homogeneous import homogeneous
from curb_envs.markets.logit import bertrand
from curb_envs.markets.monitoring import noisy_cournot
from curb_envs.markets.prominence import platform
from curb_envs.markets.quantities import cournot
from curb_envs.markets.sequential import sequential

__all__ = [
    "auction",
    "bertrand",
    "cournot",
    "homogeneous",
    "noisy_cournot",
    "platform",
    "sequential",
]
