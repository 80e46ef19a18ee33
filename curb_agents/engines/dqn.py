"""The compiled loop for DQN: the networks train as one batch, and a kernel plays the markets."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from curb_agents.engines import period
from curb_agents.engines.choice import Engine
from curb_agents.engines.period import Choices, make_choices
from curb_agents.learners.dqn.kernel import best_action
from curb_agents.learners.dqn.networks import Networks, one_thread
from curb_agents.learners.dqn.replay import Replay, sample, store
from curb_agents.learners.exploration import choose
from curb_agents.training.curves import Recording, end_steps
from curb_agents.training.run import Run
from curb_envs.play.game import Game, Memory, scale_state
from curb_jit import TypedList, direct, jit
from curb_wrappers.rules import SKIP


class Player(NamedTuple):
    """A DQN learner, less its network."""

    replay: Replay
    schedule: np.ndarray
    rng: Generator
    ties_go_high: bool
    memory: Memory
    reward_factor: float


class RunState(NamedTuple):
    """A run, less its players."""

    game: Game
    remedy: Any
    recording: Recording
    market_rng: Generator
    remedy_rng: Generator
    choices: Choices


class Inputs(NamedTuple):
    """What passes to the networks, with a row per player, and room for the working."""

    seen: np.ndarray
    batch: np.ndarray
    following: np.ndarray
    draws: np.ndarray


def engine_for(run: Run) -> Engine | str:
    """The engine, with what runs must share to advance together; or why there is none."""
    memory = run.market_env.game.memory
    keys = {
        (learner.network.design, learner.network.age)
        if learner.network.design.sizes[0] == memory.width
        and np.array_equal((learner.role.memory or memory).scaled_signals, memory.scaled_signals)
        else None
        for learner in run.learners.values()
    }
    if len(keys) > 1 or None in keys:
        return "DQN learners that differ in shape, settings, age or device"
    # A typed list holds one type, so only runs under the same remedies go together.
    return Engine("compiled", advance, 1_000, (*keys, *map(type, run.remedies)))


def advance(runs: Sequence[Run], steps: int) -> None:
    learners = [learner for run in runs for learner in run.learners.values()]
    states = TypedList([_state(run) for run in runs])
    players = TypedList([_player(run, each) for run in runs for each in run.learners.values()])
    design = learners[0].network.design
    seen = [p.encode(run.observations[agent]) for run in runs for agent, p in run.learners.items()]
    inputs = Inputs(
        np.array(seen),
        np.empty((len(learners), learners[0].replay.rows.shape[1], design.batch_size), np.float32),
        np.empty(design.sizes[0], np.float32),
        np.empty(design.batch_size),
    )
    columns, step_all = inputs.seen[:, :, None], direct(_step)
    with one_thread(), Networks.stacked([learner.network for learner in learners]) as networks:
        for _ in range(steps):
            step_all(states, players, inputs, networks.values(columns).reshape(len(learners), -1))
            networks.learn(inputs.batch)
    for run in runs:
        run.catch_up()


def _player(run: Run, learner: Any) -> Player:
    memory = learner.memory or run.market_env.game.memory
    high, factor = learner.role.aggressive == "high", learner.reward_factor
    return Player(learner.replay, learner.schedule, learner.rng, high, memory, factor)


def _state(run: Run) -> RunState:
    *_, market_rng, remedy_rng = run.generators()
    return RunState(*run.cores(), market_rng, remedy_rng, make_choices(len(run.learners)))


@partial(jit, allocates=True)
def _step(runs: list[RunState], players: list[Player], inputs: Inputs, values: np.ndarray) -> None:
    first = 0
    for run in runs:
        game, remedy, recording, market_rng, _, choices = run
        n_firms = len(choices.chosen)
        for firm in range(n_firms):
            player = players[first + firm]
            greedy = best_action(values[first + firm], player.ties_go_high)
            draw = player.rng.random()
            choices.chosen[firm] = choose(player.schedule, greedy, values.shape[1], draw)
        outcome = period.play_choices(game, remedy, n_firms, choices, market_rng)
        period.add_figures(game, remedy, n_firms, outcome, recording.sums[recording.clock[0].bin])
        for firm in range(n_firms):
            _learn(run, players[first + firm], firm, inputs, first + firm, outcome)
        end_steps(recording, 1, 0)
        first += n_firms


@jit
def _learn(
    run: RunState, player: Player, firm: int, inputs: Inputs, row: int, outcome: int
) -> None:
    game, remedy, seen, following = run.game, run.remedy, inputs.seen[row], inputs.following
    replay, memory, factor = player.replay, player.memory, player.reward_factor
    scale_state(memory, period.state_seen(game, remedy, firm), following)
    reward = period.shaped_reward(remedy, game, outcome, firm)
    store(replay, seen, run.choices.chosen[firm], reward * factor, following, False)
    for k in range(len(inputs.draws)):
        inputs.draws[k] = player.rng.random()
    sample(replay, inputs.draws, inputs.batch[row])
    for _ in range(period.synthetic_for(game, remedy, firm)):
        made = period.next_synthetic(game, remedy, firm, run.remedy_rng)
        if made.action != SKIP:
            scale_state(memory, made.state, seen)
            scale_state(memory, made.following, following)
            store(replay, seen, made.action, made.reward * factor, following, made.terminated)
    scale_state(memory, period.state_seen(game, remedy, firm), seen)
