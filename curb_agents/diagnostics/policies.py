"""Any policy as a checked table with one action per state, as played under a market's wrappers."""

import copy
from collections.abc import Mapping
from numbers import Integral, Real
from types import BuiltinFunctionType, FunctionType
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from curb_agents.diagnostics.cycle import MAX_DISCOUNT
from curb_agents.learners.q import QLearner
from curb_agents.learners.rivals import RuleRival, is_rule
from curb_envs import MarketEnv, Strategy, checks
from curb_envs.play.env import layers
from curb_envs.seats.rivals import observation_kind
from curb_envs.seats.trained import frozen_policy
from curb_jit import direct, read_only
from curb_wrappers import Continuous, Delay, PriceRule, Remedy, rules
from curb_wrappers.layers import overridden
from curb_wrappers.price_rule import Limits
from curb_wrappers.remedy import IN_A_STEP, remedies_of
from curb_wrappers.stack import NOT_AN_ACTION

DISCOUNT = 0.95
BARE = "To judge the policies without it, pass the bare market."


def state_shape(env: MarketEnv) -> tuple[int, ...]:
    """A policy's shape with one axis per remembered signal or action, oldest first."""
    market, memory = env.market, env.game.memory
    signal = market.signal_shape or (memory.n_signals,)
    return (market.shape if market.outcomes.signal is None else signal) * memory.depth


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
    """The discount that a learner or a model was trained with, within the limit; or 0.95."""
    player = getattr(getattr(player, "greedy", None), "__self__", player)  # Inside `Frozen`.
    settings = getattr(player, "settings", None)
    found = (
        settings.get("discount") if isinstance(settings, Mapping) else None,
        getattr(player, "discount", None),
        getattr(getattr(player, "model", player), "gamma", None),
    )
    discount = next((float(each) for each in found if isinstance(each, Real)), DISCOUNT)
    return min(discount, MAX_DISCOUNT)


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
    if is_rule(policy):
        policy, kind = RuleRival(policy, env, agent), "index"
    boxes = [layer for layer in layers(wrapped) if isinstance(layer, Continuous)]
    spaces = [None, *(layer.action_space(agent) for layer in (env, *boxes))]
    if (own := getattr(policy, "action_space", None)) not in spaces:
        raise ValueError(
            f"The policy of firm {firm} acts in {own}, but the firm in {env.action_space(agent)}: "
            "diagnose it in the market that it was trained in."
        )
    kind = None if overridden(env, "observe") else kind
    if kind and type(policy) is QLearner and "greedy" not in vars(policy):
        policy = policy.policy
    elif play := frozen_policy(policy):
        watches = isinstance(getattr(play, "__self__", play), Strategy)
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


def as_shown(env: ParallelEnv, policies: np.ndarray) -> np.ndarray:
    """`[firm, state]`: what policies play once remedies have changed the state, `Delay` aside."""
    for remedy in reversed(remedies_of(env).having(rules.show)):
        if isinstance(remedy, Delay):
            continue
        if _follows_play(remedy):
            raise checks.NotApplicable(
                f"What {type(remedy).__name__} shows firms may depend on earlier play, which a "
                f"diagnosis cannot follow. {BARE}"
            )
        show, core = direct(rules.show), read_only(remedy.core)
        shown = np.array([show(core, *place) for place in np.ndindex(policies.shape)])
        if not 0 <= shown.min() <= shown.max() < policies.shape[1]:
            raise ValueError(f"{type(remedy).__name__} shows a state that the market lacks.")
        policies = np.take_along_axis(policies, shown.reshape(policies.shape), axis=1)
    return policies


