"""Repeated Bertrand competition with logit demand.

In Gymnasium, `curb_agents:curb/BertrandCURB-v1` is this market with CURB, and
`curb_envs:curb/Bertrand-v0` is the same without CURB.

An action is an index into a grid of prices; a lower one is more aggressive. The observation is the
last `memory` joint actions, and the reward is profit over the firm's own monopoly profit.

Arguments are those of `curb_envs.markets.bertrand` and `curb_envs.MarketEnv`:

    n_firms=2, n_actions=15, cost=1.0, quality=2.0, mu=0.25, grid="anchored", shock=0.0,
    memory=1, max_cycles=None, observation="index", render_mode=None
"""

from curb_envs.registry import entry_points

parallel_env, env = entry_points("bertrand")
