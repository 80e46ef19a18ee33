"""Building each condition once before any training, to find bad values and to learn about it."""

import re
import warnings
from typing import Any

import numpy as np

from curb_agents import Role
from curb_agents.diagnostics.policies import tabulate
from curb_agents.training.state import Run
from curb_benchmarks.planning import assembly, own
from curb_benchmarks.planning.settings import Settings, remedies
from curb_envs import MarketEnv
from curb_envs.support import checks

MAX_POLICY_STATES = 1_000_000
PROBE_STEPS = 300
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
    return tabulate(run.env if settings.get("continuous") else market, run.learners).astype(
        np.min_scalar_type(max(market.market.shape))
    )


def require_plain_play(settings: Settings, run: Run) -> None:
    """Refuse policies that a user's remedy keeps from playing as they would in the market.

    This plays on at random, so it is for a run that is over, or that will never start.
    """
    if not settings.get("remedy"):
        return
    env = run.env.env if settings.get("continuous") else run.env
    market, rng = env.unwrapped, np.random.default_rng(0)
    for _ in range(PROBE_STEPS):
        if not env.agents:
            env.reset()
        chosen = rng.integers(market.market.shape)
        seen = env.step(dict(zip(env.possible_agents, chosen.tolist(), strict=True)))[0]
        moved = market.moved if market.market.movers is not None else slice(None)
        shown = (np.array_equal(seen[a], market.observe(a, market.state_index)) for a in seen)
        if not (all(shown) and (chosen == market.last_actions)[moved].all()):
            raise ValueError(f"{settings['remedy']['name']} changes what firms see or do")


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
