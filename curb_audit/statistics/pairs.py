"""Does one seller answer another's cuts?"""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from curb_audit.events.sellers import Seller
from curb_audit.statistics import design
from curb_audit.statistics.design import Setting
from curb_audit.statistics.estimator import Controls

LEVEL = 0.05
FEWEST_CUTS = 10
FEWEST_PERIODS = 40
FEWEST_FREE_CUTS = 2.0
"""With less variation than this left by the controls, the cuts say nothing of their own."""


class PairTest(NamedTuple):
    """The columns of `findings.csv` that one pair's data decide. What is unknown is NaN."""

    cuts: int
    periods: int
    after_cut: float = math.nan
    otherwise: float = math.nan
    tv: float = math.nan
    tv_by_chance: float = math.nan
    effect: float = math.nan
    effect_low: float = math.nan
    effect_high: float = math.nan
    p_value: float = math.nan


class Responder:
    """Tests one seller against each mover. On a regular grid they share its controls."""

    def __init__(self, seller: Seller, setting: Setting) -> None:
        self.seller, self.setting = seller, setting
        self._held: tuple[np.ndarray, Controls] | None = None

    def controls(self, mover: Seller, known: list[Seller], times: np.ndarray) -> Controls:
        """`known` are the market's sellers whose cuts are not those of third parties."""
        if self._held is None or not np.array_equal(self._held[0], times):
            rows = design.responder_controls(self.seller, times, self.setting)
            self._held = times, Controls.constant(len(times)).plus(rows)
        return self._held[1].plus(design.mover_controls(mover, known, times, self.setting))

    def test(self, mover: Seller, known: list[Seller]) -> PairTest:
        clock = self.setting.clock
        times = design.moments(mover, self.seller, clock)
        cut = design.cut_at(mover, times)
        cuts, periods = int(cut.sum()), len(times)
        if cuts in (0, periods):
            return PairTest(cuts, periods)
        answers = design.answers(self.seller, times, clock)
        after, otherwise = answers[:, cut].mean(axis=1), answers[:, ~cut].mean(axis=1)
        raw = after - otherwise
        plain = PairTest(cuts, periods, after[0], otherwise[0], np.abs(raw).sum() / 2)
        shares = answers.mean(axis=1)
        spread = np.sqrt(shares * (1 - shares) * (1 / cuts + 1 / (periods - cuts)))
        found = None
        if enough(cut):
            found = self.controls(mover, known, times).effect(cut, answers)
        if found is None or found.free_cuts < FEWEST_FREE_CUTS:
            return plain._replace(tv_by_chance=mean_tv(np.zeros(3), spread))
        low, high = found.interval
        return plain._replace(
            tv_by_chance=mean_tv(raw - found.effect, spread),
            effect=found.effect[0],
            effect_low=low[0],
            effect_high=high[0],
            p_value=found.p_value[0],
        )


def enough(cut: np.ndarray) -> bool:
    return min(cut.sum(), (~cut).sum()) >= FEWEST_CUTS and len(cut) >= FEWEST_PERIODS


def mean_tv(centres: np.ndarray, spreads: np.ndarray) -> float:
    """The mean of TV, when each answer's difference in frequency is normal."""
    ratios = centres / np.maximum(spreads, 1e-12) / math.sqrt(2)
    folded = spreads * math.sqrt(2 / math.pi) * np.exp(-(ratios**2))
    return min(float((folded + centres * scipy.special.erf(ratios)).sum() / 2), 1.0)


def holm(p_values: np.ndarray) -> np.ndarray:
    """P-values corrected for their number by Holm's method. NaN is no test."""
    tested = np.flatnonzero(np.isfinite(p_values))
    order = tested[p_values[tested].argsort(kind="stable")]
    corrected = np.full(len(p_values), np.nan)
    scaled = p_values[order] * np.arange(len(order), 0, -1)
    corrected[order] = np.minimum(np.maximum.accumulate(scaled), 1)
    return corrected
