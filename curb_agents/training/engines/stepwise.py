"""The compiled path for any tabular learner under any remedy, one step after another."""

from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.random import Generator

from curb_agents.learners.rules import act, learn, learn_alternatives, policy_changes
from curb_agents.training.period import (
    add_figures,
    find_alternatives,
    give_lessons,
    play_period,
    shaped_reward,
    state_seen,
    take_turns,
)
from curb_agents.training.state import Run
from curb_agents.training.tape import Tape, tick
from curb_envs.play.game import Game
from curb_envs.support.jit import direct, jit

_KEPT: WeakKeyDictionary[Run, Any] = WeakKeyDictionary()
"""Each run's kernel, with its arguments pinned for the next chunk."""


class Step(NamedTuple):
    """Room for a step: each firm's state and what it has `chosen`, and what `take_turns` sets."""

    states: np.ndarray
    chosen: np.ndarray
    actions: np.ndarray
    moves: np.ndarray


class Alternatives(NamedTuple):
    """Room for `find_alternatives`, and each firm's number of actions."""

    rewards: np.ndarray
    following: np.ndarray
    n_actions: np.ndarray


def advance(runs: Sequence[Run], steps: int) -> None:
    (run,) = runs
    cores = tuple(each.core for each in run.learners.values())
    shape = run.env.unwrapped.market.shape
    room = Alternatives(np.empty(max(shape)), np.empty(max(shape), np.int64), np.array(shape))
    if run not in _KEPT:
        _KEPT[run] = direct(_play, pinned=5)
    _KEPT[run](
        run.env.unwrapped.game,
        run.remedy_core(),
        run.tape,
        cores,
        run.generators(),
        Step(*np.empty((4, len(cores)), np.int64)),
        steps,
        room if learn_alternatives.has_case(cores[0]) else None,
    )
    run.catch_up()


@jit
def all_changes(learners: tuple[Any, ...]) -> int:
    changes = 0
    for firm in range(len(learners)):
        changes += policy_changes(learners[firm])
    return changes


@jit
def _play(
    game: Game,
    remedy: Any,
    tape: Tape,
    learners: tuple[Any, ...],
    rngs: tuple[Generator, ...],
    step: Step,
    steps: int,
    room: Alternatives | None,
) -> None:
    n_firms, (states, chosen, actions, moves) = len(learners), step
    for _ in range(steps):
        changes = all_changes(learners)
        for firm in range(n_firms):
            states[firm] = state_seen(game, remedy, firm)
            chosen[firm] = act(learners[firm], states[firm], rngs[firm].random())
        take_turns(game, chosen[:n_firms], actions, moves)
        outcome = play_period(game, remedy, n_firms, actions, moves, rngs[-2])
        add_figures(game, remedy, n_firms, outcome, tape.sums[tape.clock[0].bin])

        for firm in range(n_firms):
            if room is None:
                reward = shaped_reward(game, remedy, outcome, firm)
                after = state_seen(game, remedy, firm)
                learn(learners[firm], states[firm], chosen[firm], reward, after, False)
            else:
                rewards, following = room.rewards[: room.n_actions[firm]], room.following
                find_alternatives(game, remedy, firm, states[firm], rewards, following)
                learn_alternatives(learners[firm], states[firm], rewards, following)
        for firm in range(n_firms):
            give_lessons(game, remedy, learners[firm], firm, rngs[-1])
        if tick(tape, all_changes(learners) != changes):
            return
