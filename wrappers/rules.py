"""What a remedy can do in a period. Its *core*, a named tuple of arrays, has cases of these rules.

The wrapper and the compiled engines call the same cases, so each is written once. A remedy needs
cases only for what it does: without one, a rule does nothing.

The period is read-only. So is the core in `allow`, `shape` and `show`, which an engine may ask any
number of times.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from curb_envs.play.game import Game
from curb_jit import rule

ABSENT = -1
"""In place of the action of a firm that did not act."""
SKIP = -1
"""In place of the action of a synthetic transition that is not to be."""
NEVER = 2**62


class Period(NamedTuple):
    """A period as it was played, for rules to read. Actions count from 0.

    Attributes:
        actions: Those in force. An agent that has left is `ABSENT`.
        moves: The same, but a firm that could not move is `ABSENT` too.
        rewards: Before any remedy.
        outcome: The period's row in a market's `Game`, which began in `regime`; otherwise 0.
    """

    actions: np.ndarray
    moves: np.ndarray
    rewards: np.ndarray
    outcome: int
    regime: int


class Synthetic(NamedTuple):
    """A synthetic transition between a market's states, and the `joint` action that it imagines."""

    state: int
    action: int
    joint: int
    reward: float
    following: int
    terminated: bool


@rule
def begin(core: Any, state: int, actions: np.ndarray) -> None:
    """Start an episode: in a market, from `state`, with `actions` standing.

    The wrapper runs this uncompiled, which saves a wait, so a case reads a record as `r["field"]`.
    """


@rule
def allow(core: Any, firm: int, action: int) -> int:
    """The action that is played when a firm asks for `action`. The firm learns about the latter.

    It is asked before the period is played, and so before `observe`.
    """
    return action


@rule
def observe(core: Any, period: Period, n_firms: int) -> None:
    """Take in a period. The rules below then speak of that period."""


@rule
def shape(core: Any, firm: int, reward: float) -> float:
    """What a firm is paid in place of `reward`."""
    return reward


@rule
def imagine(core: Any, regime: int) -> None:
    """Take in the regime of a market, in which the next two rules are about to be asked."""


@rule
def shape_imagined(core: Any, firm: int, joint: int, reward: float) -> float:
    """`shape` for a joint action that was not played, where it depends on the actions."""
    return shape(core, firm, reward)


@rule
def shape_synthetic(core: Any, firm: int, made: Synthetic) -> float:
    """The same for a synthetic transition, where the charge depends on its first `state` too."""
    return shape_imagined(core, firm, made.joint, made.reward)


@rule
def show(core: Any, firm: int, state: int) -> int:
    """The state that a firm is shown when the market is in `state`."""
    return state


@rule
def add_measures(core: Any, n_firms: int, row: np.ndarray) -> None:
    """Add each firm's TV, and then each firm's penalty, to `row`, for the curves of a run."""


@rule
def synthetic_due(core: Any, firm: int) -> int:
    """How many synthetic transitions to try for a firm that is about to move."""
    return 0


@rule
def synthesise(core: Any, game: Game, firm: int, state: int, rng: Generator) -> Synthetic:
    """The next of them, for a firm that sees `state`."""
    return Synthetic(0, SKIP, 0, 0.0, 0, False)


# The rest let the tabular engine take short cuts. Without cases it takes none, and is still right.


@rule
def steps_to_event(core: Any) -> int:
    """The steps up to the next in which an injection is due, or after which `shape` is switched."""
    return 1


@rule
def repeatable_steps(core: Any, n_firms: int, limit: int) -> int:
    """How often, up to `limit`, the period could come again, and be treated alike.

    It is asked only where each firm was allowed the action that it asked for.
    """
    return 0


@rule
def observe_repeats(core: Any, steps: int) -> None:
    """Take in the period again, at most as often as `repeatable_steps` allows."""


@rule
def is_usual(core: Any) -> bool:
    """Whether the options are those of most runs, which get a kernel without tests for others."""
    return True


@rule
def assert_shapes(core: Any, n_firms: int) -> None:
    """Assert the sizes of arrays, which the compiler may then take as constant."""
