"""Which policies and wrappers the exact method can follow, and those policies as checked tables."""

from collections.abc import Mapping
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, Space
from pettingzoo import ParallelEnv

from curb_agents.diagnostics import copying
from curb_agents.learners.protocol import Frozen, is_sb3
from curb_agents.learners.q import QLearner
from curb_agents.learners.rivals import RuleRival, is_rule
from curb_agents.learners.saving import StoredLearner
from curb_agents.training.freezing import GreedyTable
from curb_envs import MarketEnv, Strategy, checks
from curb_envs.play.env import layers
from curb_envs.seats.rivals import observation_kind
from curb_envs.seats.trained import ModelPolicy, frozen_policy, model_of, unseen_wrappers
from curb_jit import direct, read_only
from curb_wrappers import Delay, PriceRule, Remedy, rules
from curb_wrappers.continuous import boxes_of
from curb_wrappers.layers import overridden
from curb_wrappers.price_rule import Limits
from curb_wrappers.remedy import IN_A_STEP, remedies_of
from curb_wrappers.stack import NOT_AN_ACTION

DISCOUNT, MAX_DISCOUNT = 0.95, 0.9999
ASKED_AGAIN = 1000
BARE = 'Use method="simulation", or pass the bare market to judge the policies without it.'


def known_tables(env: ParallelEnv, players: list[Any]) -> np.ndarray | None:
    """The players' tables `as_shown`, if they and the wrappers are known to have no memory."""
    if unknown_layers(env) or not all(map(_is_known, players)):
        return None
    base = env.unwrapped
    with suppress(checks.NotApplicable):  # A rule or a remedy may follow earlier play.
        allowed_actions(env)
        if base.game.memory.n_states * max(base.market.shape) <= checks.MAX_CELLS:
            return as_shown(env, tabulate(env, players))
    return None


def _is_known(player: Any) -> bool:
    """Whether it is known to have no memory of its own."""
    return any(kind(player) for kind in (is_table, is_rule, is_built_in, _is_feed_forward))


def is_table(player: Any) -> bool:
    return isinstance(player, list | tuple | np.ndarray)


def is_built_in(player: Any) -> bool:
    """Whether it plays by the `greedy` of one of this library's learners, which only reads."""
    policy = getattr(player, "greedy", player)
    owner = getattr(policy, "__self__", None)
    if not isinstance(owner, StoredLearner | GreedyTable) or policy.__name__ != "greedy":
        return False
    core = type(getattr(owner, "core", None)).__module__
    ours = core == "builtins" or core.startswith("curb_agents.")
    return ours and not overridden(owner, "greedy", "state_of", "values")


def plays_the_grid(player: Any) -> bool:
    """Whether its actions are known to be numbers of the grid, even under `Continuous`."""
    discrete = isinstance(getattr(player, "action_space", None), Discrete)
    return discrete or is_table(player) or is_rule(player) or is_built_in(player)


def is_sb3_learner(player: Any) -> bool:
    return not isinstance(player, Frozen) and type(getattr(player, "greedy", None)) is ModelPolicy


def _is_feed_forward(player: Any) -> bool:
    """Whether this is a model that predicts as Stable-Baselines3's own do, from one observation."""
    if (
        not is_sb3(model := model_of(player))
        or isinstance(model, type)
        or unseen_wrappers(model).wrappers
    ):
        return False
    methods = model.predict, getattr(model, "policy", model).predict
    return all(each.__module__.startswith("stable_baselines3") for each in methods)


def unknown_layers(env: ParallelEnv) -> list[Any]:
    """The layers of an environment that play or show by code which is not this library's."""
    if not isinstance(env.unwrapped, MarketEnv):
        return [env.unwrapped]
    return [layer for layer in layers(env) if overridden(layer, *IN_A_STEP, "observe")]


def require_known_wrappers(env: ParallelEnv) -> None:
    if unknown := unknown_layers(env):
        names = " or ".join(type(layer).__name__ for layer in unknown)
        raise checks.NotApplicable(f"The exact method cannot know what {names} does. {BARE}")


