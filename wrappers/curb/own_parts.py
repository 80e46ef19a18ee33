"""Asking a user's own criterion, divergence or recipe, and checking its answer.

Users see actions in the order of the grid; the window keeps them as ranks.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from curb_envs import checks
from curb_wrappers import rules
from curb_wrappers.curb.core import CurbState
from curb_wrappers.curb.criteria import ActionCriterion, StepCriterion
from curb_wrappers.curb.penalty import (
    Divergence,
    PenaltyState,
    charge,
    measure_by_regime,
    weight_of,
)
from curb_wrappers.curb.window import Window, comparable, flip, median_rank, reclassify
from curb_wrappers.payoffs import first_of
from curb_wrappers.rules import ABSENT, Period
from curb_wrappers.scope import in_force


class Situation(NamedTuple):
    """What a recipe of your own is shown. Actions count from 0.

    Attributes:
        firm: The number of the firm that will receive the transition.
        medians: Each firm's median action in the window, rounded to the less aggressive side.
        last: The latest joint action.
        rewards: Stage rewards as `[a_0, ..., a_n-1, firm]` in the present regime, if tabulated.
        rng: The wrapper's seeded generator.
    """

    firm: int
    medians: tuple[int, ...]
    last: tuple[int, ...]
    rewards: np.ndarray | None
    rng: np.random.Generator


class Defection(NamedTuple):
    """What a recipe of your own returns, or None to inject nothing.

    Attributes:
        actions: The synthetic joint action, counted from 0.
        advance: Whether the next state follows from those actions, or stays as it is.
        reward: The firm's reward, if not the stage reward of those actions.
        terminated: Whether the firm is to expect nothing after that reward.
        source: The state that it starts from, if not the current one: a state's number, or a joint
            action that was played for as long as firms remember.
    """

    actions: Sequence[int]
    advance: bool = False
    reward: float | None = None
    terminated: bool = False
    source: int | Sequence[int] | None = None


Recipe = Callable[[Situation], Defection | None]


def ask_recipe(
    recipe: Recipe,
    firm: int,
    window: Window,
    last: np.ndarray,
    regime: int,
    table: Any,
    rng: Generator,
) -> Any:
    """A user's recipe's checked `Defection`, or None. `table` is the `Situation`'s rewards."""
    shape, first = (
        window.firms["n_actions"][: len(last)],
        first_of(regime, len(last), len(window.firms)),
    )
    medians = tuple(flip(window, i, median_rank(window, first + i)) for i in range(len(last)))
    defection = recipe(Situation(firm, medians, tuple(last.tolist()), table, rng))
    if defection is None:
        return None
    if not isinstance(defection, Defection):
        raise ValueError(f"Your recipe gave {defection!r}: return a Defection or None.")
    actions = checks.actions("action", "your recipe", defection.actions, shape.tolist())
    reward = defection.reward
    reward = None if reward is None else checks.number("your recipe's reward", reward)
    return defection._replace(actions=actions, reward=reward)


def observe_with(criterion: Any, divergence: Any, core: CurbState, period: Period) -> None:
    """`rules.observe`, where the criterion or the divergence is written in Python."""
    window, n_firms = core.window, len(period.actions)
    if isinstance(criterion, StepCriterion):
        first = first_of(period.regime, n_firms, len(window.firms))
        for firm in np.flatnonzero(period.moves != ABSENT).tolist():
            defected = criterion.defected(firm, period.actions.copy(), period.rewards.copy())
            window.firms["key"][first + firm] = bool(defected)
    rules.observe(core, period, n_firms)
    if isinstance(criterion, ActionCriterion):
        _ask_action_criterion(window, criterion, n_firms)
        if len(window.firms) > n_firms:
            measure_by_regime(core.penalty, window, n_firms)
    if callable(divergence) and window.cursor["stale"][0]:
        _ask_divergence(window, core.penalty, divergence)
    step = int(core.clock["steps"][0])
    charge(core.penalty, window, n_firms, step, in_force(core.term, step))


def _flipped(window: Window, firm: int, row: np.ndarray) -> np.ndarray:
    row = row[: window.firms["n_actions"][firm]]
    return (row[::-1] if window.firms["high"][firm] else row).copy()


def _ask_action_criterion(window: Window, criterion: ActionCriterion, n_firms: int) -> None:
    for firm, histogram in enumerate(window.histogram):
        counts = _flipped(window, firm, histogram)
        defects = np.asarray(criterion.defections(firm % n_firms, counts), dtype=bool)
        if defects.shape != counts.shape:
            raise ValueError(
                f"{type(criterion).__name__}.defections gave shape {defects.shape}: return one "
                f"boolean for each of firm {firm % n_firms}'s {len(counts)} actions."
            )
        defects = _flipped(window, firm, defects)
        for key in np.flatnonzero(defects != window.defects[firm, : len(defects)]).tolist():
            reclassify(window, firm, key, bool(defects[key]))


def _ask_divergence(window: Window, penalty: PenaltyState, divergence: Divergence) -> None:
    """Over the regimes before and after, if there are several, as in `measure_by_regime`."""
    n = len(penalty.firms)
    totals, answers = np.zeros((2, n, n))
    for i, j in itertools.product(range(len(window.firms)), repeat=2):
        if i % n == j % n:
            continue
        answers[i % n, j % n] += (count := weight_of(window, i, j))
        if comparable(window, i, j, penalty.direction_filter):
            cooperate, defect = (_flipped(window, j, row) / row.sum() for row in window.split[i, j])
            value = checks.number("your divergence", divergence(defect, cooperate), at_least=-1e-9)
            totals[i % n, j % n] += count * value
    penalty.firms["tv"] = (totals / np.maximum(answers, 1)).max(axis=0)
    window.cursor["stale"] = False
