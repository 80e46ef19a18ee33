"""The units of λ: from the weight that a user gives to the weight on a firm's rewards."""

from functools import cache

import numpy as np

from curb_envs import Market, checks, markets
from curb_wrappers.payoffs import Payoffs

UNITS = ("paper", "profit", "reward")


def in_rewards(
    weights: np.ndarray, units: str, market: Market | None, payoffs: Payoffs
) -> np.ndarray:
    """Each firm's λ in units of its reward. Without a market, rewards are all that there is."""
    if checks.choice("penalty_units", units, UNITS) == "profit" and market is None:
        raise ValueError("penalty_units='profit' needs a built-in market: use 'reward'.")
    if units == "reward" or market is None:
        return weights
    if units == "paper":
        # The authors' λ is profit in their Bertrand duopoly. This rule of ours carries it to any
        # market, as the same share of what a firm gains from collusion.
        weights = weights * (market.collusion_gain / _gain_in_paper())
    return weights * payoffs.rescaling / market.reward_scale


@cache
def _gain_in_paper() -> float:
    """About 0.1146. It is never rounded, so that in the paper's market λ is exactly profit."""
    return markets.bertrand().collusion_gain
