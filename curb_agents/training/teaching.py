"""Handing a step to the learners on the Python path, and saying what they cannot take."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from curb_agents.training.period import find_alternatives
from curb_envs import MarketEnv
from curb_envs.support import checks
from curb_wrappers import CURB, Remedy, Transition
from curb_wrappers.continuous import find_injector, injected_into
from curb_wrappers.injection.own import warn_of_unknown_charges
from curb_wrappers.rules import show
from curb_wrappers.stack import combine


def teach(
    learners: Mapping[Any, Any],
    seen: Mapping[Any, Any],
    actions: Mapping[Any, Any],
    step: Sequence[Mapping[Any, Any]],
    env: ParallelEnv,
) -> None:
    """Give every learner its real transition, and then each its synthetic ones."""
    following, rewards, terminations, truncations, _ = step
    acted = [(agent, learner) for agent, learner in learners.items() if agent in actions]
    for agent, learner in acted:
        if hasattr(learner, "learn_alternatives"):
            paid, reached = _alternatives(env, agent, seen[agent])
            if abs(rest := rewards[agent] - paid[actions[agent]]) > 1e-9:
                paid += rest  # What a remedy charges in Python falls on all alike.
            learner.learn_alternatives(seen[agent], paid, reached)
        else:
            ends = terminations[agent], truncations[agent]
            move = seen[agent], actions[agent], rewards[agent], following[agent]
            learner.learn(Transition(agent, *move, *ends))
    if (curb := find_injector(env)) and curb.injected:
        for agent, learner in acted:
            if hasattr(learner, "inject"):
                transitions = injected_into(env, agent, following[agent], curb)
                if transitions and curb is not env:
                    warn_of_other_terms(curb, agent, actions[agent], rewards[agent])
                for transition in transitions:
                    learner.inject(transition)
    if isinstance(env, Remedy) and env.synthetic:
        for agent, learner in acted:
            for transition in env.synthetic.pop(agent) if hasattr(learner, "inject") else ():
                learner.inject(transition)


def require_alternatives(env: ParallelEnv, learners: Iterable[Any]) -> None:
    """Refuse a learner that asks what its other actions would have led to, if that is unknown."""
    base, stack = (env.base, env.stack) if isinstance(env, Remedy) else (env, [])
    for kind in {type(each).__name__ for each in learners if hasattr(each, "learn_alternatives")}:
        if (
            not isinstance(base, MarketEnv)
            or base.market.movers is not None
            or any(show.has_case(remedy.core) for remedy in stack)
        ):
            raise checks.NotApplicable(
                f"{kind} learns from the actions that it did not take, which needs a market in "
                "which all firms move and see its state, under no wrapper but remedies: use such a "
                "market, or QLearner."
            )
        warn_of_unknown_charges(stack, f"what {kind} learns of them")


def warn_of_penalty_only(curb: CURB | None, learners: Iterable[tuple[Any, Any]]) -> None:
    """Say, once for each kind of learner, that it cannot take the transitions meant for it."""
    kinds = {
        getattr(learner, "name", type(learner).__name__)
        for agent, learner in learners
        if curb and curb.injects(agent) and not hasattr(learner, "inject")
    }
    for kind in sorted(map(str, kinds)):
        warn_penalty_only(kind)


def warn_penalty_only(kind: str) -> None:
    warnings.warn(
        f"{kind} gets the penalty only: it is on-policy or has no inject(transition), so it cannot "
        "learn from synthetic transitions. RegretTax reaches any learner; or pass injection=None "
        "if the penalty is all that you want.",
        stacklevel=2,
    )


def warn_of_other_terms(source: Any, agent: Any, action: Any, reward: float) -> None:
    """Warn if a real step reached an agent otherwise than the injecting `source` saw it."""
    if not source.agrees_on(agent, action, reward):
        warnings.warn(
            "A wrapper outside CURB changes rewards or actions, and synthetic transitions do not "
            "pass through it: put it inside CURB, with payoffs= in its terms or "
            "injection='observed'.",
            stacklevel=2,
        )


def _alternatives(env: ParallelEnv, agent: Any, state: Any) -> tuple[np.ndarray, np.ndarray]:
    market, firm = env.unwrapped, env.possible_agents.index(agent)
    count = market.market.shape[firm]
    remedy = combine([each.core for each in env.stack] if isinstance(env, Remedy) else [])
    rewards, following = np.empty(count), np.empty(count, np.int64)
    find_alternatives(market.game, remedy, firm, int(state), rewards, following)
    return rewards, following
