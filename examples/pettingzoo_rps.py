"""CURB on one of PettingZoo's own environments, which needs pygame-ce.

Rock-paper-scissors has nothing to collude over. It shows what a foreign environment takes: which
side is aggressive, and for injection either a payoff model or a recipe that learns one.
"""

import sys

import pettingzoo

from curb_agents import QLearner, train
from curb_wrappers import CURB

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000


def payoffs(actions):
    score = (actions["player_0"] - actions["player_1"] + 1) % 3 - 1
    return {"player_0": score, "player_1": -score}


for name, options in {
    "penalty only": {"injection": None},
    "with a payoff model": {"injection": "median", "payoffs": payoffs},
    "from observed rewards": {"injection": "adaptive"},
}.items():
    env = CURB(pettingzoo.make("parallel", "classic/rps-v2"), aggressive="low", **options)
    injected = []
    env.on_injection(injected.append)
    result = train(env, QLearner, steps, seed=0)
    print(f"{name}: TV {result.tv.round(3)}, {len(injected)} synthetic transitions")
