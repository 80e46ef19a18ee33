"""Building each condition once before any training, to find bad values and to learn about it."""

import re
import warnings
from typing import Any

import numpy as np

from curb_agents import Role
from curb_agents.diagnostics.policies import tabulate
from curb_agents.diagnostics.wrapped import as_shown, change_in_play
from curb_agents.training.position import delays_of
from curb_agents.training.state import Run
from curb_benchmarks.planning import assembly, own
from curb_benchmarks.planning.settings import Settings, remedies
from curb_envs import MarketEnv
from curb_envs.support import checks

MAX_POLICY_STATES = 1_000_000
PENALTY_ONLY = ".* gets the penalty only"
"""The warning that an experiment turns into a mark in its tables and figures."""


def rehearse(settings: Settings) -> dict[str, Any]:
    """What a condition's remedies need, and whether its learners get the penalty only."""
    if name := settings.get("measure"):
        own.require_arguments(name, own.find(name), 3, {})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = assembly.start(settings, seed=0)
    others = [each for each in caught if not re.match(PENALTY_ONLY, str(each.message))]
    for each in others:
        warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    try:
        if settings["score_in"]:
            _check_scoring(settings, run)
    finally:
        run.close()
    return {"needs": _needs(settings, run), "penalty_only": len(others) < len(caught)}


def policies_fit(env: MarketEnv) -> bool:
    """Whether a run's policies are few enough to be stored and diagnosed."""
    states = env.game.memory.n_states
    return states <= MAX_POLICY_STATES and states * max(env.market.shape) <= checks.MAX_CELLS


def policies_of(settings: Settings, run: Run) -> np.ndarray:
    """A run's greedy policies, or a `ValueError` that says why it has none to diagnose."""
    market = run.env.unwrapped
    if not policies_fit(market):
        raise ValueError(
            f"the policies of {market.game.memory.n_states:,} states are too many to store"
        )
    if not all(hasattr(each, "greedy") for each in run.learners.values()):
        raise ValueError("the learner has no method greedy(observation)")
    policies = tabulate(run.env, run.learners)
    policies = policies if settings["score_in"] else as_shown(run.env, policies)
    return policies.astype(np.min_scalar_type(max(market.market.shape)))


def require_plain_play(settings: Settings, run: Run) -> None:
    """Refuse policies that a user's remedy keeps from playing as they would in the market.

    This plays on at random, so it is for a run that is over, or that will never start.
    """
    # A stored run is played under its `delay` table, and knows of no other.
    if change_in_play(run.env) or (delays_of(run.env) and "delay" not in remedies(settings)):
        name = settings["remedy"]["name"] if settings.get("remedy") else "a remedy"
        raise ValueError(f"{name} changes what firms see or do")


def _check_scoring(settings: Settings, run: Run) -> None:
    scored = assembly.market_env(settings["score_in"])
    roles = [Role.of(env, "firm_0") for env in (run.env.unwrapped, scored)]
    counts = [env.game.memory.n_states for env in (run.env.unwrapped, scored)]
    if counts[0] != counts[1] or roles[0].action_space != roles[1].action_space:
        raise ValueError(
            f"score_in is {scored.market.name}, with {counts[1]:,} states and actions in "
            f"{roles[1].action_space}: use a market with those of training, {counts[0]:,} and "
            f"{roles[0].action_space}."
        )
    try:
        policies_of(settings, run)
        require_plain_play(settings, run)
    except ValueError as error:
        raise ValueError(f"score_in plays frozen policies, but {error}: leave it out.") from None


def _needs(settings: Settings, run: Run) -> str:
    if settings.get("remedy") and len(run.remedies) == len(remedies(settings)):
        return ""
    stated = [remedy.needs for remedy in run.remedies]
    controls = " and ".join(dict.fromkeys(needs.control for needs in stated))
    payoffs = ", and the payoffs" if any(needs.payoffs for needs in stated) else ""
    return f"control of {controls}{payoffs}" if stated else "nothing"
