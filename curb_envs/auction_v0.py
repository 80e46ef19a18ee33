"""A repeated first-price or second-price auction.

In Gymnasium, `curb_agents:curb/AuctionCURB-v1` is this market with CURB, and
`curb_envs:curb/Auction-v0` is the same without CURB.

An action is an index into a grid of bids; a higher one is more aggressive. The observation is the
last `memory` joint actions; Banchio and Skrzypacz use `memory=0`. Infos hold `bid` and `profit`.

Arguments are those of `curb_envs.markets.auction` and `curb_envs.MarketEnv`:

    rule="first", n_firms=2, n_actions=19,
    memory=1, max_cycles=None, observation="index", render_mode=None
"""

from curb_envs.registry import entry_points

parallel_env, env = entry_points("auction")
