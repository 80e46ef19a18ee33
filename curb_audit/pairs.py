"""The test of each pair: does one seller answer another's cuts?"""

import math
import multiprocessing
import signal
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from enum import StrEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from threadpoolctl import threadpool_limits

from curb_audit.clock import Clock
from curb_audit.controls import Context, mover_controls, responder_controls, routine
from curb_audit.estimator import Controls, Estimate, Fit
from curb_audit.sellers import Seller, happened, since

LEVEL = 0.05
FEWEST_CUTS = 10
FEWEST_PERIODS = 40
FEWEST_FREE_CUTS = 2.0
"""With less variation than this left by the controls, the cuts say nothing of their own."""
QUIET_PER_CUT, FEWEST_QUIET = 4, 1000
"""More periods without a cut than this add time and no precision, so they are sampled."""
WORTH_WORKERS = 3_000_000
"""Prices, each counted once for every rival, below which starting workers takes too long."""
FEWEST_POOLED_CUTS = 3
"""A pair with too few cuts for a test of its own still adds to the pooled tests."""
BLOCKS = 30
"""The spans of time into which a log is divided, for the errors of the pooled tests."""
LATER = 2
"""An answer's effect is over this many times as large after a cut as in the period up to it."""
NO_CLEARANCE = (
    "Finding nothing does not show that a market is competitive: sellers who never cut leave "
    "nothing to test. Nor does an answer to a cut prove any agreement: ordinary competitors answer "
    "cuts too."
)


class Finding(StrEnum):
    """What a test found. It is `MOVES_TOGETHER` where a shared cause is not ruled out."""

    RESPONDS = "responds"
    MOVES_TOGETHER = "moves together"
    NO_EVIDENCE = "no evidence"
    TOO_LITTLE = "too little data"


FOUND = Finding.RESPONDS, Finding.MOVES_TOGETHER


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
    same_period: float = math.nan
    p_later: float = math.nan


class Evidence(NamedTuple):
    """What one pair, or several together, bring to a pooled test.

    Attributes:
        sums: `[2, block of time]`: of what the controls leave of the cut times the answer, and of
            the cut squared. The ratio of their totals is the effect.
        variance: That of the first total, were all periods independent; and the `noise` in it if
            the responder took no notice of cuts.
        on_cuts: The part of the second total that falls on periods with a cut.
        anyway: After how many of the `cuts` the responder would have cut in any case.
    """

    sums: np.ndarray
    variance: float
    noise: float
    on_cuts: float
    cuts: int
    anyway: float


class Tested(NamedTuple):
    """A pair's test, and its evidence on the period `after` a cut and on the `same` period."""

    test: PairTest
    after: Evidence | None = None
    same: Evidence | None = None


class Tester:
    """Tests one responder against each mover. On a regular grid they share its controls."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self._cached: dict[float, tuple[np.ndarray, Controls]] = {}

    def controls(self, times: np.ndarray, earlier: float = 0.0) -> Controls:
        """The responder's, as it stood at `times` or so much `earlier`."""
        if earlier not in self._cached or not np.array_equal(self._cached[earlier][0], times):
            rows = responder_controls(times - earlier, self.context)
            self._cached[earlier] = times, Controls.of(rows)
        return self._cached[earlier][1]

    def test(self, mover: Seller) -> Tested:
        responder, clock = self.context.responder, self.context.clock
        times = moments(mover, responder, clock)
        cut = since(mover.cuts, times) == 0
        cuts, periods = int(cut.sum()), len(times)
        if cuts in (0, periods):
            return Tested(PairTest(cuts, periods))
        answers = _answers(responder, times, clock)
        after, otherwise = answers[:, cut].mean(axis=1), answers[:, ~cut].mean(axis=1)
        raw = after - otherwise
        plain = PairTest(cuts, periods, after[0], otherwise[0], np.abs(raw).sum() / 2)
        shares = answers.mean(axis=1)
        spread = np.sqrt(shares * (1 - shares) * (1 / cuts + 1 / (periods - cuts)))
        plain = plain._replace(tv_by_chance=mean_tv(np.zeros(3), spread))
        if not enough(cut, FEWEST_POOLED_CUTS):
            return Tested(plain)
        of_mover = np.vstack(
            [mover_controls(mover, times, self.context), routine(mover, times, cut, self.context)]
        )
        fit = self.controls(times).plus(of_mover).fit(cut, answers)
        found, free = fit.estimate, fit.estimate.free_cuts
        if free < FEWEST_FREE_CUTS / 4:
            return Tested(plain)
        evidence, same = _evidence(fit, cut, after[0], times, clock), None
        tested = plain._replace(
            tv_by_chance=mean_tv(raw - found.effect, spread), **figures(_first(found))
        )
        if self.context.cost is not None:  # Without one, no timing shows an answer.
            answers = _answers(responder, times - clock.step, clock)[:1]
            fit = self.controls(times, clock.step).plus(of_mover).fit(cut, answers)
            same = _evidence(fit, cut, answers[0, cut].mean(), times, clock)
            tested = tested._replace(**timing(_first(found), _first(fit.estimate)))
        return Tested(tested if enough(cut) and free >= FEWEST_FREE_CUTS else plain, evidence, same)


