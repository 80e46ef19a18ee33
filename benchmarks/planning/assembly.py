"""From settings to the things that they name, and a dry run that checks them."""

import inspect
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

import curb_agents
import curb_wrappers
from curb_agents import Role
from curb_agents.diagnostics.policies import known_tables
from curb_agents.diagnostics.trials import require_periods
from curb_agents.learners.language.firm import is_language_model
from curb_agents.learners.protocol import is_sb3
from curb_agents.learners.registry import LANGUAGE_MODEL, learner_class
from curb_agents.learners.rivals import is_rule
from curb_agents.training.freezing import delays_of
from curb_agents.training.run import Run
from curb_benchmarks.planning import own
from curb_benchmarks.planning.settings import NOT_DATA, SWITCHING, Settings, options, remedies
from curb_envs import Market, MarketEnv
from curb_envs.registry import MARKETS, make_env
from curb_envs.seats.rivals import STRATEGIES
from curb_wrappers import Recorded
from curb_wrappers.registry import REMEDIES
from curb_wrappers.remedy import remedies_of
from curb_wrappers.rules import allow

MAX_POLICY_STATES = 1_000_000
MOST_UNCAPPED = 10_000
"""The most steps of a language model that has no `max_calls`."""
IN_STORED_PLAY = ("delay", "price_rule")
"""The remedies under which a stored run is played again. It knows of no others."""
_OF_ENV = [key for key in inspect.signature(MarketEnv).parameters if key not in NOT_DATA][1:]


def market_env(table: Mapping[str, Any], market: Market | None = None) -> MarketEnv:
    """The environment of a `[market]` table. A user's own is imported, unless it is given."""
    name, given = table["name"], options(table)
    if not own.is_own(name) and name != SWITCHING:
        return make_env(name, **given)
    of_env = {key: given.pop(key) for key in _OF_ENV if key in given}
    if name == SWITCHING:
        markets = [MARKETS[each["name"]](**options(each)) for each in given["markets"]]
        market = Market.switching(markets, given["chances"])
    elif market is None:
        build = own.find(name)
        own.require_arguments(name, build, 0, given)
        if not isinstance(market := build(**given), Market):
            raise ValueError(f"{name} gave {market!r:.80}: return a Market; see Market.from_table.")
    return MarketEnv(market, **of_env)


def as_played(env: ParallelEnv, settings: Settings) -> ParallelEnv:
    """A market under a run's delay and price rule. What others show is in its stored policies."""
    for name, table in remedies(settings).items():
        env = REMEDIES[name].from_settings(env, table) if name in IN_STORED_PLAY else env
    return env


def start(settings: Settings, seed: int, tv: Recorded | None = None, **extra: Any) -> Run:
    """A run at its first step. A control is given the `tv` that replaces its own."""
    if tv is not None:
        settings = {**settings, "curb": {**settings["curb"], "divergence": tv}}
    env, listed = _wrapped(settings), settings.get("learners")
    if listed is None:
        learner = _learner(settings["learner"], settings)
    else:
        learner = [_learner(table, settings) for table in listed]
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
        is_remedy = hasattr(wrap, "from_settings")
        env = wrap.from_settings(env, given) if is_remedy else wrap(env, **given)
        if not isinstance(env, ParallelEnv) or not isinstance(env.unwrapped, MarketEnv):
            raise ValueError(
                f"{name} gave {env!r:.80}: a remedy wraps the environment that it is passed, as a "
                "subclass of pettingzoo.utils.BaseParallelWrapper does."
            )
    return curb_wrappers.Continuous(env) if settings.get("continuous") else env


def _learner(table: Any, settings: Settings) -> Any:
    """What `train` takes for one table, or for a fixed action."""
    if not isinstance(table, dict) or table["name"] in STRATEGIES:
        return table["name"] if isinstance(table, dict) else table
    name, given = table["name"], options(table)
    if name == LANGUAGE_MODEL:
        return curb_agents.language_model(**given)
    kind = own.find(name) if own.is_own(name) else learner_class(name)
    if is_rule(kind):
        if given:
            raise ValueError(f"The rule {name!r} takes no arguments: remove {given}.")
        return kind
    if is_sb3(kind):
        if "seed" in given:
            raise ValueError(
                "learner.seed would give all runs the same random numbers: remove it, and use "
                "first_seed to choose the runs' seeds."
            )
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


def dry_run(settings: Settings) -> str:
    """Build a condition once, to find bad values early. Returns what its remedies need."""
    if name := settings.get("measure"):
        own.require_arguments(name, own.find(name), 3, {})
    with closing(start(settings, seed=0)) as run:
        if settings["score_in"]:
            _check_scoring(settings, run)
        _check_calls(settings, run)
        return _needs(settings, run)


def scored_in(settings: Settings) -> ParallelEnv:
    """The market of `score_in`, taking the actions that the learners give."""
    env = market_env(settings["score_in"])
    return curb_wrappers.Continuous(env) if settings.get("continuous") else env


def policies_of(settings: Settings, env: ParallelEnv, learners: list[Any]) -> np.ndarray | None:
    """Greedy policies that can be stored, and judged exactly without the user's code; or None."""
    changing = [*delays_of(env), *remedies_of(env).having(allow)]
    known = [name for name in IN_STORED_PLAY if name in remedies(settings)]
    base = env.unwrapped
    if base.game.memory.n_states > MAX_POLICY_STATES or any(r.key not in known for r in changing):
        return None
    tables = known_tables(env, learners)
    return None if tables is None else tables.astype(np.min_scalar_type(max(base.market.shape)))


def _check_calls(settings: Settings, run: Run) -> None:
    """Refuse what would otherwise show only after a language model had been paid."""
    for firm in filter(is_language_model, run.learners.values()):
        if run.steps > MOST_UNCAPPED and firm.chat.max_calls is None:
            raise ValueError(
                f"steps = {run.steps:,} would take as many calls for each firm and seed: use at "
                f"most {MOST_UNCAPPED:,} (300 is usual), or set the model's max_calls."
            )
        if "max_periods" in settings:  # A trial forces each firm and one rise, beside usual play.
            require_periods(settings["max_periods"], branches=len(run.learners) + 2)


def _check_scoring(settings: Settings, run: Run) -> None:
    scored = market_env(settings["score_in"])
    roles = [Role.of(env, "firm_0") for env in (run.env.unwrapped, scored)]
    counts = [env.game.memory.n_states for env in (run.env.unwrapped, scored)]
    if counts[0] != counts[1] or roles[0].action_space != roles[1].action_space:
        raise ValueError(
            f"score_in is {scored.market.name}, with {counts[1]:,} states and actions in "
            f"{roles[1].action_space}: use a market with those of training, {counts[0]:,} and "
            f"{roles[0].action_space}."
        )
    if run.env.observation_space("firm_0") != run.env.unwrapped.observation_space("firm_0"):
        raise ValueError(
            "score_in plays the trained policies in another market, without remedies, but these "
            "learners see the market through a remedy of yours: leave it out."
        )


def _needs(settings: Settings, run: Run) -> str:
    if settings.get("remedy") and len(run.remedies) == len(remedies(settings)):
        return ""
    stated = [remedy.needs for remedy in run.remedies]
    controls = " and ".join(dict.fromkeys(needs.control for needs in stated))
    payoffs = ", and the payoffs" if any(needs.payoffs for needs in stated) else ""
    return f"control of {controls}{payoffs}" if stated else "nothing"
