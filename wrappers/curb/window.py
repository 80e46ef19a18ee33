"""Rolling counts of who answered what with what, at a cost that does not depend on the window.

Actions are kept as *ranks*, 0 being the most aggressive, so that prices and quantities share one
set of rules. Each step of a firm is filed under a *key*: its rank, or whether it was a defection.
When a key changes sides, its row of counts moves across, which reclassifies the whole window.
Both are `ABSENT` for a firm that did not move, as is the key of a step that no answer may follow.

Where a market switches, the window has every firm once for each regime, and each is `ABSENT` in the
other regimes. So it has each regime's own medians, and answers by the regimes before and after.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from curb_envs import checks
from curb_jit import index, jit, records, signed
from curb_jit.simd import SIMD_WIDTH
from curb_wrappers.rules import ABSENT

COUNTS = ("histogram", "answers", "split", "firms", "pairs")
"""The parts of a window that follow from the rest, and that `recount` rebuilds."""


class Window(NamedTuple):
    """The last joint actions, and counts over them.

    Attributes:
        ranks: A ring of joint actions, `[slot, firm]`.
        keys: The key of each entry in that ring.
        cursor: One record: the slot of the `oldest` entry, and whether divergences are `stale`.
        histogram: How often each firm played each rank.
        defects: The side of each of a firm's keys: 1 for a defection, and 0 for cooperation.
        answers: `[i, j, key, rank]`: how often j played `rank` just after i's `key`.
        split: `[i, j, side, rank]`: the same, summed over the keys of each side.
        firms: Per firm, its grid; its upper median `cut`, with the entries `below` it and
            `present` in all; and the `rank` and `key` that are about to be pushed.
        pairs: `[i, j]`: for each side, the `count` of answers and the `total` of their ranks.
    """

    ranks: np.ndarray
    keys: np.ndarray
    cursor: np.ndarray
    histogram: np.ndarray
    defects: np.ndarray
    answers: np.ndarray
    split: np.ndarray
    firms: np.ndarray
    pairs: np.ndarray


def make_window(length: int, n_actions: Sequence[int], aggressive: Sequence[str]) -> Window:
    """An empty window."""
    n, size = len(n_actions), max(2, *n_actions)
    checks.table_fits(f"A window of {length:,} steps", length * n, "Use a shorter window.")
    checks.table_fits(
        f"The counts for {n} agents with {size:,} actions", (n * size) ** 2, "Use fewer actions."
    )
    firms = records(n, n_actions=int, high=bool, cut=int, below=int, present=int, rank=int, key=int)
    firms["n_actions"] = n_actions
    firms["high"] = [side == "high" for side in aggressive]
    return Window(
        ranks=np.full((length, n), ABSENT, np.int16),
        keys=np.full((length, n), ABSENT, np.int16),
        cursor=records(1, oldest=np.uint32, stale=np.bool_),
        histogram=np.zeros((n, size), int),
        defects=np.zeros((n, size), np.uint8),
        answers=np.zeros((n, n, size, size), np.int32),
        # Padded to whole vector registers, so that a distance needs no masking.
        split=np.zeros((n, n, 2, size + -size % SIMD_WIDTH), np.int32),
        firms=firms,
        pairs=records((n, n), count=(int, 2), total=(int, 2)),
    )


def recount(window: Window) -> None:
    """Rebuild the counts after the ring and the sides of its keys were written from outside."""
    oldest = int(window.cursor["oldest"][0])
    ranks, keys = np.roll(window.ranks, -oldest, 0), np.roll(window.keys, -oldest, 0)
    window.ranks[:] = window.keys[:] = ABSENT
    window.histogram[:] = window.answers[:] = window.split[:] = window.pairs[:] = 0
    window.firms[["cut", "below", "present"]] = 0
    _replay(window, ranks, keys)


@jit
def flip(window: Window, firm: int, value: int) -> int:
    """Turn an action into a rank, or a rank into an action."""
    grid = window.firms[firm]
    return grid.n_actions - 1 - value if grid.high else value


@jit
def _count_answer(window: Window, i: int, j: int, key: int, rank: int, count: int) -> None:
    if key | rank > ABSENT:
        pair, side = window.pairs[i, j], window.defects[i, index(key)]
        window.answers[i, j, index(key), index(rank)] += count
        window.split[i, j, side, index(rank)] += count
        pair.count[side] += count
        pair.total[side] += count * rank


@jit
def reclassify(window: Window, i: int, key: int, defects: bool) -> None:
    """Put one of firm i's keys on the given side, with every answer to it."""
    if window.defects[i, key] == defects:
        return
    window.defects[i, key], window.cursor[0].stale = defects, True
    to, away = index(defects), index(not defects)
    for j in range(len(window.firms)):
        if j != i:
            answers, pair = window.answers[i, j, key], window.pairs[i, j]
            count = total = 0
            for rank in range(len(answers)):
                window.split[i, j, to, rank] += answers[rank]
                window.split[i, j, away, rank] -= answers[rank]
                count += answers[rank]
                total += answers[rank] * rank
            pair.count[to] += count
            pair.count[away] -= count
            pair.total[to] += total
            pair.total[away] -= total


