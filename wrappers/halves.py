"""CURB's core: its two halves side by side, and their cases of a remedy's rules."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from curb_envs.play.game import Game, random_state, state_reached
from curb_envs.support.jit import jit
from curb_envs.support.lanes import LANES
from curb_wrappers import rules
from curb_wrappers.injection.recipes import LITERAL, NO_RECIPE, PAPER, Injector, propose
from curb_wrappers.payoffs import joint_number, learn_rewards
from curb_wrappers.penalty.criteria import MEDIAN
from curb_wrappers.penalty.divergences import LONGEST_SMALL, TV
from curb_wrappers.penalty.meter import Meter, charge, steady_steps, watch, watch_repeats
from curb_wrappers.rules import ABSENT, SKIP, Lesson, Period
from curb_wrappers.scope import in_force, steps_to_switch


class Halves(NamedTuple):
    """The penalty's `meter` and the `injector`, which reads the meter's window and clock.

    Attributes:
        actions: The latest period's, with its `rewards`, kept where the injector learns payoffs.
        every: The steps between injections, each of so many `lessons`.
        round: The steps that it takes for every firm to have moved.
    """

    meter: Meter
    injector: Injector
    actions: np.ndarray
    rewards: np.ndarray
    every: int
    lessons: int
    round: int


@jit
def _note_repeats(core: Halves, steps: int) -> None:
    injector, clock = core.injector, core.meter.clock[0]
    if injector.learns:
        joint = joint_number(injector.strides, core.actions)
        for _ in range(steps):
            learn_rewards(injector.rewards, injector.visits, joint, core.rewards)
    since = clock.since_injection + steps
    clock.since_injection = since if since < core.every else 0


@jit
def take_in(core: Halves, period: Period, n_firms: int) -> None:
    """All of `observe` but the charge, before which a user's own parts have their say."""
    watch(core.meter, period, n_firms)
    if core.injector.learns:
        for firm in range(n_firms):
            core.actions[firm], core.rewards[firm] = period.actions[firm], period.rewards[firm]
    _note_repeats(core, 1)


@rules.begin.case(Halves)
def _begin(core: Halves, state: int, actions: np.ndarray) -> None:
    window = core.meter.window
    # The next action is no answer to the last.
    window.keys[np.int64(window.cursor[0]["oldest"]) - 1] = ABSENT
    core.meter.clock[0]["period"] = 0


@rules.observe.case(Halves)
def _observe(core: Halves, period: Period, n_firms: int) -> None:
    take_in(core, period, n_firms)
    charge(core.meter, n_firms)


@rules.shape.case(Halves)
def _shape(core: Halves, firm: int, reward: float) -> float:
    return reward - core.meter.firms[firm].penalty


@rules.shape_imagined.case(Halves)
def _shape_imagined(core: Halves, firm: int, joint: int, reward: float) -> float:
    return reward  # The penalty is for what a firm really did.


@rules.add_measures.case(Halves)
def _add_measures(core: Halves, n_firms: int, row: np.ndarray) -> None:
    for firm in range(n_firms):
        row[firm] += core.meter.firms[firm].tv
        row[n_firms + firm] += core.meter.firms[firm].penalty


@rules.lessons_due.case(Halves)
def _lessons_due(core: Halves, firm: int) -> int:
    meter, clock = core.meter, core.meter.clock[0]
    due = clock.since_injection < core.round and clock.steps >= core.every
    due = due and core.injector.kind != NO_RECIPE and meter.firms[firm].adopts
    return core.lessons if due and in_force(meter.settings.term, clock.steps) else 0


@rules.synthesise.case(Halves)
def _synthesise(core: Halves, game: Game, firm: int, state: int, rng: Generator) -> Lesson:
    injector = core.injector
    action, joint, reward, from_here, terminated = propose(
        injector, core.meter.window, firm, rng.random(), core.rewards[firm]
    )
    lesson = injector.lessons[firm]
    if injector.kind == PAPER:
        lesson.state = random_state(game.memory, rng)
    elif from_here:
        lesson.state = state
    following = lesson.state
    if injector.kind in (PAPER, LITERAL) and action != SKIP:
        following = state_reached(game, lesson.state, joint, rng.random())
    return Lesson(lesson.state, action, joint, reward, following, terminated)


@rules.steps_to_event.case(Halves)
def _steps_to_event(core: Halves) -> int:
    clock, term = core.meter.clock[0], core.meter.settings.term
    return min(core.every - clock.since_injection, steps_to_switch(term, clock.steps))


@rules.repeatable_steps.case(Halves)
def _repeatable_steps(core: Halves, n_firms: int, limit: int) -> int:
    return steady_steps(core.meter, n_firms, limit)


@rules.observe_repeats.case(Halves)
def _observe_repeats(core: Halves, steps: int) -> None:
    watch_repeats(core.meter, steps)
    _note_repeats(core, steps)


@rules.is_usual.case(Halves)
def _is_usual(core: Halves) -> bool:
    meter = core.meter
    return (
        meter.settings.divergence == TV
        and meter.settings.direction_filter
        and meter.judge.kind == MEDIAN
        and not core.injector.learns
        and meter.window.split.shape[3] == LANES
        and len(meter.window.ranks) <= LONGEST_SMALL
    )


@rules.assert_shapes.case(Halves)
def _assert_shapes(core: Halves, n_firms: int) -> None:
    window = core.meter.window
    assert window.ranks.shape[1] == n_firms and window.keys.shape[1] == n_firms
    assert window.answers.shape[1] == n_firms and window.pairs.shape[1] == n_firms
    assert window.split.shape[1] == n_firms and window.split.shape[2] == 2
    assert len(window.firms) == n_firms and len(core.injector.monopoly) == n_firms
