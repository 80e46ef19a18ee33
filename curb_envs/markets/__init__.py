"""The built-in markets, with a file for each kind of demand. Each function returns a `Market`."""

from curb_envs.markets.auctions import auction
from curb_envs.markets.homogeneous import homogeneous, sequential
from curb_envs.markets.logit import bertrand, platform
from curb_envs.markets.quantities import cournot, noisy_cournot

__all__ = [
    "auction",
    "bertrand",
    "cournot",
    "homogeneous",
    "noisy_cournot",
    "platform",
    "sequential",
]
