"""A hand-written learner and training loop. CURB is only the wrapper and one callback."""

import sys

import numpy as np

from curb_envs import bertrand_v0
from curb_wrappers import CURB

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 500_000
env = CURB(bertrand_v0.parallel_env(n_actions=7))
rng = np.random.default_rng(0)
q = {agent: np.full((49, 7), 16.0) for agent in env.possible_agents}


def update(agent, state, action, reward, next_state):
    target = reward + 0.95 * q[agent][next_state].max()
    q[agent][state, action] += 0.15 * (target - q[agent][state, action])


@env.on_injection
def believe(t):
    update(t.agent, t.observation, t.action, t.reward, t.next_observation)


states, infos = env.reset(seed=0)
for step in range(steps):
    epsilon = np.exp(-10 * step / steps)
    actions = {
        agent: rng.integers(7) if rng.random() < epsilon else q[agent][states[agent]].argmax()
        for agent in env.agents
    }
    next_states, rewards, _, _, infos = env.step(actions)
    for agent in env.agents:
        update(agent, states[agent], actions[agent], rewards[agent], next_states[agent])
    states = next_states

print("last prices:", [round(info["price"], 3) for info in infos.values()])
print("Nash prices:", env.market.nash.actions.round(3))
