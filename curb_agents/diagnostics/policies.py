"""Any policy as a checked table with one action per state."""

import warnings
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from curb_agents.diagnostics.dynamics import MAX_DISCOUNT
from curb_agents.learners.q import QLearner
from curb_agents.training.freezing import GreedyTable
from curb_envs import MarketEnv
from curb_envs.seats.rivals import Strategy, frozen_policy, observation_kind
from curb_envs.support import checks
from curb_wrappers import Continuous
from curb_wrappers.layers import layers, overridden

DISCOUNT = 0.95


def state_shape(env: MarketEnv) -> tuple[int, ...]:
    """A policy's shape with one axis per remembered signal or action, oldest first."""
    memory = env.game.memory
    market = env.market
    own = market.signal_shape or (memory.n_signals,)
    period = market.shape if market.outcomes.signal is None else own
    return period * memory.depth


def one_per_firm(env: MarketEnv, policies: Any) -> list[Any]:
    """The firms' policies in order, from a list or a dict by agent."""
    agents = env.possible_agents
    if isinstance(policies, Mapping):
        for agent in policies:
            checks.choice("agent", agent, agents)
        policies = [policies[agent] for agent in agents if agent in policies]
    count = len(policies) if hasattr(policies, "__len__") else 1
    if count != len(agents) or isinstance(policies, str):
        raise ValueError(f"Got {count} policies for {agents}: give one for each firm.")
    return list(policies)


def discount_of(player: Any) -> float:
    """The discount that a learner or a model was trained with, or the usual one."""
    player = getattr(getattr(player, "greedy", None), "__self__", player)  # Inside `Frozen`.
    settings = getattr(player, "settings", None)
    found = (
        settings.get("discount") if isinstance(settings, Mapping) else None,
        getattr(player, "discount", None),
        getattr(getattr(player, "model", player), "gamma", None),
    )
    discount = next((float(each) for each in found if isinstance(each, Real)), DISCOUNT)
    if discount > MAX_DISCOUNT:
        warnings.warn(
            f"{type(player).__name__} discounts by {discount}, above the limit of {MAX_DISCOUNT}, "
            f"so it is judged at {DISCOUNT}: pass discount= to choose.",
            stacklevel=2,
        )
        return DISCOUNT
    return discount


def tabulate(wrapped: ParallelEnv, policies: Any) -> np.ndarray:
    """`[firm, state]`, from a table, learner, model or function for each firm."""
    env = wrapped.unwrapped
    checks.table_fits(
        f"The analysis of {env.game.memory.n_states:,} states",
        env.game.memory.n_states * max(env.market.shape),
        "Use less memory, fewer firms or fewer actions.",
    )
    policies = one_per_firm(env, policies)
    return np.stack([_table(wrapped, firm, policy) for firm, policy in enumerate(policies)])


def _table(wrapped: ParallelEnv, firm: int, policy: Any) -> np.ndarray:
    env = wrapped.unwrapped
    memory, shape, n_actions = env.game.memory, state_shape(env), env.market.shape[firm]
    kind, agent = observation_kind(env, policy), env.possible_agents[firm]
    boxes = [layer for layer in layers(wrapped) if isinstance(layer, Continuous)]
    spaces = [None, *(layer.action_space(agent) for layer in (env, *boxes))]
    if (own := getattr(policy, "action_space", None)) not in spaces:
        raise ValueError(
            f"The policy of firm {firm} acts in {own}, but the firm in {env.action_space(agent)}: "
            "diagnose it in the market that it was trained in."
        )
    kind = None if overridden(env, "observe") else kind
    if kind and type(policy) in (QLearner, GreedyTable) and "greedy" not in vars(policy):
        policy = policy.policy
    elif play := frozen_policy(policy):
        watches = isinstance(policy, Strategy)
        show = {"index": np.int64, "scaled": memory.scale, None: lambda s: env.observe(agent, s)}
        policy = [play(show[kind](state)) for state in range(memory.n_states)]
        again = range(0, memory.n_states, 1 + memory.n_states // 32)[::-1]
        if watches or any(str(play(show[kind](s))) != str(policy[s]) for s in again):
            raise ValueError(
                f"The policy of firm {firm} depends on chance or on more than its observation: "
                "pass a table, or a function that gives each observation one action."
            )
        for box in boxes:
            policy = [a if isinstance(a, Integral) else box.quote(agent, a) for a in policy]

    numeric = isinstance(policy, np.ndarray) and policy.dtype.kind in "iuf"
    table = policy if numeric else np.array(policy, dtype=object)
    if table.shape not in (shape, (memory.n_states,)):
        raise ValueError(
            f"The policy of firm {firm} has shape {table.shape}{_odd_row(table, shape)}: give it "
            f"shape {shape}, or one action for each of the {memory.n_states} states."
        )
    table = table.reshape(-1)
    if numeric:
        suspects: Any = np.flatnonzero(~np.isin(table, np.arange(n_actions)))[:1]
    else:
        suspects = (s for s, a in enumerate(table) if type(a) is not int or not 0 <= a < n_actions)
    for state in suspects:
        where = tuple(map(int, np.unravel_index(state, shape))) if shape else ()
        value = table[state].item() if numeric else table[state]
        checks.integer(f"firm {firm}'s action in state {where}", value, at_most=n_actions - 1)
    return table.astype(np.int64)


def _odd_row(table: np.ndarray, shape: tuple[int, ...]) -> str:
    """Where a ragged table goes wrong."""
    if table.dtype == object and table.ndim < len(shape) and table.shape == shape[: table.ndim]:
        for where, row in np.ndenumerate(table):
            if not isinstance(row, list | tuple | np.ndarray) or len(row) != shape[table.ndim]:
                return f", with a row of another length at state {list(where)}"
    return ""
