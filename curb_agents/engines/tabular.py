"""The compiled path for Q-learners. It changes their tables and the wrapper's counts in place."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from curb_agents.engines.period import injections, settle, shaped_reward, synthesise
from curb_agents.qlearner import QTable, act, update
from curb_agents.run import Run
from curb_agents.tape import Tape, tick
from curb_envs.game import Game
from curb_envs.jit import jit
from curb_wrappers.core import Core
from curb_wrappers.recipes import SKIP


def advance(runs: Sequence[Run], steps: int) -> None:
    (run,) = runs
    market, learners = run.env.unwrapped, run.learners.values()
    _play(
        market.game,
        run.curb.core if run.curb else None,
        run.tape,
        tuple(learner.table for learner in learners),
        (*(learner.rng for learner in learners), market.rng, (run.curb or market).rng),
        np.empty(len(learners), np.int64),
        steps,
    )
    run.catch_up()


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
    tables: tuple[QTable, ...],
    rngs: tuple[Generator, ...],
    actions: np.ndarray,
    steps: int,
) -> None:
    # The length of a tuple is part of its type, so the loops over firms have a known length.
    n_firms = len(tables)
    market_rng, curb_rng = rngs[-2], rngs[-1]
    for _ in range(steps):
        state = game.position[0].state
        for firm in range(n_firms):
            actions[firm] = act(tables[firm], state, rngs[firm].random())
        outcome, inject = settle(game, core, tape, n_firms, actions, market_rng)
        following, changed = game.position[0].state, False
        for firm in range(n_firms):
            reward = shaped_reward(game, core, outcome, firm)
            changed |= update(tables[firm], state, actions[firm], reward, following, False)
        if core is not None:  # noqa: SIM102 (numba drops a branch only on a test of its own)
            if inject:
                for firm in range(n_firms):
                    changed |= _inject(game, core, tables[firm], firm, curb_rng)
        if tick(tape, changed):
            return
