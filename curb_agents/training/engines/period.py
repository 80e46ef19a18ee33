"""One period of a market under CURB, as the compiled engines play it.

`core` is None where there is no wrapper, and numba then leaves those branches out.
"""

import numpy as np

from curb_envs.play.game import Game, find_outcome, play, state_after
from curb_envs.support.jit import jit
from curb_wrappers.injection.recipes import LITERAL, SKIP, propose
from curb_wrappers.penalty.meter import Core, charge, reads_rewards, watch


@jit
def play_period(
    game: Game, core: Core | None, n_firms: int, actions: np.ndarray, rng: np.random.Generator
) -> int:
    """Play a joint action and set the penalties. Returns its outcome."""
    joint = 0
    for firm in range(n_firms):
        joint += actions[firm] * game.strides[firm]
    outcome = play(game, joint, rng.random() if game.n_shocks > 1 else 0.0)
    if core is not None:
        for firm in range(n_firms):
            core.actions[firm] = actions[firm]
            if reads_rewards(core):
                core.rewards[firm] = game.rewards[outcome, firm]
        watch(core, n_firms)
        charge(core, n_firms)
    return outcome


@jit
def add_figures(game: Game, core: Core | None, n_firms: int, outcome: int, row: np.ndarray) -> None:
    """Add a period to a row of the tape."""
    for column in range(2 * n_firms + 1):
        row[column] += game.ledger[outcome, column]
    if core is not None:
        for firm in range(n_firms):
            row[2 * n_firms + 1 + firm] += core.firms[firm].tv
            row[3 * n_firms + 1 + firm] += core.firms[firm].penalty


@jit
def shaped_reward(game: Game, core: Core | None, outcome: int, firm: int) -> float:
    if core is None:
        return game.rewards[outcome, firm]
    return game.rewards[outcome, firm] - core.firms[firm].penalty


@jit
def injections(core: Core, firm: int) -> int:
    """How many synthetic transitions to try for a firm when injection is due."""
    return core.settings.inject_count if core.firms[firm].adopts else 0


@jit
def synthesise(
    game: Game, core: Core, firm: int, rng: np.random.Generator
) -> tuple[int, int, float, int, bool]:
    """A transition: state, action (or `SKIP`), reward, next state, and whether it ends."""
    proposal = propose(core.injector, core.window, firm, rng.random(), core.rewards[firm])
    lesson = core.injector.lessons[firm]
    if proposal.from_here:
        lesson.state = game.position[0].state
    following = lesson.state
    if core.injector.kind == LITERAL and proposal.action != SKIP:
        following = state_after(game, find_outcome(game, proposal.joint, rng.random()))
    return lesson.state, proposal.action, proposal.reward, following, proposal.terminated
