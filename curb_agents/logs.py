"""The prices that trained firms would leave in a log, for trying an audit on a known truth."""

import copy
import itertools
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from curb_agents.diagnostics.policies import one_per_firm
from curb_agents.learners.rivals import RuleRival, is_rule
from curb_agents.training.result import Result
from curb_envs import MarketEnv, checks
from curb_envs.seats.trained import ModelPolicy, frozen_policy
from curb_wrappers.remedy import remedies_of

MOST_PERIODS = 1_000_000


def price_log(
    env: ParallelEnv,
    policies: Any,
    periods: int = 10_000,
    *,
    exploration: float = 0.02,
    cost: float | None = None,
    seed: int = 0,
) -> dict[str, np.ndarray]:
    """Play frozen policies that still explore a little, and record every price.

    Args:
        env: A market in prices, with any wrappers. A copy of it is played.
        policies: A `Result`, or for each firm a learner, a model, a rule or a function.
        exploration: The chance that a firm sets a random price in a period.
        cost: The market's marginal cost. An audit needs it to know that no cost moved.

    Returns:
        The columns `time`, `seller`, `price` and, if given, `cost`, ready for `pandas.DataFrame`.

    Example:
        >>> from curb_envs import bertrand_v0
        >>> log = price_log(bertrand_v0.parallel_env(), [lambda state: 13] * 2, 2, exploration=0)
        >>> log["time"].tolist(), log["price"].round(3).tolist()
        ([0, 0, 1, 1], [1.925, 1.925, 1.925, 1.925])
    """
    periods = checks.integer("periods", periods, at_least=1, at_most=MOST_PERIODS)
    exploration = checks.number("exploration", exploration, at_least=0, at_most=1)
    cost = None if cost is None else checks.number("cost", cost)
    base = getattr(env, "unwrapped", env)
    if not isinstance(base, MarketEnv) or base.market.action_name != "price":
        raise ValueError(f"Firms in {env} set no prices: give a market such as bertrand_v0.")
    policies = policies.standing().policies if isinstance(policies, Result) else policies
    players = one_per_firm(base, policies)
    env, plays = copy.deepcopy(env), {}
    for agent, player in zip(base.possible_agents, players, strict=True):
        play = RuleRival(player, env, agent).act if is_rule(player) else frozen_policy(player, True)
        if play is None:
            raise ValueError(f"{agent} is {player!r:.60}: give a learner, a model or a function.")
        plays[agent] = play

    observations, _ = env.reset(seed=checks.integer("seed", seed))
    for remedy in remedies_of(env):
        remedy.warn_unread = False
    rng = np.random.default_rng(seed).spawn(1)[0]
    for agent in plays:
        env.action_space(agent).seed(int(rng.integers(2**31)))
    prices = np.empty((periods, len(plays)))
    for period, explores in enumerate(rng.random(prices.shape) < exploration):
        actions = {agent: play(observations[agent]) for agent, play in plays.items()}
        for agent in itertools.compress(plays, explores):
            actions[agent] = env.action_space(agent).sample()
        observations, *_, infos = env.step(actions)
        prices[period] = [infos[agent]["price"] for agent in plays]
        if not env.agents:
            observations, _ = env.reset()
            for play in plays.values():
                if isinstance(play, ModelPolicy):
                    play.reset()

    log = {
        "time": np.repeat(np.arange(periods), len(plays)),
        "seller": np.tile(list(plays), periods),
        "price": prices.ravel(),
    }
    return log if cost is None else log | {"cost": np.full(prices.size, cost)}
