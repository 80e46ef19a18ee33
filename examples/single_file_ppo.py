"""A PPO in one file, on a vector of seats with Q-learning rivals, under CURB.

The penalty is in the reward. Injection takes only the lines marked CURB, in any on-policy code:
keep the synthetic transitions, and add each to the next update as a sample of its own.
"""

import sys

import gymnasium
import numpy as np
import torch
from torch import nn
from torch.distributions import Categorical

from curb_agents import QLearner, injected_in

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 50_000
SEATS, ROLLOUT, EPOCHS, MINIBATCHES = 8, 100, 4, 4
DISCOUNT, GAE_LAMBDA, CLIP = 0.95, 0.9, 0.2
torch.manual_seed(0)

# The game never ends, so no step below has to look out for a reset.
seats = gymnasium.make_vec(
    "curb_agents:curb/BertrandCURB-v1",
    SEATS,
    rivals=QLearner,
    observation="scaled",
    max_episode_steps=-1,
)
n_inputs, n_actions = seats.single_observation_space.shape[0], int(seats.single_action_space.n)
actor = nn.Sequential(nn.Linear(n_inputs, 32), nn.Tanh(), nn.Linear(32, n_actions))
critic = nn.Sequential(nn.Linear(n_inputs, 32), nn.Tanh(), nn.Linear(32, 1), nn.Flatten(-2))
optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters()], 3e-3)


def columns(rows):
    return [torch.as_tensor(np.array(column)) for column in zip(*rows, strict=True)]


@torch.no_grad()
def one_step_advantages(seen, rewards, following, terminated):
    return rewards.float() + DISCOUNT * ~terminated * critic(following) - critic(seen)


def update(seen, actions, advantages):
    with torch.no_grad():  # The policy has not changed since it chose the real actions.
        old = Categorical(logits=actor(seen)).log_prob(actions)
        returns = advantages + critic(seen)
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(seen)).tensor_split(MINIBATCHES):
            ratio = (
                Categorical(logits=actor(seen[rows])).log_prob(actions[rows]) - old[rows]
            ).exp()
            clipped = ratio.clamp(1 - CLIP, 1 + CLIP)
            gain = torch.min(ratio * advantages[rows], clipped * advantages[rows]).mean()
            optimiser.zero_grad()
            (nn.functional.mse_loss(critic(seen[rows]), returns[rows]) - gain).backward()
            optimiser.step()


observations, _ = seats.reset(seed=0)
for _ in range(max(steps // ROLLOUT, 1)):
    real, synthetic = [], []
    for _ in range(ROLLOUT):
        chosen = Categorical(logits=actor(torch.from_numpy(observations))).sample().numpy()
        following, rewards, terminated, _, infos = seats.step(chosen)
        real.append((observations, chosen, rewards, following, terminated))
        for seat in infos["injected_count"].nonzero()[0]:  # CURB
            synthetic += [transition[1:6] for transition in injected_in(infos, seat)]  # CURB
        observations = following

    seen, actions, *outcomes = columns(real)
    advantages = one_step_advantages(seen, *outcomes)
    for step in reversed(range(ROLLOUT - 1)):
        advantages[step] += DISCOUNT * GAE_LAMBDA * advantages[step + 1]
    batch = [each.flatten(0, 1) for each in (seen, actions, advantages)]

    # A synthetic transition is part of no trajectory, so its advantage has one step.
    if synthetic:  # CURB
        seen, actions, *outcomes = columns(synthetic)  # CURB
        added = seen, actions, one_step_advantages(seen, *outcomes)  # CURB
        batch = [torch.cat(pair) for pair in zip(batch, added, strict=True)]  # CURB
    update(*batch)

print(f"mean price at the end: {infos['price'].mean():.3f}")
print(f"the last update had {ROLLOUT * SEATS} real samples and {len(synthetic)} synthetic ones")
