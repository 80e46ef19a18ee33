"""Both sellers' prices around a cut, by local projections (Jordà 2005)."""

from enum import StrEnum
from typing import NamedTuple, TypeAlias

import numpy as np

from curb_audit.controls import Context, calendar_controls, mover_controls
from curb_audit.estimator import Controls, Estimate
from curb_audit.pairs import FEWEST_FREE_CUTS, LEVEL, Tester, enough, moments
from curb_audit.sellers import Seller

Array: TypeAlias = np.ndarray
BEFORE, AFTER = 5, 12
HORIZONS = np.arange(-BEFORE, AFTER + 1)
EARLY = slice(BEFORE + 1, BEFORE + 4)
"""The periods in which the depth of an answer is taken."""
LONGEST_PATTERN = 8
_TINY = 1e-7


class Shape(StrEnum):
    """How the answer to a cut compares with the cut, and whether the price then returns."""

    PUNISHES = "deeper, then returns"
    STAYS = "deeper, and stays"
    MATCHES = "matches"
    PARTIAL = "less than matches"
    FLAT = "no clear fall"


class PricePath(NamedTuple):
    """What a cut does to prices at each of `HORIZONS`, in hundredths of their logarithm.

    Attributes:
        basis: Which of the mover's cuts it rests on, and `cuts` how many.
        depth: The responder's deepest early fall over the mover's cut: 1 is a match.
        remaining: The share of that fall that is left in the last three periods.
        early: Whether the responder's price was already moving before the cut.
    """

    mover: Estimate
    responder: Estimate
    basis: str
    cuts: int
    depth: float
    remaining: float
    shape: Shape
    early: bool


def in_percent(change: Estimate) -> Array:
    """One price of a `PricePath`, and the ends of its band. No price falls by over 100%."""
    return 100 * np.expm1(np.array([change.effect, *change.interval]) / 100)


def price_path(mover: Seller, context: Context) -> PricePath | None:
    """The path after the most telling cuts that are enough to show a fall.

    Those are small cuts out of calm. A cut in the middle of a war is itself an answer, and a deep
    cut leaves no room to go deeper.
    """
    tester, clock, sellers = Tester(context), context.clock, (mover, context.responder)
    times = moments(mover, context.responder, clock)
    for seller in sellers:
        times = seller.selling(times, -BEFORE * clock.step, AFTER * clock.step)
    past = 2 * LONGEST_PATTERN if clock.regular else BEFORE
    edges = clock.edges(times, np.arange(-past, AFTER + 1))
    if not clock.regular:
        edges[:past] += clock.step - 2 * clock.slack  # Period -1 ends just before the cut.
    logs = 100 * np.log(np.maximum([seller.price.at(edges) for seller in sellers], 1e-300))
    edges = edges[past - BEFORE :]
    length, settled = _pattern(logs[:, :past], LONGEST_PATTERN if clock.regular else 1)
    # Prices less what they would be if their pattern went on, and less the last price.
    departures = logs[:, past + HORIZONS] - logs[:, past + HORIZONS % length - length]
    changes = logs[:, past + HORIZONS] - logs[:, [past - 1]]
    departures, changes = (moves * (np.abs(moves) > _TINY) for moves in (departures, changes))
    sizes = -departures[0, BEFORE]
    calm = settled & (sizes > -_TINY)
    usual_cut = np.median(sizes[calm & (sizes > _TINY)]) if (sizes[calm] > _TINY).any() else 0
    flat = None
    for basis, kept, moves in (
        ("small cuts out of calm", calm & (sizes < usual_cut + _TINY), departures),
        ("cuts out of calm", calm, departures),
        ("cuts", changes[0, BEFORE] < _TINY, changes),
    ):
        cut = moves[0, BEFORE, kept] < -_TINY
        if enough(cut):
            later = tester.controls(times[kept]).plus(mover_controls(mover, times[kept], context))
            path = _project(context, later, cut, moves[..., kept], edges[:, kept], basis)
            if path is not None and path.shape is not Shape.FLAT:
                return path
            flat = flat or path
    return flat


def _pattern(past: Array, longest: int) -> tuple[int, Array]:
    """The length of the round of prices that the pair usually repeats, and when it just has.

    Steady prices repeat a round of one period. Learners often settle in longer ones.
    """
    repeats = [
        (np.abs(past[:, -length:] - past[:, -2 * length : -length]) < _TINY).all(axis=(0, 1))
        for length in range(1, longest + 1)
    ]
    best = int(np.argmax([repeated.sum() for repeated in repeats]))
    return best + 1, repeats[best]


def _project(
    context: Context, later: Controls, cut: Array, moves: Array, edges: Array, basis: str
) -> PricePath | None:
    common = calendar_controls(edges[BEFORE] - context.clock.slack, context.clock)
    if context.reference is not None:
        common = np.vstack([common, np.diff(context.reference.at(edges), axis=0)])
    # Before the cut, the sellers' own past is the outcome, and so cannot be a control.
    earlier, later = Controls.of(common), later.plus(common)
    before, after = earlier.effect(cut, moves[:, :BEFORE]), later.effect(cut, moves[:, BEFORE:])
    if after.free_cuts < FEWEST_FREE_CUTS:
        return None
    effect, error = np.hstack([before.effect, after.effect]), np.hstack([before.error, after.error])
    own, other = (after._replace(effect=effect[i], error=error[i]) for i in (0, 1))

    fall = -other.effect[EARLY].min()
    remaining = -other.effect[-3:].mean() / fall if fall > _TINY else np.nan
    beyond = later.effect(cut, moves[0, BEFORE] - moves[1, EARLY])
    if not _any_positive(later.effect(cut, -moves[1, EARLY])):
        shape, remaining = Shape.FLAT, np.nan
    elif _any_positive(beyond):
        shape = Shape.PUNISHES if remaining < 0.5 else Shape.STAYS
    else:
        shape = Shape.PARTIAL if (beyond.interval[1] < -_TINY).all() else Shape.MATCHES
    early = _any_positive(earlier.effect(cut, np.vstack([moves[1, :BEFORE], -moves[1, :BEFORE]])))
    depth = fall / -own.effect[BEFORE] if own.effect[BEFORE] < -_TINY else np.nan
    return PricePath(own, other, basis, int(cut.sum()), depth, remaining, shape, early)


def _any_positive(found: Estimate) -> bool:
    """Whether any of several effects is positive, by Bonferroni's bound."""
    return bool(((found.p_value < LEVEL / len(found.effect)) & (found.effect > _TINY)).any())
