"""The compiled loop for any tabular learner under any remedy, one step after another."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from curb_agents.engines import period
from curb_agents.engines.period import Choices, make_choices
from curb_agents.learners.rules import act, policy_changes
from curb_agents.training.curves import Recording, end_steps
from curb_agents.training.run import Run
from curb_agents.training.transitions import Alternatives, room_for
from curb_envs.play.game import Game
from curb_jit import direct, jit


def advance(runs: Sequence[Run], steps: int) -> None:
    (run,) = runs
    cores = tuple(each.core for each in run.learners.values())
    states, choices = np.empty(len(cores), np.int64), make_choices(len(cores))
    room = room_for(cores[0], max(run.market_env.market.shape))
    play = run.kernels.setdefault(__name__, direct(_play))
    play(*run.cores(), cores, run.generators(), states, choices, room, steps)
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
    recording: Recording,
    learners: tuple[Any, ...],
    rngs: tuple[Generator, ...],
    states: np.ndarray,
    choices: Choices,
    room: Alternatives | None,
    steps: int,
) -> None:
    n_firms, chosen = len(learners), choices.chosen
    for _ in range(steps):
        changes = all_changes(learners)
        for firm in range(n_firms):
            states[firm] = period.state_seen(game, remedy, firm)
            chosen[firm] = act(learners[firm], states[firm], rngs[firm].random())
        outcome = period.play_choices(game, remedy, n_firms, choices, rngs[-2])
        period.add_figures(game, remedy, n_firms, outcome, recording.sums[recording.clock[0].bin])
        for firm in range(n_firms):
            learner = learners[firm]
            period.learn_period(game, remedy, learner, room, firm, states[firm], chosen[firm])
        for firm in range(n_firms):
            period.inject_due(game, remedy, learners[firm], firm, rngs[-1])
        if end_steps(recording, 1, int(all_changes(learners) == changes)):
            return
