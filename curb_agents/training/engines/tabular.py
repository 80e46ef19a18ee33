"""The compiled path with short cuts, for learners whose core is a bare table of action values.

It needs firms that all move and all see one state. It changes their arrays in place.
"""

from collections.abc import Sequence
from typing import Any

from numpy.random import Generator

from curb_agents.learners.exploration import explore
from curb_agents.learners.values import QTable
from curb_agents.training.engines.stepwise import all_changes
from curb_agents.training.engines.stretch import (
    LONGEST,
    Stretch,
    Tables,
    make_stretch,
    play_stretch,
)
from curb_agents.training.period import give_lessons
from curb_agents.training.state import Run
from curb_agents.training.tape import Tape, elapse, steps_to_mark
from curb_envs.play.game import Game
from curb_envs.support.jit import direct, in_python, jit, scratch
from curb_wrappers.rules import assert_shapes, is_usual, show, steps_to_event


def allows(run: Run) -> bool:
    return (
        all(type(learner.core) is QTable for learner in run.learners.values())
        and run.env.unwrapped.market.movers is None
        and not any(show.has_case(remedy.core) for remedy in run.remedies)
    )


def advance(runs: Sequence[Run], steps: int) -> None:
    (run,) = runs
    game, tables = run.env.unwrapped.game, tuple(each.core for each in run.learners.values())
    usual = in_python(_is_usual)(game)
    usual &= all(in_python(is_usual.of(type(each.core)))(each.core) for each in run.remedies)
    # numba compiles a kernel for each type of argument, and leaves out the branches for None.
    direct(_play, pinned=9)(
        game,
        run.remedy_core(),
        run.tape,
        tables,
        run.generators(),
        make_stretch(len(tables)),
        steps,
        bool(usual) or None,
        len({id(table.values) for table in tables}) < len(tables) or None,
    )
    run.catch_up()


@jit
def _is_usual(game: Game) -> bool:
    """Whether the market is like most, which get a kernel without tests for others."""
    return game.n_shocks == 1 and len(game.signal) == game.n_joint and game.memory.depth == 1


@jit
def _play(
    game: Game,
    remedy: Any,
    tape: Tape,
    tables: Tables,
    rngs: tuple[Generator, ...],
    stretch: Stretch,
    steps: int,
    usual: bool | None,
    shared: bool | None,
) -> None:
    n_firms, market_rng, remedy_rng = len(tables), rngs[-2], rngs[-1]
    # What is asserted here, the compiler may take as constant in all that follows.
    assert game.rewards.shape[1] == stretch.actions.shape[1] == n_firms
    assert game.ledger.shape[1] == 2 * n_firms + 1 and stretch.doubts.shape[1] == LONGEST
    assert_shapes(remedy, n_firms)
    if usual is not None:
        assert _is_usual(game) and is_usual(remedy)
    row = scratch(tables, 4, 1)
    while steps:
        length = min(steps, LONGEST, steps_to_mark(tape), steps_to_event(remedy))
        for step in range(length):
            for firm in range(n_firms):
                table, draw = tables[firm], rngs[firm].random()
                stretch.actions[step, firm] = explore(table.schedule, table.values.shape[1], draw)

        sums = tape.sums[tape.clock[0].bin]
        for column in range(len(row)):
            row[column] = sums[column]
        stable = play_stretch(game, remedy, tables, stretch, length, row, market_rng, shared)
        for column in range(len(row)):
            sums[column] = row[column]

        changes = all_changes(tables)
        for firm in range(n_firms):
            give_lessons(game, remedy, tables[firm], firm, remedy_rng)
        if elapse(tape, length, stable if all_changes(tables) == changes else 0):
            return
        steps -= length
