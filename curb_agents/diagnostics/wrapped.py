"""What a market's wrappers do to the game: whatever a diagnosis cannot follow, it must say."""

import copy
import warnings
from types import BuiltinFunctionType, FunctionType
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from curb_envs import MarketEnv
from curb_envs.support import checks
from curb_envs.support.jit import direct
from curb_wrappers import Continuous, Delay, find_curb, rules
from curb_wrappers.injection.own import IN_A_STEP, changes_core
from curb_wrappers.layers import layers, overridden
from curb_wrappers.remedy import remedies_of, states_shown

BARE = "To judge the policies without it, pass the bare market."


def as_shown(env: ParallelEnv, policies: np.ndarray) -> np.ndarray:
    """`[firm, state]`: what policies play once remedies have changed the state, `Delay` aside."""
    for remedy in reversed(remedies_of(env)):
        if isinstance(remedy, Delay) or not rules.show.has_case(core := remedy.core):
            continue
        in_python = overridden(remedy, "reset", "begin_episode", *IN_A_STEP)
        follows_play = rules.observe.has_case(core) or rules.begin.has_case(core)
        if in_python or follows_play or changes_core(rules.show, core, 0):
            raise checks.NotApplicable(
                f"What {type(remedy).__name__} shows firms may depend on earlier play, which a "
                f"diagnosis cannot follow. {BARE}"
            )
        show = direct(rules.show, pinned=1)
        shown = np.array([show(core, *place) for place in np.ndindex(policies.shape)])
        if not 0 <= shown.min() <= shown.max() < policies.shape[1]:
            raise ValueError(f"{type(remedy).__name__} shows a state that the market lacks.")
        policies = np.take_along_axis(policies, shown.reshape(policies.shape), axis=1)
    return policies


def check_wrappers(env: ParallelEnv) -> None:
    """Refuse, or warn of, code round a market that changes what firms see or do."""
    if not (own := _written_in_python(env)):
        return
    names, market = " or ".join(type(layer).__name__ for layer in own), env.unwrapped
    try:
        change = change_in_play(_copy_apart(env, own))
    except Exception as error:  # A user's wrapper may hold anything, such as an open file.
        doubt = f"could not be tried on a copy ({error}), so it is taken to change nothing"
    else:
        if not change:
            return
        if change != "see" or all(
            env.observation_space(agent) == market.observation_space(agent)
            for agent in market.possible_agents
        ):
            raise checks.NotApplicable(
                f"{names} changes what firms {change}, which a diagnosis cannot follow. {BARE}"
            )
        doubt = "gives firms other observations, but the policies are shown the market's own"
    warnings.warn(f"{names} {doubt}. {BARE}", stacklevel=3)


def _copy_apart(env: ParallelEnv, own: list[Any]) -> ParallelEnv:
    """A copy whose play no callback hears of. A copy shares a function, which may keep a log."""
    for layer in own:
        for name, held in vars(layer).items():
            shared = isinstance(held, FunctionType | BuiltinFunctionType)
            if shared and not type(layer).__module__.startswith("supersuit."):
                raise ValueError(f"its function {name} would be called")
    curb = find_curb(env)
    return copy.deepcopy(env, {id(curb.callbacks): []} if curb else {})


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
    env.reset()
    for chosen in [*random, *np.repeat([shape - 1, 0 * shape, *random[:6]], 25, axis=0)]:
        if not env.agents:
            env.reset()
        actions, before = dict(zip(agents, chosen.tolist(), strict=True)), _periods(market)
        actions = {a: box.unquote(a, k) for a, k in actions.items()} if box else actions
        seen, *_, infos = env.step(actions)
        getattr(find_curb(env), "injected", None)  # Tells CURB that they are dropped on purpose.
        if _periods(market) != before + 1 or (chosen != market.last_actions)[market.moved].any():
            return "do"
        if overridden(market, "step"):
            profits = market.game.ledger[market.game.position["outcome"][0], : len(agents)]
            if not np.allclose([infos[agent]["profit"] for agent in agents], profits):
                return "earn"
        for agent, state in zip(agents, states_shown(remedies, market), strict=True):
            if agent in seen and not np.array_equal(seen[agent], market.observe(agent, state)):
                change = "see"
    return change


def _periods(market: MarketEnv) -> int:
    return int(market.game.position["periods"][0])


def _written_in_python(env: ParallelEnv) -> list[Any]:
    """The layers that step by code which is not this library's."""
    return [layer for layer in layers(env) if overridden(layer, *IN_A_STEP)]
