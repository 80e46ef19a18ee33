"""The compiled path for Q-learners. It changes their tables and the wrapper's counts in place."""

from collections.abc import Sequence

from numpy.random import Generator

from curb_agents.learners.exploration import explore
from curb_agents.learners.q import QTable, update
from curb_agents.training.engines.period import injections, synthesise
from curb_agents.training.engines.stretch import (
    LONGEST,
    Stretch,
    Tables,
    make_stretch,
    play_stretch,
)
from curb_agents.training.state import Run
from curb_agents.training.tape import Tape, elapse, steps_to_mark
from curb_envs.play.game import Game
from curb_envs.support.jit import in_python, jit, scratch
from curb_envs.support.lanes import LANES
from curb_wrappers.injection.recipes import SKIP
from curb_wrappers.penalty.criteria import MEDIAN
from curb_wrappers.penalty.divergences import TV
from curb_wrappers.penalty.meter import Core, injection_due, steps_to_event


def advance(runs: Sequence[Run], steps: int) -> None:
    (run,) = runs
    market, learners = run.env.unwrapped, run.learners.values()
    game, core = market.game, run.curb.core if run.curb else None
    tables = tuple(learner.table for learner in learners)
    # numba compiles a kernel for each type of argument, and leaves out the branches for None.
    _play(
        game,
        core,
        run.tape,
        tables,
        (*(learner.rng for learner in learners), market.rng, (run.curb or market).rng),
        make_stretch(len(learners)),
        steps,
        in_python(_is_usual)(game, core) or None,
        len({id(table.values) for table in tables}) < len(tables) or None,
    )
    run.catch_up()


@jit
def _is_usual(game: Game, core: Core | None) -> bool:
    """Whether the options are those of most runs, which get a kernel without tests for others."""
    usual = game.n_shocks == 1 and len(game.signal) == game.n_joint and game.memory.depth == 1
    if core is None:
        return usual
    return (
        usual
        and core.settings.divergence == TV
        and core.settings.direction_filter
        and core.judge.kind == MEDIAN
        and not core.injector.learns
        and core.window.split.shape[3] == LANES
    )


@jit
def _assert_shapes(game: Game, core: Core | None, stretch: Stretch, n_firms: int) -> None:
    assert game.rewards.shape[1] == stretch.actions.shape[1] == n_firms
    assert game.ledger.shape[1] == 2 * n_firms + 1 and stretch.doubts.shape[1] == LONGEST
    if core is not None:
        window = core.window
        assert window.ranks.shape[1] == window.keys.shape[1] == len(window.firms) == n_firms
        assert window.answers.shape[1] == window.split.shape[1] == window.pairs.shape[1] == n_firms
        assert window.split.shape[2] == 2 and len(core.injector.monopoly) == n_firms


@jit
def _inject(game: Game, core: Core, table: QTable, firm: int, rng: Generator) -> bool:
    changed = False
    for _ in range(injections(core, firm)):
        state, action, reward, following, ends = synthesise(game, core, firm, rng)
        if action != SKIP:
            changed |= update(table, state, action, reward, following, ends)
    return changed


@jit
def _play(
    game: Game,
    core: Core | None,
    tape: Tape,
    tables: Tables,
    rngs: tuple[Generator, ...],
    stretch: Stretch,
    steps: int,
    usual: bool | None,
    shared: bool | None,
) -> None:
    n_firms, market_rng, curb_rng = len(tables), rngs[-2], rngs[-1]
    # What is asserted here, the compiler may take as constant in all that follows.
    _assert_shapes(game, core, stretch, n_firms)
    if usual is not None:
        assert _is_usual(game, core)
    row = scratch(tables, 4, 1)
    while steps:
        length = min(steps, LONGEST, steps_to_mark(tape))
        if core is not None:
            length = min(length, steps_to_event(core))
        for step in range(length):
            for firm in range(n_firms):
                table, draw = tables[firm], rngs[firm].random()
                stretch.actions[step, firm] = explore(table.schedule, table.values.shape[1], draw)

        sums = tape.sums[tape.clock[0].bin]
        for column in range(len(row)):
            row[column] = sums[column]
        stable = play_stretch(game, core, tables, stretch, length, row, market_rng, shared)
        for column in range(len(row)):
            sums[column] = row[column]

        if core is not None:  # noqa: SIM102 (numba drops a branch only on a test of its own)
            if injection_due(core):
                for firm in range(n_firms):
                    if _inject(game, core, tables[firm], firm, curb_rng):
                        stable = 0
        if elapse(tape, length, stable):
            return
        steps -= length
