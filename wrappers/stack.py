"""Any number of remedies as one core, so that an engine only ever deals with one."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from curb_envs.play.game import Game
from curb_wrappers.rules import (
    NEVER,
    Lesson,
    Period,
    add_measures,
    assert_shapes,
    begin,
    is_usual,
    lessons_due,
    observe,
    observe_repeats,
    repeatable_steps,
    shape,
    shape_imagined,
    show,
    steps_to_event,
    synthesise,
)


class Bare(NamedTuple):
    """No remedy."""

    horizon: int = NEVER


class Stack(NamedTuple):
    """Two cores, of which the `inner` acts first."""

    inner: Any
    outer: Any


def combine(cores: Sequence[Any]) -> Any:
    """One core for all of `cores`, innermost first."""
    return reduce(Stack, cores) if cores else Bare()


@steps_to_event.case(Bare)
def _no_event(bare: Bare) -> int:
    return bare.horizon


@repeatable_steps.case(Bare)
def _always_repeatable(bare: Bare, n_firms: int, limit: int) -> int:
    return limit


@begin.case(Stack)
def _begin(stack: Stack, state: int, actions: np.ndarray) -> None:
    begin(stack.inner, state, actions)
    begin(stack.outer, state, actions)


@observe.case(Stack)
def _observe(stack: Stack, period: Period, n_firms: int) -> None:
    observe(stack.inner, period, n_firms)
    observe(stack.outer, period, n_firms)


@shape.case(Stack)
def _shape(stack: Stack, firm: int, reward: float) -> float:
    return shape(stack.outer, firm, shape(stack.inner, firm, reward))


@shape_imagined.case(Stack)
def _shape_imagined(stack: Stack, firm: int, joint: int, reward: float) -> float:
    reward = shape_imagined(stack.inner, firm, joint, reward)
    return shape_imagined(stack.outer, firm, joint, reward)


@show.case(Stack)
def _show(stack: Stack, firm: int, state: int) -> int:
    return show(stack.outer, firm, show(stack.inner, firm, state))


@add_measures.case(Stack)
def _add_measures(stack: Stack, n_firms: int, row: np.ndarray) -> None:
    add_measures(stack.inner, n_firms, row)
    add_measures(stack.outer, n_firms, row)


@lessons_due.case(Stack)
def _lessons_due(stack: Stack, firm: int) -> int:
    return lessons_due(stack.inner, firm) or lessons_due(stack.outer, firm)


@synthesise.case(Stack)
def _synthesise(stack: Stack, game: Game, firm: int, state: int, rng: Generator) -> Lesson:
    if lessons_due(stack.inner, firm):
        return synthesise(stack.inner, game, firm, state, rng)
    return synthesise(stack.outer, game, firm, state, rng)


@steps_to_event.case(Stack)
def _steps_to_event(stack: Stack) -> int:
    return min(steps_to_event(stack.inner), steps_to_event(stack.outer))


@repeatable_steps.case(Stack)
def _repeatable_steps(stack: Stack, n_firms: int, limit: int) -> int:
    return repeatable_steps(stack.outer, n_firms, repeatable_steps(stack.inner, n_firms, limit))


@observe_repeats.case(Stack)
def _observe_repeats(stack: Stack, steps: int) -> None:
    observe_repeats(stack.inner, steps)
    observe_repeats(stack.outer, steps)


@is_usual.case(Stack)
def _is_usual(stack: Stack) -> bool:
    return is_usual(stack.inner) and is_usual(stack.outer)


@assert_shapes.case(Stack)
def _assert_shapes(stack: Stack, n_firms: int) -> None:
    assert_shapes(stack.inner, n_firms)
    assert_shapes(stack.outer, n_firms)
