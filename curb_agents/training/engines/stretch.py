"""Tables playing a *stretch*: steps within which no injection, bin or convergence falls due.

Two short cuts leave every number as it would be step by step. While firms explore, searches for a
new greedy action wait until one is needed, and are then done together. Once they repeat themselves,
only one value of each table moves, and the market and the window need not be asked.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from curb_agents.learners.exploration import EXPLOIT
from curb_agents.learners.values import QTable, best_value, in_doubt, revise, revised, search_row
from curb_agents.training.period import add_figures, play_period, shaped_reward
from curb_envs.play.game import Game, regime_stayed
from curb_envs.support.jit import index, jit, scratch
from curb_wrappers.rules import observe_repeats, repeatable_steps

LONGEST = 256
Tables = tuple[QTable, ...]
"""The length of a tuple is part of its type, so loops over firms have a length that is known."""


class Stretch(NamedTuple):
    """Room for one stretch.

    Attributes:
        actions: `[step, firm]`: drawn beforehand, each random or `EXPLOIT`; then as played.
        states: The state that each step began in.
        doubts: `[firm, k]`: the steps that left a firm's state in doubt, `n_doubts` in all.
    """

    actions: np.ndarray
    states: np.ndarray
    doubts: np.ndarray
    n_doubts: np.ndarray


def make_stretch(n_firms: int) -> Stretch:
    return Stretch(
        np.empty((LONGEST, n_firms), np.int64),
        np.empty(LONGEST, np.int64),
        np.empty((n_firms, LONGEST), np.uint32),
        np.zeros(n_firms, np.uint32),
    )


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
    played: np.ndarray,
    planned: np.ndarray,
    row: np.ndarray,
) -> int:
    """Repeat a step that kept the state, for as long as nothing else changes. Returns how often.

    The market must have no shocks, and the state must not be in doubt.
    """
    n_firms, position = len(tables), game.position[0]
    state, outcome = index(position.state), index(position.outcome)
    values, proposed = scratch(tables, 1, 0), scratch(tables, 1, 0)
    for firm in range(n_firms):
        if played[firm] != tables[firm].greedy[state]:
            return 0
        values[firm] = best_value(tables[firm], state)
    limit = len(planned) if regime_stayed(game) else 0
    limit = repeatable_steps(remedy, n_firms, limit)
    steps = 0
    while steps < limit:
        holds = True
        for firm in range(n_firms):
            table, reward = tables[firm], shaped_reward(game, remedy, outcome, firm)
            proposed[firm] = revised(table, values[firm], reward, values[firm])
            holds &= proposed[firm] > table.runner_up[state]
            holds &= planned[index(steps), firm] == EXPLOIT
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
    game: Game,
    remedy: Any,
    tables: Tables,
    stretch: Stretch,
    length: int,
    row: np.ndarray,
    rng: Generator,
    shared: bool | None,
) -> int:
    """Play, learn and add to `row`. Returns how many of the last steps changed no policy.

    Firms with a `shared` table see each other's updates at once, which rules out both short cuts.
    """
    n_firms, position = len(tables), game.position[0]
    may_repeat = game.n_shocks == 1 and shared is None
    step = unstable = 0
    while step < length:
        state, actions = position.state, stretch.actions[index(step)]
        stretch.states[index(step)] = state
        for firm in range(n_firms):
            greedy = np.int64(tables[firm].greedy[index(state)])
            actions[firm] = greedy if actions[firm] == EXPLOIT else actions[firm]
        outcome = play_period(game, remedy, n_firms, actions, actions, rng)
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
            if shared is not None:
                unstable = max(unstable, _end_doubts(tables, stretch))
        step += 1

        if following == state:
            if _any_in_doubt(tables, state):
                unstable = max(unstable, _end_doubts(tables, stretch))
            elif may_repeat:
                step += _repeat(game, remedy, tables, actions, stretch.actions[step:length], row)
    unstable = max(unstable, _end_doubts(tables, stretch))
    return length - unstable
