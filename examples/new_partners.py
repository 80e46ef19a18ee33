"""Does collusion, and does its cure, survive a partner that a firm has never met?"""

import sys
from pathlib import Path

from curb_agents import QLearner, cross_play, train_many
from curb_envs import bertrand_v0
from curb_wrappers import CURB

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 3_000_000
market = bertrand_v0.parallel_env()
runs = {
    "plain": train_many(market, QLearner, steps, seeds=6),
    "CURB": train_many(CURB(market), QLearner, steps, seeds=6),
}

frozen = cross_play(market, runs)
Path("results").mkdir(exist_ok=True)
frozen.plot("results/cross-play.png")
print(f"Frozen\n{frozen}")
print(f"Learning on, without CURB\n{cross_play(market, runs, steps)}")
print(f"Exploring again, without CURB\n{cross_play(market, runs, steps, explore=True)}")
