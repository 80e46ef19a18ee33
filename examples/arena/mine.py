"""A remedy and a learner of your own, which entry.toml enters in the arena."""

from typing import NamedTuple

import numpy as np

from curb_wrappers import Remedy, rules
from curb_wrappers.registry import REMEDIES


class Levy(NamedTuple):
    rate: float
    allowances: np.ndarray


@rules.shape.case(Levy)
def _shape(levy, firm, reward):
    return reward - levy.rate * max(reward - levy.allowances[firm], 0.0)


class WindfallTax(Remedy):
    """Take a share of all profit above the Nash level."""

    key = "windfall_tax"

    def __init__(self, env, rate=0.5):
        super().__init__(env)
        self.rate = float(rate)
        self.install()

    def make_core(self):
        market = self.unwrapped.market
        return Levy(self.rate, market.nash.profits / market.reward_scale)


# With this line it runs compiled. Any other PettingZoo wrapper works too, on the Python path.
REMEDIES[WindfallTax.key] = WindfallTax


class HillClimber:
    """Try a neighbouring action now and then, and keep it if it earned more."""

    def __init__(self, role, curiosity=0.1):
        self.rng, self.curiosity = np.random.default_rng(role.seed), curiosity
        self.last = role.action_space.n - 1
        self.action, self.reward = self.rng.integers(self.last + 1), -np.inf

    def act(self, observation):
        move = self.rng.choice([-1, 1]) if self.rng.random() < self.curiosity else 0
        return min(max(self.action + move, 0), self.last)

    def learn(self, transition):
        if transition.action == self.action or transition.reward > self.reward:
            self.action, self.reward = transition.action, transition.reward

    inject = learn  # CURB's synthetic transitions count like real ones.

    def greedy(self, observation):
        return self.action
