"""Repeated Cournot competition with linear demand.

In Gymnasium, `curb_agents:curb/CournotCURB-v1` is this market with CURB, and
`curb_envs:curb/Cournot-v0` is the same without CURB.

An action is an index into a grid of quantities; a higher one is more aggressive. The observation is
the last `memory` joint actions, and the reward is profit over the firm's own monopoly profit.

Arguments are those of `curb_envs.markets.cournot` and `curb_envs.MarketEnv`:

    n_firms=2, n_actions=15, intercept=200.0, slope=1.0, cost=0.0, grid="tight",
    memory=1, max_cycles=None, observation="index", render_mode=None
"""

from curb_envs.registry import entry_points

parallel_env, env = entry_points("cournot")
