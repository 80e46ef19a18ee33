"""One step of the penalty on arrays: watch the period, measure retaliation, and charge for it."""

from typing import NamedTuple

import numpy as np

from curb_envs.support.jit import jit
from curb_wrappers.penalty.criteria import MEDIAN, Judge, judge_step, judges_repeats_alike
from curb_wrappers.penalty.divergences import RECORDED, diverge
from curb_wrappers.penalty.window import Window, comparable, push, rival, settled_steps, slide
from curb_wrappers.rules import Period
from curb_wrappers.scope import Term, in_force


class Settings(NamedTuple):
    """The penalty's fixed numbers."""

    divergence: int
    direction_filter: bool
    hold: int
    term: Term


class Meter(NamedTuple):
    """All that the penalty knows.

    Attributes:
        recorded: The values of a `Recorded` divergence, each held for `settings.hold` steps.
        firms: Per firm: whether it `adopts` CURB, its `weight` λ, and this step's `tv` and
            `penalty`.
        clock: One record: `steps` since seeding, the `period` of the episode, and steps
            `since_injection`.
    """

    settings: Settings
    window: Window
    judge: Judge
    recorded: np.ndarray
    firms: np.ndarray
    clock: np.ndarray


@jit
def _tick(meter: Meter, steps: int) -> None:
    meter.clock[0].steps += steps
    meter.clock[0].period += steps


@jit
def watch(meter: Meter, period: Period, n_firms: int) -> None:
    """Take a period into the window."""
    for firm in range(n_firms):
        judge_step(meter.judge, meter.window, firm, period, meter.clock[0].period)
    push(meter.window, n_firms, meter.judge.kind == MEDIAN)
    _tick(meter, 1)


@jit
def _largest_divergence(meter: Meter, n_firms: int, j: int) -> float:
    window, settings = meter.window, meter.settings
    largest = 0.0
    for offset in range(1, n_firms):
        i = rival(j, offset, n_firms)
        if comparable(window, i, j, settings.direction_filter):
            largest = max(largest, diverge(window, i, j, settings.divergence))
    return largest


@jit
def _recorded_row(meter: Meter) -> int:
    return min((meter.clock[0].steps - 1) // meter.settings.hold, len(meter.recorded) - 1)


@jit
def charge(meter: Meter, n_firms: int) -> None:
    """Set each firm's `tv` and `penalty` for the period just watched."""
    cursor = meter.window.cursor[0]
    if meter.settings.divergence == RECORDED:
        row = _recorded_row(meter)
        for j in range(n_firms):
            meter.firms[j].tv = meter.recorded[row, j]
    elif cursor.stale:
        cursor.stale = False
        for j in range(n_firms):
            meter.firms[j].tv = _largest_divergence(meter, n_firms, j)
    active = in_force(meter.settings.term, meter.clock[0].steps)
    for j in range(n_firms):
        firm = meter.firms[j]
        firm.penalty = firm.weight * firm.tv if active else 0.0


@jit
def steady_steps(meter: Meter, n_firms: int, limit: int) -> int:
    """How often, up to `limit`, the last period could come again with the same counts and TV."""
    if not judges_repeats_alike(meter.judge):
        return 0
    if meter.settings.divergence == RECORDED and _recorded_row(meter) < len(meter.recorded) - 1:
        limit = min(limit, -meter.clock[0].steps % meter.settings.hold)
    return settled_steps(meter.window, n_firms, limit)


@jit
def watch_repeats(meter: Meter, steps: int) -> None:
    """Watch the last period come again, at most as often as `steady_steps` allows."""
    slide(meter.window, steps)
    _tick(meter, steps)