def _first(found: Estimate) -> Estimate:
    return found._replace(effect=found.effect[0], error=found.error[0])


def figures(found: Estimate) -> dict[str, Any]:
    """An effect on a probability, which a straight line may carry beyond what is possible."""
    effect, low, high = np.clip([found.effect, *found.interval], -1, 1)
    return {
        "effect": effect,
        "effect_low": low,
        "effect_high": high,
        "p_value": float(found.p_value),
    }


def timing(after: Estimate, same: Estimate) -> dict[str, Any]:
    """Whether cuts follow later than a shared cause would bring them.

    That moves a rival in the mover's period too, or just before. An answer comes only afterwards.
    """
    error = np.hypot(after.error, LATER * same.error)
    excess = after._replace(
        effect=np.asarray(after.effect - LATER * max(float(same.effect), 0)), error=error
    )
    return {"same_period": np.clip(same.effect, -1, 1), "p_later": float(excess.p_value)}


def _evidence(
    fit: Fit, cut: np.ndarray, after_cut: float, times: np.ndarray, clock: Clock
) -> Evidence:
    found, left, answers = fit
    sums = [np.bincount(block_of(times, clock), left * each, BLOCKS) for each in (answers[0], left)]
    variance, on_cuts = (found.error[0] * found.free_cuts) ** 2, left[cut] @ left[cut]
    cuts, anyway = int(cut.sum()), np.clip(after_cut - found.effect[0], 0, 1)
    noise = max(variance - on_cuts * added_variance(anyway, found.effect[0]), variance / 4)
    return Evidence(np.array(sums, np.float32), variance, noise, on_cuts, cuts, cuts * anyway)


def block_of(times: np.ndarray, clock: Clock) -> np.ndarray:
    start, end = clock.knots[0, [0, -1]]
    return np.minimum((times - start) / (end - start) * BLOCKS, BLOCKS - 1).astype(int)


def moments(mover: Seller, responder: Seller, clock: Clock) -> np.ndarray:
    """One moment in each period in which both are on sale.

    It is the mover's first cut of the period. A period without a cut borrows the time of day of
    one, so that like is compared with like.
    """
    first = max(seller.on_sale.times[0] for seller in (mover, responder)) // clock.step + 1
    last = min(seller.on_sale.times[-1] for seller in (mover, responder)) // clock.step
    cut, places = np.unique(mover.cuts // clock.step, return_index=True)
    count, most = int(max(last - first + 1, 0)), max(FEWEST_QUIET, QUIET_PER_CUT * len(cut))
    if count > most * (20 if clock.regular else 1):
        # The golden ratio spreads the sample evenly, in step with no week and no cycle.
        periods = first + np.unique(np.floor(np.arange(most) * (5**0.5 - 1) / 2 % 1 * count))
    else:
        periods = first + np.arange(count)
    quiet = np.setdiff1d(periods, cut, assume_unique=True)
    phases = mover.cuts[places] - cut * clock.step
    borrowed = phases[np.arange(len(quiet)) % len(phases)] if len(phases) else 0.0
    times = np.sort(np.concatenate([mover.cuts[places], quiet * clock.step + borrowed]))
    times = mover.selling(times, -clock.step, 0)
    return responder.selling(times, -clock.step, clock.step)


def _answers(responder: Seller, times: np.ndarray, clock: Clock) -> np.ndarray:
    """Whether the responder cuts, holds or only rises in the period after each moment."""
    window = clock.edges(times, [0, 1])
    cuts, rises = (happened(events, window)[0] for events in (responder.cuts, responder.rises))
    return np.stack([cuts, ~cuts & ~rises, rises & ~cuts])


def added_variance(rate: float, effect: float) -> float:
    """The variance of answers that come by chance, and raise a `rate` of cutting by `effect`."""
    return max(effect * (1 - rate - effect), 0)


def enough(cut: np.ndarray, fewest: int = FEWEST_CUTS) -> bool:
    return min(cut.sum(), (~cut).sum()) >= fewest and len(cut) >= FEWEST_PERIODS


def mean_tv(centres: np.ndarray, spreads: np.ndarray) -> float:
    """The mean of TV, when each answer's difference in frequency is normal."""
    ratios = centres / np.maximum(spreads, 1e-12) / math.sqrt(2)
    folded = spreads * math.sqrt(2 / math.pi) * np.exp(-(ratios**2))
    return min(float((folded + centres * scipy.special.erf(ratios)).sum() / 2), 1.0)


@contextmanager
def workers(contexts: list[Context], jobs: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """A `map`, in this process or in several, with the same figures either way."""
    work = sum(len(each.movers) * max(len(each.responder.rows), 500) for each in contexts)
    if jobs == 1 or work < WORTH_WORKERS:
        yield map
        return
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker)
    try:
        yield partial(pool.map, chunksize=10)
    finally:
        pool.shutdown(cancel_futures=True)


def run_tests(context: Context) -> list[Tested]:
    return list(map(Tester(context).test, context.movers))


def _start_worker() -> None:
    threadpool_limits(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends the pool.
