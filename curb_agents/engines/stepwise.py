"""The compiled loop for any tabular learners and rules under any remedy, one step after another."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from curb_agents.engines import period
from curb_agents.engines.period import Choices, make_choices
from curb_agents.learners.rules import act, policy_changes
from curb_agents.training.curves import Recording, end_steps
from curb_agents.training.run import Run
from curb_agents.training.transitions import Alternatives, room_for
from curb_envs.play.game import Game
from curb_jit import direct, jit, literal_unroll


class Player(NamedTuple):
    """A firm's learner's or rule's `core`, and the `room_for` it. Their classes may differ."""

    firm: int
    core: Any
    room: Alternatives | None


def advance(runs: Sequence[Run], steps: int) -> None:
    (run,) = runs
    count = max(run.market_env.market.shape)
    cores = [each.core for each in run.learners.values()]
    players = tuple(Player(firm, core, room_for(core, count)) for firm, core in enumerate(cores))
    states, choices = np.empty(len(players), np.int64), make_choices(len(players))
    play = run.kernels.setdefault(__name__, direct(_play))
    play(*run.cores(), players, run.generators(), states, choices, steps)
    run.catch_up()


@jit
def _all_changes(players: tuple[Player, ...]) -> int:
    changes = 0
    for player in literal_unroll(players):
        changes += policy_changes(player.core)
    return changes


@jit
def _choose(players: tuple[Player, ...], states: np.ndarray, chosen: np.ndarray, rngs: Any) -> None:
    for player in literal_unroll(players):
        chosen[player.firm] = act(player.core, states[player.firm], rngs[player.firm].random())


@jit
def _learn(game: Game, remedy: Any, players: Any, states: np.ndarray, chosen: np.ndarray) -> None:
    for player in literal_unroll(players):
        firm, core, room = player
        period.learn_period(game, remedy, core, room, firm, states[firm], chosen[firm])


@jit
def _inject(game: Game, remedy: Any, players: tuple[Player, ...], rng: Generator) -> None:
    for player in literal_unroll(players):
        period.inject_due(game, remedy, player.core, player.firm, rng)


@jit
def _play(
    game: Game,
    remedy: Any,
    recording: Recording,
    players: tuple[Player, ...],
    rngs: tuple[Generator, ...],
    states: np.ndarray,
    choices: Choices,
    steps: int,
) -> None:
    n_firms = len(players)
    for _ in range(steps):
        changes = _all_changes(players)
        for firm in range(n_firms):
            states[firm] = period.state_seen(game, remedy, firm)
        _choose(players, states, choices.chosen, rngs)
        outcome = period.play_choices(game, remedy, n_firms, choices, rngs[-2])
        period.add_figures(game, remedy, n_firms, outcome, recording.sums[recording.clock[0].bin])
        _learn(game, remedy, players, states, choices.chosen)
        _inject(game, remedy, players, rngs[-1])
        if end_steps(recording, 1, int(_all_changes(players) == changes)):
            return
