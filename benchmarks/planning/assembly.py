"""From settings to the things that they name: a market, its remedies, learners, and a run."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from pettingzoo import ParallelEnv

import curb_agents
import curb_wrappers
from curb_agents.learners.protocol import Role, is_sb3
from curb_agents.learners.registry import learner_class
from curb_agents.training.state import Run
from curb_benchmarks.planning import own
from curb_benchmarks.planning.settings import NOT_DATA, Settings, options, remedies
from curb_envs import Market, MarketEnv
from curb_envs.registry import make_env
from curb_wrappers import Recorded
from curb_wrappers.registry import REMEDIES

_OF_ENV = [key for key in inspect.signature(MarketEnv).parameters if key not in NOT_DATA][1:]


def market_env(table: Mapping[str, Any], market: Market | None = None) -> MarketEnv:
    """The environment of a `[market]` table. A user's own is imported, unless it is given."""
    name, given = table["name"], options(table)
    if not own.is_own(name):
        return make_env(name, **given)
    of_env = {key: given.pop(key) for key in _OF_ENV if key in given}
    if market is None:
        build = own.find(name)
        own.require_arguments(name, build, 0, given)
        if not isinstance(market := build(**given), Market):
            raise ValueError(f"{name} gave {market!r:.80}: return a Market; see Market.from_table.")
    return MarketEnv(market, **of_env)


def as_displayed(env: MarketEnv, settings: Settings) -> ParallelEnv:
    """A market under a run's delay. What other remedies show is in its stored policies already."""
    delay = remedies(settings).get("delay")
    return env if delay is None else REMEDIES["delay"].from_settings(env, delay)


def learner_kind(settings: Settings) -> Any:
    name = settings["learner"]["name"]
    return own.find(name) if own.is_own(name) else learner_class(name)


def start(settings: Settings, seed: int, tv: Recorded | None = None, **extra: Any) -> Run:
    """A run at its first step. A control is given the `tv` that replaces its own."""
    if tv is not None:
        settings = {**settings, "curb": {**settings["curb"], "divergence": tv}}
    env, learner = _wrapped(settings), _learner(settings)
    until_converged = settings["until_converged"]
    return Run(env, learner, settings["steps"], seed, until_converged=until_converged, **extra)


def _wrapped(settings: Settings) -> ParallelEnv:
    env: Any = market_env(settings["market"])
    for name, table in remedies(settings).items():
        env = REMEDIES[name].from_settings(env, table)
    if "remedy" in settings:
        table = settings["remedy"]
        wrap = own.find(name := table["name"])
        own.require_arguments(name, wrap, 1, given := options(table))
        env = (
            wrap.from_settings(env, given) if hasattr(wrap, "from_settings") else wrap(env, **given)
        )
        if not isinstance(env, ParallelEnv) or not isinstance(env.unwrapped, MarketEnv):
            raise ValueError(
                f"{name} gave {env!r:.80}: a remedy wraps the environment that it is passed, as a "
                "subclass of pettingzoo.utils.BaseParallelWrapper does."
            )
    return curb_wrappers.Continuous(env) if settings.get("continuous") else env


def _learner(settings: Settings) -> Any:
    name, kind, given = (
        settings["learner"]["name"],
        learner_kind(settings),
        options(settings["learner"]),
    )
    if is_sb3(kind):
        if "seed" in given:
            raise ValueError("learner.seed would give all runs the same chance: use first_seed.")
        of_model = {key: given[key] for key in given if key not in ("policy", "learn_options")}
        own.require_arguments(name, kind, 2, of_model)
        return curb_agents.sb3(kind, **given)
    if own.is_own(name):
        own.require_arguments(name, kind, 1, given)
    elif given.get("initial") == "score_in":
        if not settings["score_in"]:
            raise ValueError('learner.initial = "score_in" needs that market: add [score_in].')
        return partial(_as_if_in, market_env(settings["score_in"]), kind, given)
    return partial(kind, **given)


def _as_if_in(other: MarketEnv, kind: Any, given: Mapping[str, Any], role: Role) -> Any:
    """A learner whose values start as they would in the `other` market."""
    rewards = Role.of(other, role.agent).mean_rewards
    return kind(replace(role, mean_rewards=rewards), **{**given, "initial": None})
