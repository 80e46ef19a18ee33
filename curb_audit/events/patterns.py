"""Ways of pricing that change what a finding means: cycles, lockstep, and who leads rises."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from curb_audit.events.clock import Clock
from curb_audit.events.sellers import Arena, Seller
from curb_audit.events.steps import since

ALIKE = 0.75
"""Two sellers price as one if about this share of their changes agree in time and in size."""
FEWEST_CHANGES = 10


def has_cycles(arena: Arena) -> bool:
    """Edgeworth's sawtooth: the median change is a cut, and rises are few and large."""
    changes = np.concatenate([seller.changes for seller in arena.sellers])
    rises, cuts = changes[changes > 0], -changes[changes < 0]
    if len(rises) < max(5, 2 * len(arena.sellers)) or len(cuts) < 2 * len(rises):
        return False
    return bool(rises.mean() >= 2 * cuts.mean())


def national(arenas: list[Arena], clock: Clock) -> set[Seller]:
    """The sellers of a product whose changes a seller in another market repeats."""
    sellers = [seller for arena in arenas for seller in arena.sellers]
    markets = np.repeat(np.arange(len(arenas)), [len(arena.sellers) for arena in arenas])
    return {
        sellers[i]
        for ones, others in _alike(sellers, clock.step)
        for i in np.unique(ones[markets[ones] != markets[others]])
    }


def lockstep(arena: Arena, within: float) -> np.ndarray:
    """`[i, j]`: whether two rivals make the same changes `within` the same spans of time."""
    same = np.eye(len(arena.sellers), dtype=bool)
    for ones, others in _alike(arena.sellers, within):
        same[ones, others] = True
    return same


def _alike(sellers: list[Seller], within: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The pairs of sellers that price as one, in batches that bound the memory."""
    who = np.repeat(np.arange(len(sellers)), [len(seller.times) for seller in sellers])
    if not len(who):
        return
    when = np.concatenate([seller.times for seller in sellers]) // within
    sizes = np.concatenate([seller.changes for seller in sellers])
    sizes = np.rint(sizes / np.abs(sizes).max() * 1e6)
    events = np.unique(when + 1j * sizes, return_inverse=True)[1]
    made = scipy.sparse.csr_array((np.ones(len(who), np.float32), (who, events))).sign()
    counts, transposed = made.sum(axis=1), made.T.tocsr()
    for start in range(0, made.shape[0], 500):
        shared = (made[start : start + 500] @ transposed).tocoo()
        ones, others = shared.row + start, shared.col
        needed = np.maximum(ALIKE * np.sqrt(counts[ones] * counts[others]), FEWEST_CHANGES)
        yield ones[shared.data >= needed], others[shared.data >= needed]


class Leadership(NamedTuple):
    """Of a market's `rounds` of rises, how many a seller `led` alone, and how many began `tied`."""

    led: np.ndarray
    tied: int
    rounds: int


def leadership(arena: Arena, clock: Clock) -> Leadership:
    """A round opens with a rise after a period without one, if a rival joins within two."""
    times = np.concatenate([seller.rises for seller in arena.sellers])
    who = np.repeat(np.arange(len(arena.sellers)), [len(seller.rises) for seller in arena.sellers])
    order = times.argsort(kind="stable")
    times, who = times[order], who[order]
    led, tied = np.zeros(len(arena.sellers), int), 0
    quiet = since(times, times - clock.slack / 2) > clock.step
    for start in np.flatnonzero(quiet & (np.diff(times, prepend=-np.inf) > clock.slack)):
        together, joined = times.searchsorted(
            times[start] + np.array([clock.slack, 2 * clock.step]), "right"
        )
        if (who[start:together] != who[start]).any():
            tied += 1
        elif (who[start:joined] != who[start]).any():
            led[who[start]] += 1
    return Leadership(led, tied, int(led.sum()) + tied)
