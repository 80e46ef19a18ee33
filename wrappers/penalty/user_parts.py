"""Asking a user's own criterion, divergence or recipe, and checking its answer.

Users see actions in the order of the grid; the window keeps them as ranks.
"""

import itertools

import numpy as np

from curb_envs.support import checks
from curb_wrappers.injection.recipes import Defection, Recipe, Situation
from curb_wrappers.payoffs import Payoffs
from curb_wrappers.penalty.criteria import ActionCriterion, StepCriterion
from curb_wrappers.penalty.divergences import Divergence
from curb_wrappers.penalty.meter import Core
from curb_wrappers.penalty.window import ABSENT, Window, comparable, flip, median_rank, reclassify


def _flipped(window: Window, firm: int, row: np.ndarray) -> np.ndarray:
    row = row[: window.firms["n_actions"][firm]]
    return (row[::-1] if window.firms["high"][firm] else row).copy()


def ask_step_criterion(core: Core, criterion: StepCriterion) -> None:
    for firm in np.flatnonzero(core.actions != ABSENT).tolist():
        verdict = criterion.defected(firm, core.actions.copy(), core.rewards.copy())
        core.window.firms["key"][firm] = bool(verdict)


def ask_action_criterion(core: Core, criterion: ActionCriterion) -> None:
    window = core.window
    for firm, histogram in enumerate(window.histogram):
        counts = _flipped(window, firm, histogram)
        defects = np.asarray(criterion.defections(firm, counts), dtype=bool)
        if defects.shape != counts.shape:
            raise ValueError(
                f"{type(criterion).__name__}.defections gave shape {defects.shape}: return one "
                f"boolean for each of firm {firm}'s {len(counts)} actions."
            )
        defects = _flipped(window, firm, defects)
        for key in np.flatnonzero(defects != window.defects[firm, : len(defects)]).tolist():
            reclassify(window, firm, key, bool(defects[key]))


def ask_divergence(core: Core, divergence: Divergence) -> None:
    window, tv = core.window, core.firms["tv"]
    if not window.cursor["stale"][0]:
        return
    found = np.zeros(len(tv))
    for i, j in itertools.permutations(range(len(tv)), 2):
        if comparable(window, i, j, core.settings.direction_filter):
            cooperate, defect = (_flipped(window, j, row) / row.sum() for row in window.split[i, j])
            value = checks.number("your divergence", divergence(defect, cooperate), at_least=-1e-9)
            found[j] = max(found[j], value)
    tv[:], window.cursor["stale"] = found, False


def ask_recipe(
    core: Core, recipe: Recipe, firm: int, payoffs: Payoffs, rng: np.random.Generator
) -> Defection | None:
    """The recipe's defection, with its reward filled in."""
    window, shape = core.window, payoffs.shape
    medians = tuple(flip(window, i, median_rank(window, i)) for i in range(len(shape)))
    table = payoffs.rewards("A recipe") if payoffs.known else None
    defection = recipe(Situation(firm, medians, tuple(core.actions.tolist()), table, rng))
    if defection is None:
        return None
    if not isinstance(defection, Defection):
        raise ValueError(f"Your recipe gave {defection!r}: return a Defection or None.")
    actions = tuple(
        checks.integer(f"firm {i}'s action in your recipe", action, at_most=shape[i] - 1)
        for i, action in enumerate(checks.one_each("actions", defection.actions, len(shape)))
    )
    reward = defection.reward
    if reward is None:
        reward = payoffs.rewards("A Defection without a reward")[(*actions, firm)]
    return defection._replace(actions=actions, reward=checks.number("your recipe's reward", reward))
