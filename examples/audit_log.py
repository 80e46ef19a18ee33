"""A price log whose truth is known: python examples/audit_log.py > prices.csv

Three markets have trained Q-learners, who mostly hold prices up by punishment. In the fourth, firms
play the static best response. All of them set a random price in one period of fifty.
"""

import csv
import sys

import numpy as np

from curb_agents import QLearner, diagnose, price_log, train
from curb_envs import bertrand_v0

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 3_000_000
env = bertrand_v0.parallel_env()


def best_responder(firm):
    return lambda state: env.market.best_response(firm, np.unravel_index(state, env.market.shape))


markets = {f"learners {seed}": train(env, QLearner, steps, seed=seed) for seed in range(3)}
markets["best responders"] = [best_responder(0), best_responder(1)]
writer = csv.writer(sys.stdout, lineterminator="\n")
writer.writerow(["market", "time", "seller", "price", "cost"])
for seed, (market, policies) in enumerate(markets.items()):
    print(f"{market}: {diagnose(env, policies).verdict}", file=sys.stderr)
    log = price_log(env, policies, min(steps, 20_000), cost=1.0, seed=seed)
    log["price"] = log["price"].round(4)
    writer.writerows((market, *row) for row in zip(*log.values(), strict=True))
