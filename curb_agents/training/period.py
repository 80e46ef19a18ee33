"""One period of a market under its remedies, as every compiled engine plays it.

`remedy` is the one core that `curb_wrappers.stack.combine` makes of them all.
"""

from typing import Any

import numpy as np
from numpy.random import Generator

from curb_agents.learners.rules import inject
from curb_envs.play.game import Game, hold_idle, play, remember
from curb_envs.support.jit import jit, signed
from curb_envs.support.lanes import add_row
from curb_wrappers.injection.own import checked
from curb_wrappers.rules import (
    ABSENT,
    SKIP,
    Lesson,
    Period,
    add_measures,
    lessons_due,
    observe,
    shape,
    shape_imagined,
    show,
    synthesise,
)


@jit
def take_turns(game: Game, chosen: np.ndarray, actions: np.ndarray, moves: np.ndarray) -> None:
    """From what the firms have `chosen`, set the `actions` and `moves` of a `Period`."""
    movers, all_move = game.movers[game.position[0].regime], True
    for firm in range(len(chosen)):
        actions[firm] = chosen[firm]
        moves[firm] = chosen[firm] if movers[firm] else ABSENT
        all_move &= movers[firm]
    if not all_move:
        hold_idle(game, actions, len(chosen))


@jit
def play_period(
    game: Game, remedy: Any, n_firms: int, actions: np.ndarray, moves: np.ndarray, rng: Generator
) -> int:
    """Play a joint action, and let the remedy observe it. Returns its outcome."""
    shock = rng.random() if game.n_shocks > 1 else 0.0
    return play_drawn(game, remedy, n_firms, actions, moves, shock)


@jit
def play_drawn(
    game: Game, remedy: Any, n_firms: int, actions: np.ndarray, moves: np.ndarray, shock: float
) -> int:
    """`play_period`, with the uniform draw for its `shock` made beforehand."""
    joint, regime = 0, game.position[0].regime
    for firm in range(n_firms):
        joint += actions[firm] * game.strides[firm]
    outcome = play(game, joint, shock)
    period = Period(actions, moves, game.rewards[outcome], signed(outcome), regime)
    observe(remedy, period, n_firms)
    return outcome


@jit
def add_figures(game: Game, remedy: Any, n_firms: int, outcome: int, row: np.ndarray) -> None:
    """Add a period to a row of the tape."""
    add_row(row, game.ledger[outcome], 2 * n_firms + 1)
    add_measures(remedy, n_firms, row[2 * n_firms + 1 :])


@jit
def _finite(reward: float) -> float:
    if not abs(reward) < np.inf:
        raise ValueError("A remedy's rule gave a reward of NaN or infinity: use finite rewards.")
    return reward


@jit
def shaped_reward(game: Game, remedy: Any, outcome: int, firm: int) -> float:
    return _finite(shape(remedy, firm, game.rewards[outcome, firm]))


@jit
def state_seen(game: Game, remedy: Any, firm: int) -> int:
    state = show(remedy, firm, game.position[0].state)
    if not 0 <= state < game.memory.n_states:
        raise ValueError("A remedy shows a state that the market lacks: check its case of `show`.")
    return state


@jit
def lessons_for(game: Game, remedy: Any, firm: int) -> int:
    """How many synthetic transitions to try for a firm now. It gets them only before a move."""
    return lessons_due(remedy, firm) if game.movers[game.position[0].regime, firm] else 0


@jit
def next_lesson(game: Game, remedy: Any, firm: int, rng: Generator) -> Lesson:
    """A synthetic transition, with its reward as all remedies would have it."""
    n_actions = (game.strides[firm - 1] if firm else game.n_joint) // game.strides[firm]
    lesson = synthesise(remedy, game, firm, state_seen(game, remedy, firm), rng)
    state, action, joint, reward, following, terminated = checked(
        lesson, game.memory.n_states, n_actions, game.n_joint
    )
    if action != SKIP:
        reward = _finite(shape_imagined(remedy, firm, joint, reward))
    return Lesson(state, action, joint, reward, following, terminated)


@jit
def give_lessons(game: Game, remedy: Any, learner: Any, firm: int, rng: Generator) -> None:
    """Inject into a tabular learner's core whatever is due."""
    for _ in range(lessons_for(game, remedy, firm)):
        state, action, _, reward, following, terminated = next_lesson(game, remedy, firm, rng)
        if action != SKIP:
            inject(learner, state, action, reward, following, terminated)


@jit
def find_alternatives(
    game: Game, remedy: Any, firm: int, state: int, rewards: np.ndarray, following: np.ndarray
) -> None:
    """What each of a firm's actions would have paid in the last period, and where it would lead.

    The period began in `state`. A charge that does not depend on the action falls on all alike.
    """
    outcome, stride = game.position[0].outcome, game.strides[firm]
    joint = outcome % game.n_joint
    played = joint // stride % len(rewards)
    charge = shaped_reward(game, remedy, outcome, firm)
    charge -= shape_imagined(remedy, firm, joint, game.rewards[outcome, firm])
    for action in range(len(rewards)):
        shift = (action - played) * stride
        reward = shape_imagined(remedy, firm, joint + shift, game.rewards[outcome + shift, firm])
        rewards[action] = _finite(reward + charge)
        following[action] = remember(game.memory, state, int(game.signal[outcome + shift]))
