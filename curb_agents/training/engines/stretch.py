"""Tables playing a *stretch*: steps within which no injection, bin or convergence falls due.

Two short cuts leave every number as it would be step by step. While firms explore, searches for a
new greedy action wait until one is needed, and are then done together. Once they repeat themselves,
only one value of each table moves, and the market and the window need not be asked.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from curb_agents.learners.exploration import EXPLOIT, explore_at, next_epsilon
from curb_agents.learners.values import QTable, best_value, in_doubt, revise, revised, search_row
from curb_agents.training.period import add_figures, play_drawn, shaped_reward
from curb_envs.play.game import Game, regime_stayed
from curb_envs.support.draws import draw
from curb_envs.support.jit import index, jit, scratch
from curb_wrappers.rules import observe_repeats, repeatable_steps

LONGEST = 256
Tables = tuple[QTable, ...]
"""The length of a tuple is part of its type, so loops over firms have a length that is known."""


class Stretch(NamedTuple):
    """Room for one stretch.

    Attributes:
        draws: `[firm, step]`, as are the `epsilons` that they are compared with.
        planned: `[firm, step]`: a random action, or `EXPLOIT`.
        shocks: The market's draw for each step.
        actions: Those of the step that is being played.
        states: The state that each step began in.
        doubts: `[firm, k]`: the steps that left a firm's state in doubt, `n_doubts` in all.
    """

    draws: np.ndarray
    epsilons: np.ndarray
    planned: np.ndarray
    shocks: np.ndarray
    actions: np.ndarray
    states: np.ndarray
    doubts: np.ndarray
    n_doubts: np.ndarray


def make_stretch(n_firms: int) -> Stretch:
    return Stretch(
        np.empty((n_firms, LONGEST)),
        np.empty((n_firms, LONGEST)),
        np.empty((n_firms, LONGEST), np.int32),
        np.zeros(LONGEST),
        np.empty(n_firms, np.int64),
        np.empty(LONGEST, np.int64),
        np.empty((n_firms, LONGEST), np.uint32),
        np.zeros(n_firms, np.uint32),
    )


@jit
def plan_stretch(
    game: Game, tables: Tables, stretch: Stretch, length: int, chance: np.ndarray, rng: Generator
) -> None:
    """Make all the draws, in loops without branches. The firms' generators are borrowed."""
    for step in range(length):
        for firm in range(len(tables)):
            stretch.draws[firm, step] = draw(chance[firm])
            stretch.epsilons[firm, step] = next_epsilon(tables[firm].schedule)
    for firm in range(len(tables)):
        draws, epsilons = stretch.draws[firm], stretch.epsilons[firm]
        count = tables[firm].values.shape[1]
        for step in range(length):
            stretch.planned[firm, step] = explore_at(epsilons[step], count, draws[step])
    if game.n_shocks > 1:
        for step in range(length):
            stretch.shocks[step] = rng.random()


@jit
def _any_in_doubt(tables: Tables, state: int) -> bool:
    doubt = False
    for firm in range(len(tables)):
        doubt |= in_doubt(tables[firm], state)
    return doubt


@jit
def _end_doubts(tables: Tables, stretch: Stretch) -> int:
    """Do the searches that wait. Returns the steps up to the last one that changed a policy."""
    unstable = 0
    for firm in range(len(tables)):
        table = tables[firm]
        for k in range(stretch.n_doubts[firm]):
            step = stretch.doubts[firm, k]
            unstable = max(unstable, (step + 1) * search_row(table, stretch.states[step]))
        stretch.n_doubts[firm] = 0
    return unstable


@jit
def _repeat(
    game: Game,
    remedy: Any,
    tables: Tables,
    stretch: Stretch,
    start: int,
    length: int,
    row: np.ndarray,
) -> int:
    """Repeat a step that kept the state, for as long as nothing else changes. Returns how often.

    The market must have no shocks, and the state must not be in doubt.
    """
    n_firms, position, played = len(tables), game.position[0], stretch.actions
    state, outcome = index(position.state), index(position.outcome)
    values, proposed = scratch(tables, 1, 0), scratch(tables, 1, 0)
    for firm in range(n_firms):
        if played[firm] != tables[firm].greedy[state]:
            return 0
        values[firm] = best_value(tables[firm], state)
    limit = length - start if regime_stayed(game) else 0
    limit = repeatable_steps(remedy, n_firms, limit)
    steps, moving = 0, True
    while steps < limit:
        holds = True
        for firm in range(n_firms):
            holds &= stretch.planned[firm, index(start + steps)] == EXPLOIT
        if holds and moving:
            # In the end an update rounds to no change at all, and then so will the next.
            moving = False
            for firm in range(n_firms):
                table, reward = tables[firm], shaped_reward(game, remedy, outcome, firm)
                proposed[firm] = revised(table, values[firm], reward, values[firm])
                holds &= proposed[firm] > table.runner_up[state]
                moving |= proposed[firm] != values[firm]
        if not holds:
            break
        for firm in range(n_firms):
            values[firm] = proposed[firm]
        add_figures(game, remedy, n_firms, outcome, row)
        steps += 1
    for firm in range(n_firms):
        tables[firm].values[state, index(played[firm])] = values[firm]
    position.periods += steps
    observe_repeats(remedy, steps)
    return steps


@jit
def play_stretch(
    game: Game, remedy: Any, tables: Tables, stretch: Stretch, length: int, row: np.ndarray
) -> int:
    """Play, learn and add to `row`. Returns how many of the last steps changed no policy."""
    n_firms, position, actions = len(tables), game.position[0], stretch.actions
    step = unstable = 0
    while step < length:
        state = stretch.states[index(step)] = position.state
        for firm in range(n_firms):
            planned, greedy = stretch.planned[firm, index(step)], tables[firm].greedy[index(state)]
            actions[firm] = np.int64(greedy) if planned == EXPLOIT else planned
        outcome = play_drawn(game, remedy, n_firms, actions, actions, stretch.shocks[index(step)])
        add_figures(game, remedy, n_firms, outcome, row)

        following = position.state
        if _any_in_doubt(tables, following):
            unstable = max(unstable, _end_doubts(tables, stretch))
        for firm in range(n_firms):
            table, reward = tables[firm], shaped_reward(game, remedy, outcome, firm)
            doubt = revise(table, state, actions[firm], reward, best_value(table, following))
            # Written always, and kept by counting it: a branch here would often be mispredicted.
            stretch.doubts[firm, stretch.n_doubts[firm]] = step
            stretch.n_doubts[firm] += doubt
        step += 1

        if following == state:
            if _any_in_doubt(tables, state):
                unstable = max(unstable, _end_doubts(tables, stretch))
            elif game.n_shocks == 1:
                step += _repeat(game, remedy, tables, stretch, step, length, row)
    return length - max(unstable, _end_doubts(tables, stretch))
