"""Two stock Stable-Baselines3 models learn against each other under CURB.

DQN stores the synthetic transitions in its replay buffer, and PPO adds them to its next update.
"""

import sys

from stable_baselines3 import DQN, PPO

from curb_agents import sb3, train
from curb_envs import bertrand_v0
from curb_wrappers import CURB

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 50_000
env = CURB(bertrand_v0.parallel_env(observation="scaled"))

models = [sb3(DQN, gamma=0.95, buffer_size=10_000), sb3(PPO, gamma=0.95, n_steps=128)]
result = train(env, models, steps, seed=0)

print(f"collusion index {result.collusion_index:.2f}, prices {result.actions.round(3)}")
print("transitions in DQN's buffer:", result.learners["firm_0"].model.replay_buffer.size())
