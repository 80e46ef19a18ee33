"""DQN with and without CURB. All eight networks of the four runs train as one batch."""

import sys

from curb_agents import DQNLearner, train_many
from curb_envs import bertrand_v0
from curb_wrappers import CURB

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
market = bertrand_v0.parallel_env()

results = train_many([market, CURB(market)], DQNLearner, steps, seeds=2)

for name, result in zip(("plain", "plain", "CURB", "CURB"), results, strict=True):
    print(f"{name}, seed {result.seed}: collusion index {result.collusion_index:.2f}")
