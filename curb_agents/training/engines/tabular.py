"""The compiled path with short cuts, for learners whose core is a bare table of action values.

It needs firms that all move and all see one state, each with a table and a default generator of its
own. It changes their arrays in place.
"""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.random import Generator

from curb_agents.learners.values import QTable
from curb_agents.training.engines.stepwise import all_changes
from curb_agents.training.engines.stretch import (
    LONGEST,
    Stretch,
    Tables,
    make_stretch,
    plan_stretch,
    play_stretch,
)
from curb_agents.training.period import give_lessons
from curb_agents.training.state import Run
from curb_agents.training.tape import Tape, elapse, steps_to_mark
from curb_envs.play.game import Game
from curb_envs.support.draws import borrowed, can_borrow
from curb_envs.support.jit import direct, in_python, jit, jit_apart, scratch
from curb_envs.support.lanes import is_short
from curb_envs.support.pinning import are_apart
from curb_wrappers.rules import assert_shapes, is_usual, show, steps_to_event

_KEPT: WeakKeyDictionary[Run, tuple[Any, Stretch]] = WeakKeyDictionary()
"""What a run needs again for its next chunk, which may be as short as an episode."""


def allows(run: Run) -> bool:
    tables = [learner.core for learner in run.learners.values()]
    *own, market_rng, remedy_rng = run.generators()
    return (
        all(type(table) is QTable for table in tables)
        and are_apart((run.env.unwrapped.game, run.remedy_core(), *tables))
        and all(can_borrow([*own, other]) for other in (market_rng, remedy_rng))
        and run.env.unwrapped.market.movers is None
        and not any(show.has_case(remedy.core) for remedy in run.remedies)
    )


def advance(runs: Sequence[Run], steps: int) -> None:
    (run,) = runs
    game, tables = run.env.unwrapped.game, tuple(each.core for each in run.learners.values())
    usual = in_python(_is_usual)(game)
    usual &= all(in_python(is_short)(table.values.shape[1]) for table in tables)
    usual &= all(in_python(is_usual.of(type(each.core)))(each.core) for each in run.remedies)
    *own, market_rng, remedy_rng = run.generators()
    if run not in _KEPT:
        _KEPT[run] = direct(_play, pinned=8), make_stretch(len(tables))
    play, stretch = _KEPT[run]
    # numba compiles a kernel for each type of argument, and leaves out the branches for None.
    pinned = game, run.remedy_core(), run.tape, tables, market_rng, remedy_rng, stretch
    with borrowed(own) as chance:
        play(*pinned, bool(usual) or None, chance, steps)
    run.catch_up()


@jit
def _is_usual(game: Game) -> bool:
    """Whether the market is like most, which get a kernel without tests for others."""
    return game.n_shocks == 1 and len(game.signal) == game.n_joint and game.memory.depth == 1


@jit_apart
def _play(
    game: Game,
    remedy: Any,
    tape: Tape,
    tables: Tables,
    market_rng: Generator,
    remedy_rng: Generator,
    stretch: Stretch,
    usual: bool | None,
    chance: np.ndarray,
    steps: int,
) -> None:
    n_firms = len(tables)
    # What is asserted here, the compiler may take as constant in all that follows.
    assert game.rewards.shape[1] == n_firms and game.ledger.shape[1] == 2 * n_firms + 1
    assert stretch.draws.shape[1] == LONGEST and stretch.epsilons.shape[1] == LONGEST
    assert stretch.planned.shape[1] == LONGEST and stretch.doubts.shape[1] == LONGEST
    assert chance.shape[1] == 4 and len(stretch.actions) == n_firms
    assert_shapes(remedy, n_firms)
    if usual is not None:
        assert _is_usual(game) and is_usual(remedy)
        for firm in range(n_firms):
            assert is_short(tables[firm].values.shape[1])
    row = scratch(tables, 4, 1)
    while steps:
        length = min(steps, LONGEST, steps_to_mark(tape), steps_to_event(remedy))
        plan_stretch(game, tables, stretch, length, chance, market_rng)

        sums = tape.sums[tape.clock[0].bin]
        for column in range(len(row)):
            row[column] = sums[column]
        stable = play_stretch(game, remedy, tables, stretch, length, row)
        for column in range(len(row)):
            sums[column] = row[column]

        changes = all_changes(tables)
        for firm in range(n_firms):
            give_lessons(game, remedy, tables[firm], firm, remedy_rng)
        if elapse(tape, length, stable if all_changes(tables) == changes else 0):
            return
        steps -= length
