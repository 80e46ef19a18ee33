"""One step of every copy: the rivals choose, the market plays, the remedies judge, rivals learn."""

from typing import Any, NamedTuple

import numpy as np

from curb_agents.learners.rules import act, greedy, inject, learn, learn_alternatives
from curb_agents.training.period import (
    find_alternatives,
    lessons_for,
    next_lesson,
    play_period,
    shaped_reward,
    state_seen,
    take_turns,
)
from curb_agents.vector.scripts import UNKNOWN, UNSCRIPTED
from curb_agents.vector.stacking import one_of
from curb_agents.vector.streams import stream
from curb_envs.play.game import Game, Memory, make_history, outcome_seen, scale_state, split_joint
from curb_envs.support.dispatch import rule
from curb_envs.support.jit import index, jit, records
from curb_wrappers.rules import SKIP, assert_shapes, begin, is_usual

STEP, RESTART, WAIT = range(3)
"""A copy's order."""
MARKET, REMEDY, FIRMS = range(3)
"""A copy's random streams. Each firm has one, from `FIRMS` on."""


class Sheet(NamedTuple):
    """What a copy's latest step showed, by firm, and room for the working.

    Attributes:
        modes: Where each firm stands in its script.
        ledger: The row of `Game.ledger` that the infos tell of.
        lessons: `[firm, row]`: synthetic transitions.
        counts: How many of those are `due` now; and how many more, made in an episode's last step,
            are `held` for the next episode's first. This step's begin at `fresh`.
        steps: One number: those taken since seeding.
    """

    chosen: np.ndarray
    actions: np.ndarray
    moves: np.ndarray
    modes: np.ndarray
    states: np.ndarray
    rewards: np.ndarray
    ledger: np.ndarray
    lessons: np.ndarray
    counts: np.ndarray
    steps: np.ndarray


def make_sheet(game: Game, rows: int) -> Sheet:
    n_firms, whole = len(game.strides), np.int64
    chosen, actions, moves, modes, states = np.zeros((5, n_firms), whole)
    lessons = records(
        (n_firms, rows), state=whole, action=whole, reward=float, following=whole, terminated=bool
    )
    counts = records(n_firms, due=np.int32, held=np.int32, fresh=np.int32)
    figures = np.zeros(n_firms), np.zeros(game.ledger.shape[1])
    return Sheet(
        chosen, actions, moves, modes, states, *figures, lessons, counts, np.zeros(1, whole)
    )


class Room(NamedTuple):
    """For `find_alternatives`."""

    rewards: np.ndarray
    following: np.ndarray


class Pupil(NamedTuple):
    """A tabular rival, which `learns` or is frozen, and then the `others`, as a chain."""

    firm: int
    learns: bool
    core: Any
    room: Room | None
    others: Any


class Copy(NamedTuple):
    game: Game
    remedy: Any
    pupils: Pupil | None
    sheet: Sheet


class Plan(NamedTuple):
    """What holds for all copies.

    Attributes:
        firms: Those that are played from outside, with their actions `given[copy, place]`.
        ended: For each copy, 1 after its episode's last step and otherwise 0: its next order.
        limit: The periods of an episode.
    """

    firms: np.ndarray
    given: np.ndarray
    openings: np.ndarray
    ended: np.ndarray
    limit: int
    in_turns: bool


@rule
def _choose(pupil: Any, sheet: Sheet, streams: np.ndarray) -> None:
    """Let a chain of pupils choose."""


@_choose.case(Pupil)
def _pupil_chooses(pupil: Pupil, sheet: Sheet, streams: np.ndarray) -> None:
    firm, state = pupil.firm, sheet.states[pupil.firm]
    if pupil.learns:
        sheet.chosen[firm] = act(pupil.core, state, stream(streams, FIRMS + firm).random())
    else:
        sheet.chosen[firm] = greedy(pupil.core, state)
    _choose(pupil.others, sheet, streams)


@jit
def _learn(core: Any, room: Room | None, game: Game, remedy: Any, sheet: Sheet, firm: int) -> None:
    state = sheet.states[firm]
    if room is None:
        following = state_seen(game, remedy, firm)
        learn(core, state, sheet.chosen[firm], sheet.rewards[firm], following, False)
    else:
        find_alternatives(game, remedy, firm, state, room.rewards, room.following)
        learn_alternatives(core, state, room.rewards, room.following)
    counts = sheet.counts[firm]
    for row in range(counts.fresh, counts.due + counts.held):
        lesson = sheet.lessons[firm, row]
        inject(
            core, lesson.state, lesson.action, lesson.reward, lesson.following, lesson.terminated
        )


@rule
def _teach(pupil: Any, game: Game, remedy: Any, sheet: Sheet) -> None:
    """Give a chain of pupils the step just played, and then its lessons."""


@_teach.case(Pupil)
def _pupil_learns(pupil: Pupil, game: Game, remedy: Any, sheet: Sheet) -> None:
    if pupil.learns:
        _learn(pupil.core, pupil.room, game, remedy, sheet, pupil.firm)
    _teach(pupil.others, game, remedy, sheet)


@jit
def _drop_delivered(sheet: Sheet, firm: int) -> None:
    counts = sheet.counts[firm]
    for row in range(counts.held):
        sheet.lessons[firm, row] = sheet.lessons[firm, counts.due + row]
    counts.due = 0


