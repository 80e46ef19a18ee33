"""SAC and TD3 set real prices, under CURB or (as second argument) the `tax`."""

import sys

from stable_baselines3 import SAC, TD3

from curb_agents import sb3, train
from curb_envs import bertrand_v0
from curb_wrappers import CURB, Continuous, RegretTax

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
remedy = RegretTax if sys.argv[2:] == ["tax"] else CURB
env = Continuous(remedy(bertrand_v0.parallel_env(observation="scaled")))

options = {"gamma": 0.95, "buffer_size": 10_000, "batch_size": 64, "train_freq": 4}
models = [sb3(kind, policy_kwargs={"net_arch": [32, 32]}, **options) for kind in (SAC, TD3)]
result = train(env, models, steps, seed=0)

print(f"collusion index {result.collusion_index:.2f}, prices {result.actions.round(3)}")
