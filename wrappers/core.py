"""One step of CURB on arrays: the part that the wrapper and the compiled engines share."""

from typing import NamedTuple

import numpy as np

from curb_envs.jit import jit
from curb_wrappers.criteria import MEDIAN, Judge, judge_step
from curb_wrappers.divergences import RECORDED, diverge
from curb_wrappers.recipes import NO_RECIPE, Injector, learn_rewards
from curb_wrappers.window import Window, comparable, push, rival


class Settings(NamedTuple):
    """The wrapper's fixed numbers. CURB acts on the steps after `start`, up to `stop`."""

    divergence: int
    direction_filter: bool
    hold: int
    inject_every: int
    inject_count: int
    start: int
    stop: int


class Core(NamedTuple):
    """All that CURB knows.

    Attributes:
        recorded: The values of a `Recorded` divergence, each held for `settings.hold` steps.
        actions: The step being judged, with its unshaped `rewards`.
        firms: Per firm: whether it `adopts` CURB, its `weight` λ, and this step's `tv` and
            `penalty`.
        clock: One record: `steps` since seeding, the `period` of the episode, and steps
            `since_injection`.
    """

    settings: Settings
    window: Window
    judge: Judge
    injector: Injector
    recorded: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    firms: np.ndarray
    clock: np.ndarray


@jit
def watch(core: Core, n_firms: int) -> None:
    """Take the step in `core.actions` and `core.rewards` into the window."""
    clock = core.clock[0]
    for firm in range(n_firms):
        judge_step(core.judge, core.window, firm, core.actions, core.rewards, clock.period)
    push(core.window, n_firms, core.judge.kind == MEDIAN)
    if core.injector.learns:
        learn_rewards(core.injector, core.actions, core.rewards)
    clock.steps += 1
    clock.period += 1
    clock.since_injection += 1


@jit
def _largest_divergence(core: Core, n_firms: int, j: int) -> float:
    window, settings = core.window, core.settings
    largest = 0.0
    for offset in range(1, n_firms):
        i = rival(j, offset, n_firms)
        pair = window.pairs[i, j]
        if pair.stale:
            counts = comparable(window, i, j, settings.direction_filter)
            pair.divergence = diverge(window, i, j, settings.divergence) if counts else 0.0
            pair.stale = False
        largest = max(largest, pair.divergence)
    return largest


@jit
def penalise(core: Core, n_firms: int) -> bool:
    """Set each firm's `tv` and `penalty`, and say whether this step is followed by injection."""
    clock, settings, cursor = core.clock[0], core.settings, core.window.cursor[0]
    if settings.divergence == RECORDED:
        row = min((clock.steps - 1) // settings.hold, len(core.recorded) - 1)
        for j in range(n_firms):
            core.firms[j].tv = core.recorded[row, j]
    elif cursor.stale:
        cursor.stale = False
        for j in range(n_firms):
            core.firms[j].tv = _largest_divergence(core, n_firms, j)
    active = settings.start < clock.steps <= settings.stop
    for j in range(n_firms):
        firm = core.firms[j]
        firm.penalty = firm.weight * firm.tv if active else 0.0
    if clock.since_injection < settings.inject_every:
        return False
    clock.since_injection = 0
    return active and core.injector.kind != NO_RECIPE
