"""Repeated price competition for one identical good.

In Gymnasium, `curb_agents:curb/HomogeneousCURB-v1` is this market with CURB, and
`curb_envs:curb/Homogeneous-v0` is the same without CURB.

An action is an index into a grid of prices, and the cheapest firm sells the one unit. The
observation is the last `memory` joint actions; Asker, Fershtman and Pakes use `memory=0`.

Arguments are those of `curb_envs.markets.homogeneous` and `curb_envs.MarketEnv`:

    n_firms=2, n_actions=100, cost=2.0, reservation=10.0,
    memory=1, max_cycles=None, observation="index", render_mode=None
"""

from curb_envs.registry import entry_points

parallel_env, env = entry_points("homogeneous")
