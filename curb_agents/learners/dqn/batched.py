"""The compiled path for DQN: torch trains the networks as one batch, numba plays the markets."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from numba.typed import List
from numpy.random import Generator

from curb_agents.learners.dqn.learner import best_action
from curb_agents.learners.dqn.networks import Networks, one_thread
from curb_agents.learners.dqn.replay import Replay, sample, store
from curb_agents.learners.exploration import choose
from curb_agents.training.engines.period import (
    add_figures,
    injections,
    play_period,
    shaped_reward,
    synthesise,
)
from curb_agents.training.state import Run
from curb_agents.training.tape import Tape, tick
from curb_envs.play.game import Game, scale_state
from curb_envs.support.jit import direct, jit, jit_allocating
from curb_wrappers import CURB
from curb_wrappers.injection.recipes import SKIP
from curb_wrappers.penalty.meter import Core, injection_due


class Player(NamedTuple):
    """A DQN learner, less its network."""

    replay: Replay
    schedule: np.ndarray
    rng: Generator
    ties_go_high: bool


class Table(NamedTuple):
    """A run, less its players, and room for its joint `actions`."""

    game: Game
    core: Core
    tape: Tape
    market_rng: Generator
    curb_rng: Generator
    actions: np.ndarray


class Desk(NamedTuple):
    """What passes between numba and torch, with a row per player, and room for the working."""

    seen: np.ndarray
    batch: np.ndarray
    following: np.ndarray
    draws: np.ndarray


def batch_key(run: Run) -> Hashable:
    """What runs must share to advance together, or None if this one's own learners differ."""
    scaled = run.env.unwrapped.game.memory.scaled_signals
    keys = {
        (learner.network.design, learner.network.age)
        if learner.network.design.sizes[0] == run.env.unwrapped.game.memory.width
        and (not learner.role.memory or np.array_equal(learner.role.memory.scaled_signals, scaled))
        else None
        for learner in run.learners.values()
    }
    return keys.pop() if len(keys) == 1 else None


def advance(runs: Sequence[Run], steps: int) -> None:
    learners = [learner for run in runs for learner in run.learners.values()]
    tables = List([_table(run) for run in runs])
    players = List(
        [Player(p.replay, p.schedule, p.rng, p.role.aggressive == "high") for p in learners]
    )
    design = learners[0].network.design
    seen = [p.encode(run.observations[agent]) for run in runs for agent, p in run.learners.items()]
    desk = Desk(
        np.array(seen),
        np.empty((len(learners), learners[0].replay.rows.shape[1], design.batch_size), np.float32),
        np.empty(design.sizes[0], np.float32),
        np.empty(design.batch_size),
    )
    inputs = desk.seen[:, :, None]
    with one_thread(), Networks.stacked([learner.network for learner in learners]) as networks:
        for _ in range(steps):
            _step_all(tables, players, desk, networks.values(inputs).reshape(len(learners), -1))
            networks.learn(desk.batch)
    for run in runs:
        run.catch_up()


def _table(run: Run) -> Table:
    market = run.env.unwrapped
    # A typed list holds one type, so a run without the wrapper gets one that does nothing.
    curb = run.curb or CURB(market, penalty=0.0, window=2, injection=None)
    actions = np.empty(len(run.learners), np.int64)
    return Table(market.game, curb.core, run.tape, market.rng, curb.rng, actions)


@jit
def _learn(
    table: Table, player: Player, firm: int, desk: Desk, row: int, outcome: int, inject: bool
) -> None:
    game, core, seen, following = table.game, table.core, desk.seen[row], desk.following
    scale_state(game.memory, game.position[0].state, following)
    reward = shaped_reward(game, core, outcome, firm)
    store(player.replay, seen, table.actions[firm], reward, following, False)
    for k in range(len(desk.draws)):
        desk.draws[k] = player.rng.random()
    sample(player.replay, desk.draws, desk.batch[row])
    for _ in range(injections(core, firm) if inject else 0):
        state, action, reward, next_state, ends = synthesise(game, core, firm, table.curb_rng)
        if action != SKIP:
            scale_state(game.memory, state, seen)
            scale_state(game.memory, next_state, following)
            store(player.replay, seen, action, reward, following, ends)
    scale_state(game.memory, game.position[0].state, seen)


@jit_allocating
def _step(tables: list[Table], players: list[Player], desk: Desk, values: np.ndarray) -> None:
    first = 0
    for table in tables:
        n_firms = len(table.actions)
        for firm in range(n_firms):
            player = players[first + firm]
            greedy = best_action(values[first + firm], player.ties_go_high)
            draw = player.rng.random()
            table.actions[firm] = choose(player.schedule, greedy, values.shape[1], draw)
        game, core, tape = table.game, table.core, table.tape
        outcome = play_period(game, core, n_firms, table.actions, table.market_rng)
        add_figures(game, core, n_firms, outcome, tape.sums[tape.clock[0].bin])
        inject = injection_due(core)
        for firm in range(n_firms):
            _learn(table, players[first + firm], firm, desk, first + firm, outcome, inject)
        tick(tape, True)
        first += n_firms


_step_all = direct(_step)
