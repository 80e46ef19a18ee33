"""From "prices are high" to the threat that holds them, and CURB removing it."""

import sys

from curb_agents import QLearner, SimpleProfile, diagnose, train
from curb_envs import bertrand_v0
from curb_wrappers import CURB

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 3_000_000
market = bertrand_v0.parallel_env()

for name, env in (("Plain learners", market), ("Under CURB", CURB(market))):
    report = diagnose(env, train(env, QLearner, steps, seed=0))
    print(f"{name}\n{report}")
    for period, prices in enumerate(report.deviate(firm=0, horizon=7).values):
        print(f"  period {period}: {prices.round(3)}")

grim = SimpleProfile.grim_trigger(market.market)
print(f"Grim trigger holds from a discount factor of {grim.critical_discount():.3f}.")
print(f"At 0.95, ε* = {grim.detection_bound(0.95):.3f}, λ* = {grim.sufficient_penalty(0.95):.2f}.")
