"""Repeated Cournot under imperfect monitoring.

In Gymnasium, `curb_agents:curb/NoisyCournotCURB-v1` is this market with CURB, and
`curb_envs:curb/NoisyCournot-v0` is the same without CURB.

As `cournot_v0`, but demand is random and the observation is the last `memory` market prices.

Arguments are those of `curb_envs.markets.noisy_cournot` and `curb_envs.MarketEnv`:

    n_firms=2, intercepts=(290, 310), grid=(70, 72.5, ..., 105), sees="price",
    memory=1, max_cycles=None, observation="index", render_mode=None
"""

from curb_envs.registry import entry_points

parallel_env, env = entry_points("noisy_cournot")
