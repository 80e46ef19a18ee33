"""One step of CURB on arrays: its state, and that state's cases of a remedy's rules."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from curb_envs.play.game import Game, random_state, state_reached
from curb_jit import jit
from curb_jit.simd import SIMD_WIDTH
from curb_wrappers import rules
from curb_wrappers.curb import injection
from curb_wrappers.curb.criteria import MEDIAN, CriterionState, classifies_repeats_alike, classify
from curb_wrappers.curb.injection import InjectionState
from curb_wrappers.curb.penalty import (
    RECORDED,
    TV,
    PenaltyState,
    charge,
    measure_by_regime,
    recorded_row,
)
from curb_wrappers.curb.window import Window, push, settled_steps
from curb_wrappers.rules import ABSENT, SKIP, Period, Synthetic
from curb_wrappers.scope import Term, in_force, steps_to_switch


class CurbState(NamedTuple):
    """All that CURB knows.

    Attributes:
        term: The steps in which it applies.
        clock: One record: `steps` since seeding, the `period` of the episode, and steps
            `since_injection`.
    """

    window: Window
    criterion: CriterionState
    penalty: PenaltyState
    injection: InjectionState
    term: Term
    clock: np.ndarray


class ByRegime(CurbState):
    """CURB in a market that switches, whose window has every firm once for each regime."""


@rules.observe.case(CurbState)
def _observe(core: CurbState, period: Period, n_firms: int) -> None:
    """The penalty: classify the moves, push them into the window, and measure TV."""
    for firm in range(n_firms):
        classify(core.criterion, core.window, 0, firm, period, core.clock[0].period)
    push(core.window, n_firms, core.criterion.kind == MEDIAN)
    _end_period(core, period, n_firms)


@rules.observe.case(ByRegime)
def _observe_by_regime(core: ByRegime, period: Period, n_firms: int) -> None:
    window, first = core.window, period.regime * n_firms
    for place in range(len(window.firms)):
        if first <= place < first + n_firms:
            classify(core.criterion, window, first, place - first, period, core.clock[0].period)
        else:
            window.firms[place].rank = window.firms[place].key = ABSENT
    push(window, len(window.firms), core.criterion.kind == MEDIAN)
    measure_by_regime(core.penalty, window, n_firms)
    _end_period(core, period, n_firms)


@jit
def _end_period(core: CurbState, period: Period, n_firms: int) -> None:
    clock = core.clock[0]
    if core.injection.learns:
        core.injection.regime[0] = period.regime
        for firm in range(n_firms):
            core.injection.last_actions[firm] = period.actions[firm]
            core.injection.last_rewards[firm] = period.rewards[firm]
    _count_steps(core.injection, core.clock, 1)
    charge(core.penalty, core.window, n_firms, clock.steps, in_force(core.term, clock.steps))


@rules.shape.case(CurbState)
def _shape(core: CurbState, firm: int, reward: float) -> float:
    return reward - core.penalty.firms[firm].penalty


@rules.shape_imagined.case(CurbState)
def _shape_imagined(core: CurbState, firm: int, joint: int, reward: float) -> float:
    return reward  # The penalty is for what a firm really did.


@rules.synthetic_due.case(CurbState)
def _synthetic_due(core: CurbState, firm: int) -> int:
    clock, recipe = core.clock[0], core.injection
    due = clock.since_injection < recipe.round and clock.steps >= recipe.every
    due = due and recipe.kind != injection.NO_RECIPE and core.penalty.firms[firm].adopts
    return recipe.n_each if due and in_force(core.term, clock.steps) else 0


@rules.synthesise.case(CurbState)
def _synthesise(core: CurbState, game: Game, firm: int, state: int, rng: Generator) -> Synthetic:
    """The injection. Outside a market `game` is None, and no recipe may make up states."""
    kind, draw = core.injection.kind, rng.random()
    if game is not None and kind == injection.PAPER:
        state = random_state(game, firm, core.injection.round > 1, rng)
    state, action, joint, reward, following, terminated = injection.propose(
        core.injection, core.window, game, firm, state, draw
    )
    if game is not None and kind in (injection.PAPER, injection.LITERAL) and action != SKIP:
        following = state_reached(game, firm, state, joint, rng)
    return Synthetic(state, action, joint, reward, following, terminated)


@rules.begin.case(CurbState)
def _begin(core: CurbState, state: int, actions: np.ndarray) -> None:
    # The next action is no answer to the last.
    core.window.keys[np.int64(core.window.cursor[0]["oldest"]) - 1] = ABSENT
    core.clock[0]["period"] = 0


@rules.add_measures.case(CurbState)
def _add_measures(core: CurbState, n_firms: int, row: np.ndarray) -> None:
    for firm in range(n_firms):
        row[firm] += core.penalty.firms[firm].tv
        row[n_firms + firm] += core.penalty.firms[firm].penalty


@jit
def _count_steps(recipe: InjectionState, clocks: np.ndarray, steps: int) -> None:
    clock = clocks[0]
    clock.steps += steps
    clock.period += steps
    since = clock.since_injection + steps
    clock.since_injection = since if since < recipe.every else 0
    if recipe.learns:
        injection.learn_payoffs(recipe, steps)


# The rest let the tabular engine take short cuts.


@rules.steps_to_event.case(CurbState)
def _steps_to_event(core: CurbState) -> int:
    clock = core.clock[0]
    to_injection = core.injection.every - clock.since_injection
    return min(to_injection, steps_to_switch(core.term, clock.steps))


@rules.repeatable_steps.case(CurbState)
def _repeatable_steps(core: CurbState, n_firms: int, limit: int) -> int:
    if not classifies_repeats_alike(core.criterion):
        return 0
    series, steps = core.penalty, core.clock[0].steps
    if series.divergence == RECORDED and recorded_row(series, steps) < len(series.recorded) - 1:
        limit = min(limit, -steps % series.hold)
    return settled_steps(core.window, len(core.window.firms), limit)


@rules.observe_repeats.case(CurbState)
def _observe_repeats(core: CurbState, steps: int) -> None:
    core.window.cursor[0].oldest += steps
    _count_steps(core.injection, core.clock, steps)


@rules.is_usual.case(CurbState)
def _is_usual(core: CurbState) -> bool:
    return (
        core.penalty.divergence == TV
        and core.penalty.direction_filter
        and core.criterion.kind == MEDIAN
        and not core.injection.learns
        and core.window.split.shape[3] == SIMD_WIDTH
    )


@rules.assert_shapes.case(CurbState)
def _assert_shapes(core: CurbState, n_firms: int) -> None:
    window = core.window
    assert window.ranks.shape[1] == n_firms and window.keys.shape[1] == n_firms
    assert window.answers.shape[1] == n_firms and window.pairs.shape[1] == n_firms
    assert window.split.shape[1] == n_firms and window.split.shape[2] == 2
    assert len(window.firms) == n_firms and core.injection.monopoly.shape[1] == n_firms


@rules.assert_shapes.case(ByRegime)
def _assert_nothing(core: ByRegime, n_firms: int) -> None:
    """Its window is wider than the firms are many."""
