"""A learner and an injection recipe of your own, both handed to `train`."""

import sys

import numpy as np

from curb_agents import train
from curb_envs import bertrand_v0
from curb_wrappers import CURB, Defection


class Bandit:
    def __init__(self, role):
        self.rng = np.random.default_rng(role.seed)
        self.values = np.ones(role.action_space.n)

    def act(self, observation):
        explore = self.rng.random() < 0.05
        return self.rng.integers(len(self.values)) if explore else self.values.argmax()

    def learn(self, transition):
        self.values[transition.action] += 0.1 * (transition.reward - self.values[transition.action])

    inject = learn


def undercut(situation):
    actions = list(situation.medians)
    actions[situation.firm] = max(min(actions) - 1, 0)
    return Defection(actions)


steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
result = train(CURB(bertrand_v0.parallel_env(), injection=undercut), Bandit, steps, seed=0)
print(f"collusion index {result.collusion_index:.2f}, on the {result.engine} path")