@jit
def _file_lessons(copy: Copy, firm: int, last: bool, streams: np.ndarray) -> None:
    game, remedy, _, sheet = copy
    _drop_delivered(sheet, firm)
    counts = sheet.counts[firm]
    row = counts.fresh = counts.held
    for _ in range(min(lessons_for(game, remedy, firm), sheet.lessons.shape[1] - row)):
        lesson = next_lesson(game, remedy, firm, stream(streams, REMEDY))
        if lesson.action != SKIP:
            filed = sheet.lessons[firm, row]
            filed.state, filed.action, filed.reward = lesson.state, lesson.action, lesson.reward
            filed.following, filed.terminated = lesson.following, lesson.terminated
            row += 1
    counts.due = counts.fresh if last else row
    counts.held = row - counts.due


@jit
def _next_in_script(game: Game, sheet: Sheet, script: np.ndarray, firm: int) -> Any:
    return script[index(sheet.modes[firm]), index(outcome_seen(game, sheet.states[firm]))]


@jit
def _step(copy: Copy, script: np.ndarray, limit: int, streams: np.ndarray) -> bool:
    """Play a period, in which those outside have chosen. Returns whether it was the last."""
    game, remedy, pupils, sheet = copy
    n_firms = len(sheet.chosen)
    for firm in range(n_firms):
        if sheet.modes[firm] != UNSCRIPTED:
            entry = _next_in_script(game, sheet, script, firm)
            sheet.chosen[firm], sheet.modes[firm] = entry.action, entry.next
    _choose(pupils, sheet, streams)
    take_turns(game, sheet.chosen, sheet.actions, sheet.moves)
    rng = stream(streams, MARKET)
    outcome = play_period(game, remedy, n_firms, sheet.actions, sheet.moves, rng)
    last = game.position[0].periods >= limit
    sheet.steps[0] += 1
    for column in range(len(sheet.ledger)):
        sheet.ledger[column] = game.ledger[outcome, column]
    for firm in range(n_firms):
        sheet.rewards[firm] = shaped_reward(game, remedy, outcome, firm)
        _file_lessons(copy, firm, last, streams)
    _teach(pupils, game, remedy, sheet)
    return last


@jit
def _restart(copy: Copy, plan: Plan, start: int, streams: np.ndarray) -> None:
    """What a reset without a seed does."""
    game, remedy, _, sheet = copy
    if game.position[0].periods == 0:
        for column in range(len(sheet.ledger)):
            sheet.ledger[column] = 0.0
    make_history(game, plan.in_turns, start, sheet.actions, stream(streams, MARKET))
    split_joint(game, game.position[0].outcome % game.n_joint, sheet.actions)
    begin(remedy, game.position[0].state, sheet.actions)
    for firm in range(len(sheet.modes)):
        sheet.modes[firm], sheet.rewards[firm] = plan.openings[firm], 0.0
        _drop_delivered(sheet, firm)


@jit
def _is_worked_out(game: Game, sheet: Sheet, script: np.ndarray) -> bool:
    for firm, mode in enumerate(sheet.modes):
        if mode != UNSCRIPTED and _next_in_script(game, sheet, script, firm).action == UNKNOWN:
            return False
    return True


@jit
def _assert_usual(copy: Copy) -> None:
    """What is asserted here, the compiler may take as constant in all that follows."""
    game, remedy, _, sheet = copy
    assert len(sheet.chosen) == len(sheet.modes) == len(sheet.states) == 2
    assert game.rewards.shape[1] == game.movers.shape[1] == 2
    assert len(sheet.ledger) == game.ledger.shape[1] == 5 and is_usual(remedy)
    assert_shapes(remedy, 2)


@jit
def advance(
    copies: Copy,
    streams: np.ndarray,
    plan: Plan,
    script: np.ndarray,
    orders: np.ndarray,
    start: int,
    usual: bool | None,
) -> tuple[bool, bool, bool]:
    """Carry out each copy's order, or none if the `script` lacks an entry that one needs.

    `usual` is True for two firms, none a pupil, under usual remedies, and otherwise None. numba
    compiles a kernel for each.

    Returns:
        Whether they were carried out, an episode ended, and lessons are due to a firm outside.
    """
    for number in range(len(orders)):
        game, sheet = one_of(copies.game, number), one_of(copies.sheet, number)
        if orders[number] == STEP and not _is_worked_out(game, sheet, script):
            return False, False, False
    any_ended = any_due = False
    if usual is not None:
        _assert_usual(one_of(copies, 0))
    for number in range(len(orders)):
        copy, order, ended = one_of(copies, number), orders[number], False
        sheet = copy.sheet
        if order == WAIT:
            continue
        if order == STEP:
            for place, firm in enumerate(plan.firms):
                sheet.chosen[firm] = plan.given[number, place]
            ended = _step(copy, script, plan.limit, streams[number])
        else:
            _restart(copy, plan, start, streams[number])
        for firm in range(len(sheet.states)):
            sheet.states[firm] = state_seen(copy.game, copy.remedy, firm)
        for firm in plan.firms:
            any_due |= sheet.counts[firm].due > 0
        plan.ended[number] = ended
        any_ended |= ended
    return True, any_ended, any_due


@jit
def scale_states(memory: Memory, states: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(states)):
        scale_state(memory, states[row], out[row])
