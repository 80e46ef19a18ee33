"""Two firms that set prices in turn.

In Gymnasium, `curb_agents:curb/SequentialCURB-v1` is this market with CURB, and
`curb_envs:curb/Sequential-v0` is the same without CURB.

`firm_0` moves first. A price stands until its firm moves again, and both firms earn in every
period. The observation is `n_actions * (the firm that moves next) + (the action just taken)`.
`parallel_env` ignores the idle firm's action, and `env` asks only the firm that may move.

Arguments are those of `curb_envs.markets.sequential` and `curb_envs.MarketEnv`:

    n_actions=7, memory=1, max_cycles=None, observation="index", render_mode=None
"""

from curb_envs.registry import entry_points

parallel_env, env = entry_points("sequential")
