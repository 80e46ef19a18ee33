"""The compiled path for DQN: the networks train as one batch, and a kernel plays the markets."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.typed import List
from numpy.random import Generator

from curb_agents.learners.dqn.learner import best_action
from curb_agents.learners.dqn.networks import Networks, one_thread
from curb_agents.learners.dqn.replay import Replay, sample, store
from curb_agents.learners.exploration import choose
from curb_agents.training.engines import Engine
from curb_agents.training.period import (
    add_figures,
    lessons_for,
    next_lesson,
    play_period,
    shaped_reward,
    state_seen,
    take_turns,
)
from curb_agents.training.state import Run
from curb_agents.training.tape import Tape, tick
from curb_envs.play.game import Game, Memory, scale_state
from curb_envs.support.jit import direct, jit, jit_allocating
from curb_wrappers.rules import SKIP


class Player(NamedTuple):
    """A DQN learner, less its network."""

    replay: Replay
    schedule: np.ndarray
    rng: Generator
    ties_go_high: bool
    memory: Memory
    reward_factor: float


class Table(NamedTuple):
    """A run, less its players, and room for `take_turns`."""

    game: Game
    remedy: Any
    tape: Tape
    market_rng: Generator
    remedy_rng: Generator
    chosen: np.ndarray
    actions: np.ndarray
    moves: np.ndarray


class Desk(NamedTuple):
    """What passes to and from the networks, with a row per player, and room for the working."""

    seen: np.ndarray
    batch: np.ndarray
    following: np.ndarray
    draws: np.ndarray


def engine_for(run: Run) -> Engine | str:
    """The engine, with what runs must share to advance together; or why there is none."""
    scaled = run.env.unwrapped.game.memory.scaled_signals
    keys = {
        (learner.network.design, learner.network.age)
        if learner.network.design.sizes[0] == run.env.unwrapped.game.memory.width
        and (not learner.role.memory or np.array_equal(learner.role.memory.scaled_signals, scaled))
        else None
        for learner in run.learners.values()
    }
    if len(keys) > 1 or None in keys:
        return "DQN learners that differ in shape, settings, age or device"
    # A typed list holds one type, so only runs under the same remedies go together.
    return Engine("compiled", advance, 1_000, (*keys, *map(type, run.remedies)))


def advance(runs: Sequence[Run], steps: int) -> None:
    learners = [learner for run in runs for learner in run.learners.values()]
    tables = List([_table(run) for run in runs])
    players = List([_player(run, learner) for run in runs for learner in run.learners.values()])
    design = learners[0].network.design
    seen = [p.encode(run.observations[agent]) for run in runs for agent, p in run.learners.items()]
    desk = Desk(
        np.array(seen),
        np.empty((len(learners), learners[0].replay.rows.shape[1], design.batch_size), np.float32),
        np.empty(design.sizes[0], np.float32),
        np.empty(design.batch_size),
    )
    inputs, step_all = desk.seen[:, :, None], direct(_step)
    with one_thread(), Networks.stacked([learner.network for learner in learners]) as networks:
        for _ in range(steps):
            step_all(tables, players, desk, networks.values(inputs).reshape(len(learners), -1))
            networks.learn(desk.batch)
    for run in runs:
        run.catch_up()


def _player(run: Run, learner: Any) -> Player:
    memory = learner.memory or run.env.unwrapped.game.memory
    high, factor = learner.role.aggressive == "high", learner.reward_factor
    return Player(learner.replay, learner.schedule, learner.rng, high, memory, factor)


def _table(run: Run) -> Table:
    room = np.empty((3, len(run.learners)), np.int64)
    return Table(run.env.unwrapped.game, run.remedy_core(), run.tape, *run.generators()[-2:], *room)


@jit
def _learn(table: Table, player: Player, firm: int, desk: Desk, row: int, outcome: int) -> None:
    game, remedy, seen, following = table.game, table.remedy, desk.seen[row], desk.following
    replay, memory, factor = player.replay, player.memory, player.reward_factor
    scale_state(memory, state_seen(game, remedy, firm), following)
    reward = shaped_reward(game, remedy, outcome, firm)
    store(replay, seen, table.chosen[firm], reward * factor, following, False)
    for k in range(len(desk.draws)):
        desk.draws[k] = player.rng.random()
    sample(replay, desk.draws, desk.batch[row])
    for _ in range(lessons_for(game, remedy, firm)):
        lesson = next_lesson(game, remedy, firm, table.remedy_rng)
        if lesson.action != SKIP:
            scale_state(memory, lesson.state, seen)
            scale_state(memory, lesson.following, following)
            store(replay, seen, lesson.action, lesson.reward * factor, following, lesson.terminated)
    scale_state(memory, state_seen(game, remedy, firm), seen)


@jit_allocating
def _step(tables: list[Table], players: list[Player], desk: Desk, values: np.ndarray) -> None:
    first = 0
    for table in tables:
        n_firms = len(table.actions)
        for firm in range(n_firms):
            player = players[first + firm]
            greedy = best_action(values[first + firm], player.ties_go_high)
            draw = player.rng.random()
            table.chosen[firm] = choose(player.schedule, greedy, values.shape[1], draw)
        game, remedy, tape = table.game, table.remedy, table.tape
        take_turns(game, table.chosen, table.actions, table.moves)
        outcome = play_period(game, remedy, n_firms, table.actions, table.moves, table.market_rng)
        add_figures(game, remedy, n_firms, outcome, tape.sums[tape.clock[0].bin])
        for firm in range(n_firms):
            _learn(table, players[first + firm], firm, desk, first + firm, outcome)
        tick(tape, True)
        first += n_firms
