"""One step of CURB on arrays: the part that the wrapper and the compiled engines share."""

from typing import NamedTuple

import numpy as np

from curb_envs.support.jit import index, jit
from curb_wrappers.injection.recipes import NO_RECIPE, Injector, learn_rewards
from curb_wrappers.penalty.criteria import MEDIAN, PERCENTILE, Judge, judge_step
from curb_wrappers.penalty.divergences import RECORDED, diverge
from curb_wrappers.penalty.window import Window, comparable, push, rival, settled_steps, slide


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
def _take_note(core: Core, steps: int) -> None:
    if core.injector.learns:
        for _ in range(steps):
            learn_rewards(core.injector, core.actions, core.rewards)
    clock = core.clock[0]
    clock.steps += steps
    clock.period += steps
    clock.since_injection += steps


@jit
def reads_rewards(core: Core) -> bool:
    """Whether a built-in criterion or recipe looks at `core.rewards`."""
    return core.judge.kind == PERCENTILE or core.injector.learns


@jit
def watch(core: Core, n_firms: int) -> None:
    """Take the step in `core.actions` and `core.rewards` into the window."""
    clock = core.clock[0]
    for firm in range(n_firms):
        judge_step(core.judge, core.window, firm, core.actions, core.rewards, clock.period)
    push(core.window, n_firms, core.judge.kind == MEDIAN)
    _take_note(core, 1)


@jit
def _largest_divergence(core: Core, n_firms: int, j: int) -> float:
    window, settings = core.window, core.settings
    largest = 0.0
    for offset in range(1, n_firms):
        i = rival(j, offset, n_firms)
        if comparable(window, i, j, settings.direction_filter):
            largest = max(largest, diverge(window, i, j, settings.divergence))
    return largest


@jit
def _active(core: Core) -> bool:
    # start < steps <= stop in one test: as an unsigned number, a step too early is also too late.
    start, stop = core.settings.start, core.settings.stop
    return index(core.clock[0].steps - start - 1) < index(stop - start)


@jit
def _recorded_row(core: Core) -> int:
    return min((core.clock[0].steps - 1) // core.settings.hold, len(core.recorded) - 1)


@jit
def charge(core: Core, n_firms: int) -> None:
    """Set each firm's `tv` and `penalty` for the step just watched."""
    cursor = core.window.cursor[0]
    if core.settings.divergence == RECORDED:
        row = _recorded_row(core)
        for j in range(n_firms):
            core.firms[j].tv = core.recorded[row, j]
    elif cursor.stale:
        cursor.stale = False
        for j in range(n_firms):
            core.firms[j].tv = _largest_divergence(core, n_firms, j)
    active = _active(core)
    for j in range(n_firms):
        firm = core.firms[j]
        firm.penalty = firm.weight * firm.tv if active else 0.0


@jit
def injection_due(core: Core) -> bool:
    """Whether injection follows the step just watched. Ask once."""
    clock = core.clock[0]
    if clock.since_injection < core.settings.inject_every:
        return False
    clock.since_injection = 0
    return _active(core) and core.injector.kind != NO_RECIPE


@jit
def penalise(core: Core, n_firms: int) -> bool:
    """Set each firm's `tv` and `penalty`, and say whether this step is followed by injection."""
    charge(core, n_firms)
    return injection_due(core)


@jit
def steps_to_event(core: Core) -> int:
    """The steps up to the next injection, or until CURB is switched on or off."""
    clock, settings = core.clock[0], core.settings
    steps = settings.inject_every - clock.since_injection
    for switch in (settings.start, settings.stop):
        if switch > clock.steps:
            steps = min(steps, switch - clock.steps)
    return steps


@jit
def repeatable_steps(core: Core, n_firms: int, limit: int) -> int:
    """How often, up to `limit`, the last step could come again with the same counts and TV.

    The criterion must be one that `judges_repeats_alike`.
    """
    if core.settings.divergence == RECORDED and _recorded_row(core) < len(core.recorded) - 1:
        limit = min(limit, -core.clock[0].steps % core.settings.hold)
    return settled_steps(core.window, n_firms, limit)


@jit
def watch_repeats(core: Core, steps: int) -> None:
    """Watch the last step come again, at most as often as `repeatable_steps` allows."""
    slide(core.window, steps)
    _take_note(core, steps)
