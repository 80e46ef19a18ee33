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
from curb_envs.play.game import Game
from curb_envs.play.memory import Memory, scale_state
from curb_jit import TypedList, direct, jit, records
from curb_wrappers.payoffs import joint_number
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
    """What passes to the networks, with a row per player, and room for the working.

    Attributes:
        coming: For each run, the coming period's `joint` action and the draw for its `shock`.
    """

    seen: np.ndarray
    batch: np.ndarray
    following: np.ndarray
    draws: np.ndarray
    coming: np.ndarray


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
    # A typed list holds one type, so only runs with the same kinds of core go together.
    cores = run.market_env.game, *(remedy.core for remedy in run.remedies)
    return Engine("compiled", advance, 1_000, (*keys, *map(type, cores)))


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
        records(len(runs), joint=np.int64, shock=float),
    )
    columns, markets = inputs.seen[:, :, None], [run.market_env for run in runs]
    step_all, choose_all, play_all = direct(_step), direct(_choose), direct(_play)
    with one_thread(), Networks.stacked([learner.network for learner in learners]) as networks:
        for _ in range(steps):
            values = networks.values(columns).reshape(len(learners), -1)
            if markets[0].market.outcomes:
                step_all(states, players, inputs, values)
            else:
                choose_all(states, players, inputs, values)
                for market, coming in zip(markets, inputs.coming.tolist(), strict=True):
                    market.by_formula.work_out(market.game, *coming)
                play_all(states, players, inputs)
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
    _choose(runs, players, inputs, values)
    _play(runs, players, inputs)


@partial(jit, allocates=True)
def _choose(
    runs: list[RunState], players: list[Player], inputs: Inputs, values: np.ndarray
) -> None:
    first = 0
    for number, (game, remedy, _, market_rng, _, choices) in enumerate(runs):
        n_firms, coming = len(choices.chosen), inputs.coming[number]
        for firm in range(n_firms):
            player = players[first + firm]
            greedy = best_action(values[first + firm], player.ties_go_high)
            draw = player.rng.random()
            choices.chosen[firm] = choose(player.schedule, greedy, values.shape[1], draw)
        coming.shock = period.put_in_force(game, remedy, n_firms, choices, market_rng)
        coming.joint = joint_number(game.strides, choices.actions)
        first += n_firms


@partial(jit, allocates=True)
def _play(runs: list[RunState], players: list[Player], inputs: Inputs) -> None:
    first = 0
    for number, run in enumerate(runs):
        game, remedy, recording, _, _, (_, actions, moves) = run
        n_firms, shock = len(actions), inputs.coming[number].shock
        outcome = period.play_period(game, remedy, n_firms, actions, moves, shock)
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