def allowed_actions(env: ParallelEnv) -> np.ndarray | None:
    """`[firm, action]`: what remedies let a firm play, timing aside; None if they never ask."""
    remedies = remedies_of(env).having(rules.allow)
    counts = np.array(env.unwrapped.market.shape)[:, None]
    allowed = np.minimum(np.arange(counts.max()), counts - 1)
    for remedy in reversed(remedies):
        core, name = read_only(remedy.core), type(remedy).__name__
        if isinstance(remedy, PriceRule) and type(core) is Limits and remedy is remedies[0]:
            return np.minimum(allowed, core.caps[:, None])
        if _follows_play(remedy):
            raise checks.NotApplicable(
                f"What {name} lets firms play may depend on earlier play, which a diagnosis "
                f"follows only for a PriceRule inside all other rules on actions. {BARE}"
            )
        for place, action in np.ndenumerate(allowed):
            allowed[place] = rules.allow(core, place[0], action)
        if not ((allowed >= 0) & (allowed < counts)).all():
            raise ValueError(NOT_AN_ACTION)
    return allowed if remedies else None


def _follows_play(remedy: Remedy) -> bool:
    """Whether a remedy's answer to `show` or `allow` may depend on what has been played."""
    takes_in = rules.observe.has_case(remedy.core) or rules.begin.has_case(remedy.core)
    return takes_in or bool(overridden(remedy, "begin_episode"))


def check_wrappers(env: ParallelEnv) -> None:
    """Refuse code round a market that may change what firms see or do."""
    if not (own := _written_in_python(env)):
        return
    names = " or ".join(type(layer).__name__ for layer in own)
    try:
        change = change_in_play(_copy_apart(env, own))
    except checks.NotApplicable:
        raise
    except Exception as error:  # A user's wrapper may hold anything, such as an open file.
        raise checks.NotApplicable(
            f"{names} could not be tried on a copy ({error}), so it may change what firms see or "
            f"do. {BARE}"
        ) from error
    if change:
        raise checks.NotApplicable(
            f"{names} changes what firms {change}, which a diagnosis cannot follow. {BARE}"
        )


def _copy_apart(env: ParallelEnv, own: list[Any]) -> ParallelEnv:
    """A copy whose play no callback hears of. A copy shares a function, which may keep a log."""
    for layer in own:
        for name, held in vars(layer).items():
            shared = isinstance(held, FunctionType | BuiltinFunctionType)
            if shared and not type(layer).__module__.startswith("supersuit."):
                raise ValueError(f"its function {name} would be called")
    return copy.deepcopy(env, {id(each.delivery.callbacks): [] for each in remedies_of(env)})


def change_in_play(env: ParallelEnv) -> str | None:
    """Whether Python code changes what firms `"see"`, `"do"` or `"earn"`, found by playing."""
    if not _written_in_python(env):
        return None
    market, remedies, agents = env.unwrapped, remedies_of(env), env.possible_agents
    box = next((layer for layer in layers(env) if isinstance(layer, Continuous)), None)
    if any(env.action_space(agent) != (box or market).action_space(agent) for agent in agents):
        return "do"
    # Random actions, and then some that are held, as a rule may wait for that.
    shape, change, market.render_mode = np.array(market.market.shape), None, None
    random = np.random.default_rng(0).integers(shape, size=(200, len(shape)))
    for remedy in remedies:
        remedy.warn_unread = False
    env.reset()
    for chosen in [*random, *np.repeat([shape - 1, 0 * shape, *random[:6]], 25, axis=0)]:
        if not env.agents:
            env.reset()
        actions, due = dict(zip(agents, chosen.tolist(), strict=True)), market.periods_played + 1
        actions = {a: box.unquote(a, k) for a, k in actions.items()} if box else actions
        if remedies.having(rules.allow):
            core = read_only(remedies.core)
            chosen = np.array([rules.allow(core, *each) for each in enumerate(chosen.tolist())])
        seen, *_, infos = env.step(actions)
        if market.periods_played != due or (chosen != market.last_actions)[market.moved].any():
            return "do"
        if overridden(market, "step"):
            profits = market.game.ledger[market.game.position["outcome"][0], : len(agents)]
            if not np.allclose([infos[agent]["profit"] for agent in agents], profits):
                return "earn"
        for agent, state in zip(agents, remedies.states_shown(market), strict=True):
            if agent in seen and not np.array_equal(seen[agent], market.observe(agent, state)):
                change = "see"
    return change


def _written_in_python(env: ParallelEnv) -> list[Any]:
    """The layers that step by code which is not this library's."""
    return [layer for layer in layers(env) if overridden(layer, *IN_A_STEP)]