def is_action(action: Any, space: Space) -> bool:
    """`action in space`, but a box takes finite numbers of any type: its owner may clip them."""
    if isinstance(space, Box):
        given = np.asarray(action)
        return (
            given.dtype.kind in "iuf" and given.size == space.low.size and np.isfinite(given).all()
        )
    if isinstance(space, Discrete) and isinstance(action, Integral):
        return 0 <= int(action) - int(space.start) < int(space.n)
    return action in space


def state_shape(env: MarketEnv) -> tuple[int, ...]:
    """A policy's shape with one axis per remembered signal or action, oldest first."""
    return env.market.signal_parts * env.game.memory.depth


def one_per_firm(env: ParallelEnv, policies: Any) -> list[Any]:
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
    env.market.table("The exact method", 'use method="simulation"')
    checks.table_fits(
        f"The analysis of {env.game.memory.n_states:,} states",
        env.game.memory.n_states * max(env.market.shape),
        "Use a shorter memory=, fewer firms or fewer actions.",
    )
    policies = one_per_firm(env, policies)
    return np.stack([table_of(wrapped, firm, policy) for firm, policy in enumerate(policies)])


def require_actions(player: Any, env: ParallelEnv, agent: Any) -> None:
    """Refuse a player that acts in another space. Under `Continuous`, the grid's will do too."""
    spaces = [None, env.action_space(agent)]
    spaces += [each.env.action_space(agent) for each in boxes_of(env)]
    if (own := getattr(player, "action_space", None)) not in spaces:
        raise ValueError(
            f"The policy of firm {env.possible_agents.index(agent)} acts in {own}, but the firm in "
            f"{spaces[1]}: diagnose it in the market that it was trained in."
        )


def table_of(wrapped: ParallelEnv, firm: int, policy: Any) -> np.ndarray:
    env = wrapped.unwrapped
    memory, shape, n_actions = env.game.memory, state_shape(env), env.market.shape[firm]
    kind, agent = observation_kind(env, policy), env.possible_agents[firm]
    if is_rule(policy):
        policy, kind = RuleRival(policy, env, agent), "index"
    boxes = boxes_of(wrapped)
    require_actions(policy, wrapped, agent)
    if kind and type(policy) is QLearner and "greedy" not in vars(policy):
        policy = policy.policy
    elif not is_table(policy):
        play = frozen_policy(policy)
        if not play or isinstance(getattr(play, "__self__", play), Strategy):
            raise ValueError(
                f"The policy of firm {firm} is {policy!r:.60}, which no table can stand for: use "
                'method="simulation", or if it has no memory, a function of the observation.'
            )
        show = {"index": np.int64, "scaled": memory.scale, None: lambda s: env.observe(agent, s)}
        boxes = [] if plays_the_grid(policy) else boxes
        if _is_known(policy):
            policy = [play(show[kind](state)) for state in range(memory.n_states)]
        else:
            policy = _answers(play, show[kind], memory.n_states, firm)
        for box in boxes:
            if any(real % 1 for each in policy for real in box.between({agent: each}).values()):
                raise checks.NotApplicable(
                    f"Firm {firm} sets real prices, between the grid's, which no table can stand "
                    'for: use method="simulation".'
                )
            policy = [box.quote(agent, action) for action in policy]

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


def _answers(play: Any, show: Any, count: int, firm: int) -> list[Any]:
    """What a user's policy plays in each state. It is asked twice, to notice a memory."""
    variables = copying.Variables([play])
    values, models = variables.values(), {id(model): model for model in variables.models}
    with suppress(Exception):  # What cannot be copied is asked itself.
        (play, values), _ = copying.copied((play, values), variables.awkward, models)
    with variables.holding(values):
        answers = [play(show(state)) for state in range(count)]
        for state in np.random.default_rng(0).permutation(count)[:ASKED_AGAIN].tolist():
            if repr(again := play(show(state))) != repr(answers[state]):
                raise checks.NotApplicable(
                    f"Firm {firm} answered state {state} with {answers[state]!r:.40} and then with "
                    f'{again!r:.40}, so it remembers or draws at random: use method="simulation".'
                )
    return answers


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
                f"What {type(remedy).__name__} shows firms may depend on earlier play, which the "
                f"exact method cannot follow. {BARE}"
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
                f"What {name} lets firms play may depend on earlier play, which the exact "
                f"method follows only for a PriceRule inside all other rules on actions. {BARE}"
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
