"""Synthetic transitions under a user's remedy: those that it makes, and what it pays in others'."""

import copy
import inspect
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from curb_envs import MarketEnv
from curb_envs.support.arrays import arrays_in
from curb_envs.support.dispatch import rule
from curb_envs.support.jit import direct, jit
from curb_envs.support.versions import is_shipped
from curb_wrappers.layers import overridden
from curb_wrappers.rules import (
    SKIP,
    Lesson,
    Period,
    lessons_due,
    observe,
    shape,
    shape_imagined,
    synthesise,
)
from curb_wrappers.transition import Transition

IN_A_STEP = ("step", "judge", "end_step")
"""The methods in which a remedy can change a step."""


def has_own_lessons(core: Any) -> bool:
    """Whether a user's case of `lessons_due` says when a core injects."""
    return _is_own(lessons_due, core)


def changes_core(question: rule, core: Any, given: float) -> bool:
    """Whether a user's case of `shape` or `show` does more than answer, as tried on a copy."""
    if not _is_own(question, core):
        return False
    question(twin := copy.deepcopy(core), 0, given)
    before, after = ([a.tobytes() for a in arrays_in(each).values()] for each in (core, twin))
    return before != after


def changes_period(core: Any, n_firms: int) -> bool:
    """Whether a user's case of `observe` writes into the period, as tried on read-only arrays."""
    if not _is_own(observe, core):
        return False
    actions, rewards = np.zeros(n_firms, np.int64), np.zeros(n_firms)
    actions.flags.writeable = rewards.flags.writeable = False
    try:
        observe(copy.deepcopy(core), Period(actions, actions, rewards, 0, 0), n_firms)
    except Exception as error:  # Any other fault is the run's to show, if it has it too.
        return "setitem" in str(error) or "read-only" in str(error)
    return False


def _is_own(which: rule, core: Any) -> bool:
    return not is_shipped(inspect.unwrap(which.of(type(core))))


@jit
def checked(lesson: Lesson, n_states: int, n_actions: int, n_joint: int) -> Lesson:
    """Refuse what would be read or written outside a table."""
    state, action, joint, _, following, _ = lesson
    states_fit = 0 <= state < n_states and 0 <= following < n_states
    if action != SKIP and not (states_fit and 0 <= action < n_actions and 0 <= joint < n_joint):
        raise ValueError("A case of `synthesise` gave a state or an action that the market lacks.")
    return lesson


def own_lessons(
    core: Any, cores: Sequence[Any], market: MarketEnv, firm: int, state: int, rng: Any
) -> Iterator[Transition]:
    """What `core`, one of a stack's `cores`, injects now for a firm that sees `state`."""
    game, agent = market.game, market.possible_agents[firm]
    sizes = game.memory.n_states, market.market.shape[firm], game.n_joint
    make = direct(synthesise, pinned=5)
    for _ in range(lessons_due(core, firm)):
        lesson = checked(make(core, game, firm, state, rng), *sizes)
        if lesson.action != SKIP:
            seen, following = (market.observe(agent, s) for s in (lesson.state, lesson.following))
            reward = imagined_reward(cores, firm, lesson.joint, lesson.reward)
            yield Transition(agent, seen, lesson.action, reward, following, lesson.terminated)


def imagined_reward(cores: Iterable[Any], firm: int, joint: int, reward: float) -> float:
    """A reward that was not earned, as these cores would have paid it."""
    for core in cores:
        if shape.has_case(core) or shape_imagined.has_case(core):
            reward = shape_imagined(core, firm, joint, reward)
    return reward


def warn_of_unknown_charges(remedies: Iterable[Any], where: str) -> None:
    """Warn of each remedy that may charge by the actions, and does not say how for others."""
    for remedy in remedies:
        core, methods = remedy.core, overridden(remedy, *IN_A_STEP)
        if shape_imagined.has_case(core):
            # A built-in case speaks for built-in charges. CURB's leaves out all of its own.
            unknown = bool(methods) and not (_is_own(shape_imagined, core) or remedy.injecting)
        else:
            by_period = shape.has_case(core) and observe.has_case(core)
            unknown = bool(methods) or by_period or changes_core(shape, core, 1.0)
        if unknown:
            effect = (
                f"its {methods[0]}() does not apply" if methods else "it charges as it just did"
            )
            warnings.warn(
                f"{type(remedy).__name__} does not say what it pays for actions that were not "
                f"played, so in {where} {effect}: give {type(core).__name__} a case of "
                "rules.shape_imagined.",
                stacklevel=4,
            )
