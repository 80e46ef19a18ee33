"""What a user's own cases of the rules do, where that decides how a run may be played."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np

from curb_envs import checks
from curb_jit import arrays_in, in_python, is_shipped, rule
from curb_wrappers import rules
from curb_wrappers.layers import overridden
from curb_wrappers.rules import Period

IN_A_STEP = ("step", "judge", "end_step")
"""The methods in which a remedy can change a step."""


def has_own_case(which: rule, core: Any) -> bool:
    return not is_shipped(in_python(which.of(type(core))))


def has_own_injection(core: Any) -> bool:
    """Whether a user's case of `synthetic_due` says when a core injects."""
    return has_own_case(rules.synthetic_due, core)


def changes_core(question: rule, core: Any, given: float) -> bool:
    """Whether a user's case of `allow`, `shape` or `show` changes a copy of its core."""
    if not has_own_case(question, core):
        return False
    question(twin := copy.deepcopy(core), 0, given)
    before, after = ([a.tobytes() for a in arrays_in(each).values()] for each in (core, twin))
    return before != after


def changes_period(core: Any, n_firms: int) -> bool:
    """Whether a user's case of `observe` writes into the period, as tried on read-only arrays."""
    if not has_own_case(rules.observe, core):
        return False
    actions, rewards = np.zeros(n_firms, np.int64), np.zeros(n_firms)
    actions.flags.writeable = rewards.flags.writeable = False
    try:
        rules.observe(copy.deepcopy(core), Period(actions, actions, rewards, 0, 0), n_firms)
    except Exception as error:  # Any other fault is the run's to show, if it has it too.
        return "setitem" in str(error) or "read-only" in str(error)
    return False


def require_known_charges(remedies: Iterable[Any], where: str, other_way: str = "") -> None:
    """Refuse a remedy that may charge by the actions, and does not say how for others."""
    for remedy in remedies:
        core, methods = remedy.core, overridden(remedy, *IN_A_STEP)
        if rules.shape_imagined.has_case(core):
            # A built-in case speaks for built-in charges. CURB's leaves out all of its own.
            told = has_own_case(rules.shape_imagined, core) or remedy.injecting
            unknown = bool(methods) and not told
        else:
            by_period = rules.shape.has_case(core) and rules.observe.has_case(core)
            unknown = bool(methods) or by_period or changes_core(rules.shape, core, 1.0)
        if unknown:
            raise checks.NotApplicable(
                f"{type(remedy).__name__} does not say what it pays for actions that were not "
                f"played, which {where} must include: give {type(core).__name__} a case of "
                f"rules.shape_imagined{other_way}. If it charges nothing, return the reward."
            )
