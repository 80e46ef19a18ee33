"""One period of a market under its remedies, as every compiled engine plays it.

`remedy` is the one core of them all, as `curb_wrappers.stack.Remedies` gives it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from curb_agents.learners.rules import inject, learn, learn_alternatives
from curb_agents.training.transitions import find_alternatives
from curb_envs.play.game import Game, hold_idle, just_played, n_actions, play
from curb_jit import jit, read_only, signed
from curb_wrappers import rules
from curb_wrappers.rules import ABSENT, SKIP, Period, Synthetic
from curb_wrappers.stack import NOT_AN_ACTION, as_paid, finite


class Choices(NamedTuple):
    """What the firms have `chosen`, and room for the `actions` and `moves` of a `Period`."""

    chosen: np.ndarray
    actions: np.ndarray
    moves: np.ndarray


def make_choices(n_firms: int) -> Choices:
    return Choices(*np.zeros((3, n_firms), np.int64))


@jit
def allowed(game: Game, remedy: Any, firm: int, asked: int) -> int:
    action = rules.allow(read_only(remedy), firm, asked)
    # Counting the actions takes a division, which a lowered action does not need.
    doubtful = (action > asked) | (action < min(asked, 0))
    if doubtful and not 0 <= action < n_actions(game, firm):
        raise ValueError(NOT_AN_ACTION)
    return action


@jit
def play_choices(game: Game, remedy: Any, n_firms: int, choices: Choices, rng: Generator) -> int:
    """Play what the firms have chosen, as far as it is their turn. Returns the outcome."""
    shock = put_in_force(game, remedy, n_firms, choices, rng)
    return play_period(game, remedy, n_firms, choices.actions, choices.moves, shock)


@jit
def put_in_force(game: Game, remedy: Any, n_firms: int, choices: Choices, rng: Generator) -> float:
    """Fill in the `actions` and `moves` of what was chosen. Returns the draw for the shock."""
    chosen, actions, moves = choices
    movers, all_move = game.movers[game.position[0].regime], True
    for firm in range(n_firms):
        moves[firm] = allowed(game, remedy, firm, chosen[firm]) if movers[firm] else ABSENT
        actions[firm] = moves[firm]
        all_move &= movers[firm]
    if not all_move:
        hold_idle(game, actions, n_firms)
    return rng.random() if game.n_shocks > 1 else 0.0


@jit
def play_period(
    game: Game, remedy: Any, n_firms: int, actions: np.ndarray, moves: np.ndarray, shock: float
) -> int:
    """Play a joint action, given a uniform draw for its `shock`, and let the remedy observe it."""
    joint, regime = 0, game.position[0].regime
    for firm in range(n_firms):
        joint += actions[firm] * game.strides[firm]
    outcome = play(game, joint, shock)
    period = Period(actions, moves, just_played(game, outcome)[0], signed(outcome), regime)
    rules.observe(remedy, read_only(period), n_firms)
    return outcome


@jit
def add_figures(game: Game, remedy: Any, n_firms: int, outcome: int, row: np.ndarray) -> None:
    """Add a period to a row of a `Recording`."""
    figures = just_played(game, outcome)[1]
    for column in range(2 * n_firms + 1):
        row[column] += figures[column]
    rules.add_measures(remedy, n_firms, row[2 * n_firms + 1 :])


@jit
def shaped_reward(remedy: Any, game: Game, outcome: int, firm: int) -> float:
    return finite(rules.shape(read_only(remedy), firm, just_played(game, outcome)[0][firm]))


@jit
def state_seen(game: Game, remedy: Any, firm: int) -> int:
    state = rules.show(read_only(remedy), firm, game.position[0].state)
    if not 0 <= state < game.memory.n_states:
        raise ValueError("A remedy shows a state that the market lacks: check its case of `show`.")
    return state


@jit
def synthetic_for(game: Game, remedy: Any, firm: int) -> int:
    """How many synthetic transitions to try for a firm now. It gets them only before a move."""
    due = game.movers[game.position[0].regime, firm] and game.injects[0]
    return rules.synthetic_due(remedy, firm) if due else 0


@jit
def next_synthetic(game: Game, remedy: Any, firm: int, rng: Generator) -> Synthetic:
    made = rules.synthesise(remedy, game, firm, state_seen(game, remedy, firm), rng)
    return as_paid(remedy, game, firm, made)


@jit
def inject_due(game: Game, remedy: Any, learner: Any, firm: int, rng: Generator) -> None:
    """Give a tabular learner's core the synthetic transitions that are due."""
    for _ in range(synthetic_for(game, remedy, firm)):
        state, action, _, reward, following, terminated = next_synthetic(game, remedy, firm, rng)
        if action != SKIP:
            inject(learner, state, action, reward, following, terminated)


@jit
def learn_period(
    game: Game, remedy: Any, learner: Any, room: Any, firm: int, state: int, action: int
) -> None:
    """Give a tabular learner's core the last period. `room` is what `room_for` it gave."""
    if room is None:
        reward = shaped_reward(remedy, game, game.position[0].outcome, firm)
        learn(learner, state, action, reward, state_seen(game, remedy, firm), False)
    else:
        find_alternatives(game, remedy, firm, state, room)
        count = n_actions(game, firm)
        learn_alternatives(learner, state, room.rewards[:count], room.following[:count])
