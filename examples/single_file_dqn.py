"""A DQN in one file against a Q-learner, under CURB or (as second argument) the `tax`.

With `paper` as second argument, λ is 0.2 in place of 0.5.
All that CURB asks of such a loop is the two lines that call `injected_in`.
"""

import copy
import sys
from collections import deque

import gymnasium
import numpy as np
import torch
from torch import nn

from curb_agents import QLearner, injected_in

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 50_000
REMEDIES = {"paper": {"curb": "paper"}, "tax": {"curb": False, "regret_tax": True}}
remedy = REMEDIES[sys.argv[2]] if len(sys.argv) > 2 else {}
DISCOUNT, BATCH, TRAIN_EVERY, TARGET_EVERY = 0.95, 32, 4, 400
torch.manual_seed(0)
rng = np.random.default_rng(0)

env = gymnasium.make(
    "curb_agents:curb/BertrandCURB-v1", rivals=QLearner, observation="scaled", **remedy
)
n_inputs, n_actions = env.observation_space.shape[0], int(env.action_space.n)
network = nn.Sequential(
    nn.Linear(n_inputs, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, n_actions)
)
target, optimiser = copy.deepcopy(network), torch.optim.Adam(network.parameters(), 1e-3)
buffer = deque(maxlen=10_000)

observation, _ = env.reset(seed=0)
for step in range(1, steps + 1):
    if rng.random() < max(0.02, 1 - 2 * step / steps):
        action = int(rng.integers(n_actions))
    else:
        action = int(network(torch.from_numpy(observation)).argmax())
    following, reward, terminated, truncated, info = env.step(action)
    buffer.append((observation, action, reward, following, terminated))
    for t in injected_in(info):
        buffer.append((t.observation, t.action, t.reward, t.next_observation, t.terminated))
    observation = env.reset()[0] if terminated or truncated else following

    if step >= BATCH and step % TRAIN_EVERY == 0:
        rows = [buffer[row] for row in rng.integers(len(buffer), size=BATCH)]
        seen, played, paid, then, ended = (
            torch.from_numpy(np.array(column)) for column in zip(*rows, strict=True)
        )
        with torch.no_grad():
            goal = paid.float() + DISCOUNT * ~ended * target(then).amax(dim=1)
        loss = nn.functional.mse_loss(network(seen)[range(BATCH), played], goal)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    if step % TARGET_EVERY == 0:
        target.load_state_dict(network.state_dict())

print(f"last price: {info['price']:.3f}")
print(f"{len(buffer)} rows in the buffer after {steps} steps")
