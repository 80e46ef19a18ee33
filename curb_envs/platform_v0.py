"""Repeated Bertrand under a platform's rule of prominence.

In Gymnasium, `curb_agents:curb/PlatformCURB-v1` is this market with CURB, and
`curb_envs:curb/Platform-v0` is the same without CURB.

Spaces are those of `bertrand_v0`, so a policy learned here can be scored there. A seller that the
platform hides earns nothing, and firms do not observe who was shown.

Arguments are those of `curb_envs.markets.platform` and `curb_envs.MarketEnv`:

    rule="pdp", ties="split", cushion=0.3,
    n_firms=2, n_actions=15, cost=1.0, quality=2.0, mu=0.25, grid="anchored",
    memory=1, max_cycles=None, observation="index", render_mode=None
"""

from curb_envs.registry import entry_points

parallel_env, env = entry_points("platform")
