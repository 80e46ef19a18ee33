"""Asking a user's own criterion or divergence, and checking its answer.

Users see actions in the order of the grid; the window keeps them as ranks.
"""

import itertools

import numpy as np

from curb_envs.support import checks
from curb_envs.support.jit import direct
from curb_wrappers.halves import Halves, take_in
from curb_wrappers.penalty.criteria import ActionCriterion, StepCriterion
from curb_wrappers.penalty.divergences import Divergence
from curb_wrappers.penalty.meter import Meter, charge
from curb_wrappers.penalty.options import Penalty
from curb_wrappers.penalty.window import Window, comparable, reclassify
from curb_wrappers.remedy import Verdicts, conclude
from curb_wrappers.rules import ABSENT, Period

_take_in, _charge, _conclude = direct(take_in), direct(charge), direct(conclude)


def judge_with_own_parts(
    core: Halves, penalty: Penalty, period: Period, verdicts: Verdicts
) -> None:
    """`Remedy.judge`, with pauses for the parts that are written in Python."""
    meter, n_firms = core.meter, len(period.actions)
    if isinstance(penalty.criterion, StepCriterion):
        _ask_step_criterion(meter, period, penalty.criterion)
    _take_in(core, period, n_firms)
    if isinstance(penalty.criterion, ActionCriterion):
        _ask_action_criterion(meter, penalty.criterion)
    if callable(penalty.divergence):
        _ask_divergence(meter, penalty.divergence)
    _charge(meter, n_firms)
    _conclude(core, verdicts)


def _flipped(window: Window, firm: int, row: np.ndarray) -> np.ndarray:
    row = row[: window.firms["n_actions"][firm]]
    return (row[::-1] if window.firms["high"][firm] else row).copy()


def _ask_step_criterion(meter: Meter, period: Period, criterion: StepCriterion) -> None:
    for firm in np.flatnonzero(period.moves != ABSENT).tolist():
        verdict = criterion.defected(firm, period.actions.copy(), period.rewards.copy())
        meter.window.firms["key"][firm] = bool(verdict)


def _ask_action_criterion(meter: Meter, criterion: ActionCriterion) -> None:
    window = meter.window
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


def _ask_divergence(meter: Meter, divergence: Divergence) -> None:
    window, tv = meter.window, meter.firms["tv"]
    if not window.cursor["stale"][0]:
        return
    found = np.zeros(len(tv))
    for i, j in itertools.permutations(range(len(tv)), 2):
        if comparable(window, i, j, meter.settings.direction_filter):
            cooperate, defect = (_flipped(window, j, row) / row.sum() for row in window.split[i, j])
            value = checks.number("your divergence", divergence(defect, cooperate), at_least=-1e-9)
            found[j] = max(found[j], value)
    tv[:], window.cursor["stale"] = found, False
