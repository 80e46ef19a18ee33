"""Two Q-learners learn to hold prices high. Under CURB they do not."""

import sys

from curb_agents import QLearner, train
from curb_envs import bertrand_v0
from curb_wrappers import CURB

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 3_000_000

plain = train(bertrand_v0.parallel_env(), QLearner, steps, seed=0)
cured = train(CURB(bertrand_v0.parallel_env()), QLearner, steps, seed=0)

for name, result in (("plain", plain), ("CURB", cured)):
    print(f"{name}: collusion index {result.collusion_index:.2f}, prices {result.actions.round(3)}")
