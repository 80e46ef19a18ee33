"""From a profit function to a figure that compares two remedies: results/own-market.png."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from curb_agents import QLearner, train_many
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

figure = Figure(figsize=(6, 3.5), layout="constrained")
axes = figure.add_subplot(xlabel="steps", ylabel="collusion index: 0 is Nash, 1 monopoly")
for name, env in envs.items():
    runs = train_many(env, QLearner, steps, seeds=10)
    curve = np.mean([run.curves.collusion_index for run in runs], axis=0)
    axes.plot(runs[0].curves.steps, curve, label=name)
    print(f"{name}: collusion index {np.mean([run.collusion_index for run in runs]):.2f}")
axes.legend()
Path("results").mkdir(exist_ok=True)
figure.savefig("results/own-market.png", dpi=150)
