"""From a profit function to a figure that compares two remedies: results/own-market.png."""

import sys
from pathlib import Path

import numpy as np

from curb_agents import QLearner, compare, train_many
from curb_envs import Market, MarketEnv
from curb_wrappers import CURB, PriceRule


def profit(prices):
    """Each firm sells less as its own price rises, and more as its rival's does. A unit costs 1."""
    return (prices - 1) * (10 - 2 * prices + prices[::-1])


steps = int(sys.argv[1]) if len(sys.argv) > 1 else 3_000_000
market = Market.from_profit(profit, [np.linspace(3.75, 5.75, 9)] * 2)
print(f"Nash prices: {market.nash.actions.round(3)}, monopoly: {market.monopoly.actions.round(3)}")
envs = {
    "no remedy": MarketEnv(market),
    "a rise every 3 periods": PriceRule(MarketEnv(market), rise_every=3),
    "CURB": CURB(MarketEnv(market)),
}

runs = {name: train_many(env, QLearner, steps, seeds=10) for name, env in envs.items()}
print(comparison := compare(runs))
Path("results").mkdir(exist_ok=True)
comparison.plot_curves().figure.savefig("results/own-market.png", dpi=150)
