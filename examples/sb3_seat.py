"""One Stable-Baselines3 DQN, in its own training loop, against a Q-learner under CURB."""

import sys

import gymnasium
from stable_baselines3 import DQN

from curb_agents import InjectionCallback, QLearner

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 50_000
env = gymnasium.make("curb_agents:curb/BertrandCURB-v1", rivals=QLearner, curb={"penalty": 0.5})

model = DQN("MlpPolicy", env, gamma=0.95, seed=0).learn(steps, callback=InjectionCallback())

print(f"{steps} real steps, {model.replay_buffer.size() - steps} injected")
