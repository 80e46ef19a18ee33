"""One Q table learns from 256 seats at once, each with a learning rival, under CURB."""

import sys
from functools import partial

import gymnasium
import numpy as np

from curb_agents import QLearner

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
rival = partial(QLearner, exploration_decay=8 / steps)
curb = {"warn_unread": False}  # The loop below reads the synthetic transitions' arrays itself.
seats = gymnasium.make_vec(
    "curb_agents:curb/BertrandCURB-v1", 256, rivals=rival, curb=curb, max_episode_steps=-1
)
q = np.zeros((seats.single_observation_space.n, seats.single_action_space.n))
rng = np.random.default_rng(0)


def learn(states, actions, rewards, following, terminated=False):
    targets = rewards + 0.95 * np.where(terminated, 0, q[following].max(axis=1))
    q[states, actions] += 0.15 * (targets - q[states, actions])


states, _ = seats.reset(seed=0)
for step in range(steps):
    explores = rng.random(256) < np.exp(-8 * step / steps)
    actions = np.where(explores, rng.integers(q.shape[1], size=256), q[states].argmax(axis=1))
    following, rewards, _, _, infos = seats.step(actions)
    learn(states, actions, rewards, following)
    if infos["injected_count"].any():
        filled = np.arange(infos["injected_action"].shape[1]) < infos["injected_count"][:, None]
        fields = ("observation", "action", "reward", "next_observation", "terminated")
        learn(*(infos[f"injected_{field}"][filled] for field in fields))
    states = following

market = seats.unwrapped.market
print(f"{256 * steps:,} steps on the {seats.unwrapped.engine} engine")
print(f"Mean price at the end: {infos['price'].mean():.3f}")
print(f"Nash: {market.nash.actions[0]:.3f}, monopoly: {market.monopoly.actions[0]:.3f}")
