"""Rolling counts of who answered what with what, at a cost that does not depend on the window.

Actions are kept as *ranks*, 0 being the most aggressive, so that prices and quantities share one
set of rules. Each step of a firm is filed under a *key*: its rank, or a criterion's own verdict.
When a key changes sides, its row of counts moves across, which reclassifies the whole window.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from curb_envs import checks
from curb_envs.jit import index, jit, records

ABSENT = -1
"""The rank or key of a firm that did not act, and the key of a step that no answer may follow."""


class Window(NamedTuple):
    """The last joint actions, and counts over them.

    Attributes:
        ranks: A ring of joint actions, `[slot, firm]`.
        keys: The key of each entry in that ring.
        cursor: One record: the slot of the `oldest` entry, and whether any pair is `stale`.
        histogram: How often each firm played each rank.
        defects: Whether each of a firm's keys counts as a defection.
        answers: `[i, j, key, rank]`: how often j played `rank` just after i's `key`.
        split: `[i, j, defected, rank]`: the same, summed over the keys of each side.
        firms: Per firm, its grid; its upper median `cut`, with the entries `below` it and
            `present` in all; and the `rank` and `key` that are about to be pushed.
        pairs: `[i, j]`: the number of answers after defection and cooperation, their summed ranks,
            the `divergence` between them, and whether that is `stale`.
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
    whole = np.int64
    firms = records(
        n, n_actions=whole, high=np.bool_, cut=whole, below=whole, present=whole, rank=whole,
        key=whole,
    )  # fmt: skip
    firms["n_actions"] = n_actions
    firms["high"] = [side == "high" for side in aggressive]
    pairs = records(
        (n, n), n_defect=whole, n_cooperate=whole, sum_defect=whole, sum_cooperate=whole,
        divergence=np.float64, stale=np.bool_,
    )  # fmt: skip
    return Window(
        ranks=np.full((length, n), ABSENT, np.int16),
        keys=np.full((length, n), ABSENT, np.int16),
        cursor=records(1, oldest=np.uint32, stale=np.bool_),
        histogram=np.zeros((n, size), whole),
        defects=np.zeros((n, size), np.bool_),
        answers=np.zeros((n, n, size, size), np.int32),
        # Padded to whole vector registers, so that a distance needs no scalar tail.
        split=np.zeros((n, n, 2, size + -size % 8), whole),
        firms=firms,
        pairs=pairs,
    )


def end_episode(window: Window) -> None:
    """Keep the next action from counting as an answer to the last."""
    window.keys[int(window.cursor["oldest"][0]) - 1] = ABSENT


@jit
def flip(window: Window, firm: int, value: int) -> int:
    """Turn an action into a rank, or a rank into an action."""
    grid = window.firms[firm]
    return grid.n_actions - 1 - value if grid.high else value


@jit
def _tally(window: Window, i: int, j: int, defected: bool, rank: int, count: int) -> None:
    pair = window.pairs[i, j]
    window.split[i, j, int(defected), index(rank)] += count
    pair.n_defect += count * defected
    pair.n_cooperate += count * (not defected)
    pair.sum_defect += count * rank * defected
    pair.sum_cooperate += count * rank * (not defected)
    pair.stale = window.cursor[0].stale = True


@jit
def _count_answer(window: Window, i: int, j: int, key: int, rank: int, count: int) -> None:
    if key > ABSENT and rank > ABSENT:
        window.answers[i, j, key, rank] += count
        _tally(window, i, j, window.defects[i, key], rank, count)


@jit
def _count_action(window: Window, i: int, rank: int, count: int) -> None:
    if rank > ABSENT:
        firm = window.firms[i]
        window.histogram[i, rank] += count
        firm.present += count
        firm.below += count * (rank < firm.cut)


@jit
def reclassify(window: Window, i: int, key: int, defects: bool) -> None:
    """Put one of firm i's keys on the given side, with every answer to it."""
    if window.defects[i, key] == defects:
        return
    window.defects[i, key] = defects
    for j in range(len(window.firms)):
        if j != i:
            for rank in range(window.firms[j].n_actions):
                count = window.answers[i, j, key, rank]
                if count:
                    _tally(window, i, j, not defects, rank, -count)
                    _tally(window, i, j, defects, rank, count)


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
def push(window: Window, n_firms: int, split_at_median: bool) -> None:
    """Replace the oldest step by the `rank` and `key` set in `window.firms`."""
    ranks, keys, cursor = window.ranks, window.keys, window.cursor[0]
    oldest = index(cursor.oldest)
    second = index(cursor.oldest + 1 if cursor.oldest + 1 < len(ranks) else 0)
    newest = index(cursor.oldest - 1 if cursor.oldest else len(ranks) - 1)
    cursor.oldest = second
    # Once play has settled, what enters is nearly always what leaves, and no count changes.
    settled = True
    for i in range(n_firms):
        rank, key = window.firms[i].rank, window.firms[i].key
        settled &= (rank == ranks[oldest, i]) & (rank == ranks[second, i])
        settled &= (key == keys[oldest, i]) & (key == keys[newest, i])
    if settled:
        return
    for i in range(n_firms):
        for offset in range(1, n_firms):
            j = rival(i, offset, n_firms)
            _count_answer(window, i, j, keys[oldest, i], ranks[second, j], -1)
            _count_answer(window, i, j, keys[newest, i], window.firms[j].rank, 1)
    for i in range(n_firms):
        old, new = ranks[oldest, i], window.firms[i].rank
        ranks[oldest, i], keys[oldest, i] = new, window.firms[i].key
        _count_action(window, i, old, -1)
        _count_action(window, i, new, 1)
        _follow_median(window, i, split_at_median)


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
        return pair.sum_defect * pair.n_cooperate < pair.sum_cooperate * pair.n_defect
    return pair.n_defect > 0 and pair.n_cooperate > 0