@jit
def _follow_median(window: Window, i: int, split_there: bool) -> None:
    # No entry lies strictly between the two middle ones, so an entry is below the median exactly
    # when it is below the upper of them.
    firm = window.firms[i]
    middle = firm.present >> 1
    while firm.below > middle:
        firm.cut -= 1
        firm.below -= window.histogram[i, firm.cut]
        if split_there:
            reclassify(window, i, firm.cut, False)
    while firm.present and firm.below + window.histogram[i, firm.cut] <= middle:
        firm.below += window.histogram[i, firm.cut]
        if split_there:
            reclassify(window, i, firm.cut, True)
        firm.cut += 1


@jit
def rival(i: int, offset: int, n_firms: int) -> int:
    """The firm that is `offset` places after firm i, round the table."""
    return i + offset if i + offset < n_firms else i + offset - n_firms


@jit
def _newest(window: Window) -> int:
    oldest = window.cursor[0].oldest
    return index((oldest if oldest else len(window.ranks)) - 1)


@jit
def settled_steps(window: Window, n_firms: int, limit: int) -> int:
    """How often, up to `limit`, the newest step could come again and change no count.

    That holds while the step that leaves, and the one that answered it, are the same as the newest.
    The look ahead stops at the end of the ring.
    """
    ranks, keys = window.ranks, window.keys
    oldest, newest = window.cursor[0].oldest, _newest(window)
    limit = min(limit, len(ranks) - 1 - oldest)
    for ahead in range(limit + 1):
        slot = index(oldest + ahead)
        for i in range(n_firms):
            if ranks[slot, i] != ranks[newest, i] or keys[slot, i] != keys[newest, i]:
                return max(ahead - 1, 0)
    return limit


@jit
def push(window: Window, n_firms: int, split_at_median: bool) -> None:
    """Replace the oldest step by the `rank` and `key` set in `window.firms`."""
    ranks, keys, cursor = window.ranks, window.keys, window.cursor[0]
    oldest, newest = index(cursor.oldest), _newest(window)
    second = index(cursor.oldest + 1 if cursor.oldest + 1 < len(ranks) else 0)
    cursor.oldest, cursor.stale = second, True
    for i in range(n_firms):
        for offset in range(1, n_firms):
            j = rival(i, offset, n_firms)
            _count_answer(window, i, j, signed(keys[oldest, i]), signed(ranks[second, j]), -1)
            _count_answer(window, i, j, signed(keys[newest, i]), window.firms[j].rank, 1)
    for i in range(n_firms):
        firm = window.firms[i]
        for rank, count in ((signed(ranks[oldest, i]), -1), (firm.rank, 1)):
            if rank != ABSENT:
                window.histogram[i, index(rank)] += count
                firm.present += count
                firm.below += count * (rank < firm.cut)
        ranks[oldest, i], keys[oldest, i] = firm.rank, firm.key
        _follow_median(window, i, split_at_median)


@jit
def _replay(window: Window, ranks: np.ndarray, keys: np.ndarray) -> None:
    for step in range(len(ranks)):
        for i in range(len(window.firms)):
            window.firms[i].rank, window.firms[i].key = ranks[step, i], keys[step, i]
        push(window, len(window.firms), False)


@jit
def median_rank(window: Window, i: int) -> int:
    """Firm i's median, rounded to the less aggressive side. Every lower rank is a defection."""
    firm = window.firms[i]
    lower = firm.cut
    if firm.present and 2 * firm.below == firm.present:
        lower -= 1
        while window.histogram[i, lower] == 0:
            lower -= 1
    return (lower + firm.cut + 1) >> 1


@jit
def comparable(window: Window, i: int, j: int, direction_filter: bool) -> bool:
    """Whether j has answered both sides and, under the filter, is harsher after a defection."""
    pair = window.pairs[i, j]
    if direction_filter:
        # The two means, cross-multiplied. An empty side makes both products 0.
        return pair.total[1] * pair.count[0] < pair.total[0] * pair.count[1]
    return pair.count[0] > 0 and pair.count[1] > 0
