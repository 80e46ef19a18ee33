"""The compiled loop for bare tables of action values, with short cuts that change no number.

It plays in *blocks* of steps, within which no injection, new bin or convergence falls due, and
draws a block's exploration first. While firms explore, the search of a row for its greedy action
waits until that is needed. Once they repeat themselves, only one value of each table moves, and the
market and the remedies need not be asked.

Without the waiting searches, a run under CURB has 0.89 of its speed, and without the repeats 0.61.
The kernel for usual options and the asserted shapes together buy 17%.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from curb_agents.engines import period
from curb_agents.learners.exploration import EXPLOIT, explore_at, next_epsilon
from curb_agents.learners.values import (
    QTable,
    best_value,
    needs_search,
    revise,
    revised,
    search_row,
)
from curb_agents.training.curves import Recording, end_steps, steps_to_pause
from curb_agents.training.run import Run
from curb_envs.play.game import Game, regime_stayed
from curb_jit import direct, in_python, index, jit
from curb_jit.arrays import are_apart, assume_apart, scratch
from curb_jit.generators import borrowed, can_borrow, draw
from curb_jit.simd import SIMD_WIDTH
from curb_wrappers import rules

LONGEST = 256
Tables = tuple[QTable, ...]
"""The length of a tuple is part of its type, so loops over firms have a length that is known."""


class Block(NamedTuple):
    """Room for one block.

    Attributes:
        draws: `[firm, step]`, as are the `epsilons` that they are compared with.
        planned: `[firm, step]`: a random action, or `EXPLOIT`.
        shocks: The market's draw for each step.
        actions: Those that firms ask for in the step that is being played, and those `allowed`.
        states: The state that each step began in.
        waiting: `[firm, k]`: the steps whose rows are yet to be searched, `n_waiting` in all.
    """

    draws: np.ndarray
    epsilons: np.ndarray
    planned: np.ndarray
    shocks: np.ndarray
    actions: np.ndarray
    allowed: np.ndarray
    states: np.ndarray
    waiting: np.ndarray
    n_waiting: np.ndarray


def allows(run: Run) -> bool:
    """Whether all firms move and see one state, with a table and a default generator each."""
    tables = [learner.core for learner in run.learners.values()]
    *drawn_here, remedy_rng = run.generators()
    return (
        all(type(table) is QTable for table in tables)
        and are_apart(*run.cores(), *tables)
        and can_borrow([*drawn_here, remedy_rng] if run.remedies.injecting else drawn_here)
        and run.market_env.market.movers is None
        and not run.remedies.having(rules.show)
    )


def advance(runs: Sequence[Run], steps: int) -> None:
    (run,) = runs
    tables = tuple(each.core for each in run.learners.values())
    usual = in_python(_is_usual)(run.market_env.game) and run.remedies.are_usual
    usual &= all(table.values.shape[1] <= SIMD_WIDTH for table in tables)
    if __name__ not in run.kernels:
        run.kernels[__name__] = direct(_play), _make_block(len(tables))
    play, block = run.kernels[__name__]
    *drawn_here, remedy_rng = run.generators()
    with borrowed(drawn_here) as words:
        # numba compiles a kernel for each type of argument, and leaves out the branches for None.
        play(*run.cores(), tables, remedy_rng, block, bool(usual) or None, words, steps)
    run.catch_up()


def _make_block(n_firms: int) -> Block:
    draws, epsilons = np.empty((2, n_firms, LONGEST))
    planned, waiting = (np.empty((n_firms, LONGEST), kind) for kind in (np.int32, np.uint32))
    actions, allowed, states = (np.empty(size, np.int64) for size in (n_firms, n_firms, LONGEST))
    shocks, n_waiting = np.zeros(LONGEST), np.zeros(n_firms, np.uint32)
    return Block(draws, epsilons, planned, shocks, actions, allowed, states, waiting, n_waiting)


@jit
def _is_usual(game: Game) -> bool:
    """Whether the market is like most, which get a kernel without tests for others."""
    return game.n_shocks == 1 and len(game.movers) == 1 and game.memory.depth == 1


@jit
def _play(
    game: Game,
    remedy: Any,
    recording: Recording,
    tables: Tables,
    remedy_rng: Generator,
    block: Block,
    usual: bool | None,
    words: np.ndarray,
    steps: int,
) -> None:
    assume_apart()
    n_firms, position = len(tables), game.position[0]
    actions, allowed = block.actions, block.allowed
    # What is asserted here, the compiler may take as constant in all that follows.
    assert game.rewards.shape[1] == n_firms and game.ledger.shape[1] == 2 * n_firms + 1
    assert block.draws.shape[1] == block.epsilons.shape[1] == LONGEST
    assert block.planned.shape[1] == block.waiting.shape[1] == LONGEST and words.shape[1] == 4
    rules.assert_shapes(remedy, n_firms)
    if usual is not None:
        assert _is_usual(game) and rules.is_usual(remedy)
        for firm in range(n_firms):
            assert tables[firm].values.shape[1] <= SIMD_WIDTH
    row = scratch(tables, 4, 1)
    while steps:
        length = min(steps, LONGEST, steps_to_pause(recording), rules.steps_to_event(remedy))
        _draw_block(game, tables, block, length, words)
        sums = recording.sums[recording.clock[0].bin]
        for column in range(len(row)):
            row[column] = sums[column]

        step = last_change = 0
        while step < length:
            state = block.states[index(step)] = position.state
            for firm in range(n_firms):
                planned = block.planned[firm, index(step)]
                greedy = tables[firm].greedy[index(state)]
                actions[firm] = np.int64(greedy) if planned == EXPLOIT else planned
                allowed[firm] = period.allowed(game, remedy, firm, actions[firm])
            shock = block.shocks[index(step)]
            outcome = period.play_period(game, remedy, n_firms, allowed, allowed, shock)
            period.add_figures(game, remedy, n_firms, outcome, row)

            following = position.state
            if _any_needs_search(tables, following):
                last_change = max(last_change, _search_waiting(tables, block))
            for firm in range(n_firms):
                table, reward = tables[firm], period.shaped_reward(remedy, game, outcome, firm)
                waits = revise(table, state, actions[firm], reward, best_value(table, following))
                # Written always, and kept by counting it: a branch would often be mispredicted.
                block.waiting[firm, block.n_waiting[firm]] = step
                block.n_waiting[firm] += waits
            step += 1

            if following == state:
                if _any_needs_search(tables, state):
                    last_change = max(last_change, _search_waiting(tables, block))
                elif game.n_shocks == 1:
                    step += _repeat(game, remedy, tables, block, step, length, row)

        for column in range(len(row)):
            sums[column] = row[column]
        stable = length - max(last_change, _search_waiting(tables, block))
        changes = _all_changes(tables)
        for firm in range(n_firms):
            period.inject_due(game, remedy, tables[firm], firm, remedy_rng)
        if end_steps(recording, length, stable if _all_changes(tables) == changes else 0):
            return
        steps -= length


@jit
def _draw_block(game: Game, tables: Tables, block: Block, length: int, words: np.ndarray) -> None:
    """Make the firms' draws, and then the market's, from the `words` of their generators."""
    for step in range(length):
        for firm in range(len(tables)):
            block.draws[firm, step] = draw(words[firm])
            block.epsilons[firm, step] = next_epsilon(tables[firm].schedule)
    for firm in range(len(tables)):
        draws, epsilons = block.draws[firm], block.epsilons[firm]
        count = tables[firm].values.shape[1]
        for step in range(length):
            block.planned[firm, step] = explore_at(epsilons[step], count, draws[step])
    if game.n_shocks > 1:
        for step in range(length):
            block.shocks[step] = draw(words[len(tables)])


@jit
def _all_changes(tables: Tables) -> int:
    changes = 0
    for firm in range(len(tables)):
        changes += tables[firm].changes[0]
    return changes


@jit
def _any_needs_search(tables: Tables, state: int) -> bool:
    found = False
    for firm in range(len(tables)):
        found |= needs_search(tables[firm], state)
    return found


@jit
def _search_waiting(tables: Tables, block: Block) -> int:
    """Do the searches that wait. Returns the steps up to the last one that changed a policy."""
    last_change = 0
    for firm in range(len(tables)):
        table = tables[firm]
        for k in range(block.n_waiting[firm]):
            step = block.waiting[firm, k]
            last_change = max(last_change, (step + 1) * search_row(table, block.states[step]))
        block.n_waiting[firm] = 0
    return last_change


@jit
def _repeat(
    game: Game, remedy: Any, tables: Tables, block: Block, start: int, length: int, row: np.ndarray
) -> int:
    """Repeat a step that kept the state, for as long as nothing else changes. Returns how often.

    The market must have no shocks, and the state must need no search.
    """
    n_firms, position, played = len(tables), game.position[0], block.actions
    state, outcome = index(position.state), index(position.outcome)
    values, proposed = scratch(tables, 1, 0), scratch(tables, 1, 0)
    for firm in range(n_firms):
        if not played[firm] == block.allowed[firm] == tables[firm].greedy[state]:
            return 0
        values[firm] = best_value(tables[firm], state)
    limit = length - start if regime_stayed(game) else 0
    limit = rules.repeatable_steps(remedy, n_firms, limit)
    steps, moving = 0, True
    while steps < limit:
        holds = True
        for firm in range(n_firms):
            holds &= block.planned[firm, index(start + steps)] == EXPLOIT
        if holds and moving:
            # In the end an update rounds to no change at all, and then so will the next.
            moving = False
            for firm in range(n_firms):
                table, reward = tables[firm], rules.shape(remedy, firm, game.rewards[outcome, firm])
                proposed[firm] = revised(table, values[firm], reward, values[firm])
                holds &= proposed[firm] > table.runner_up[state]
                moving |= proposed[firm] != values[firm]
        if not holds:
            break
        for firm in range(n_firms):
            values[firm] = proposed[firm]
        period.add_figures(game, remedy, n_firms, outcome, row)
        steps += 1
    for firm in range(n_firms):
        tables[firm].values[state, index(played[firm])] = values[firm]
    position.periods += steps
    rules.observe_repeats(remedy, steps)
    return steps
