"""Many pairs at once: pooled tests, corrections for their number, and what could have been seen."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats

from curb_audit.estimator import Estimate
from curb_audit.pairs import (
    FEWEST_CUTS,
    FEWEST_FREE_CUTS,
    LEVEL,
    Evidence,
    Finding,
    Tested,
    added_variance,
    figures,
    timing,
)

POWER = 0.8
WORTH_SEEING = 0.2
"""Data that would miss an effect of this size are too few to say that there is none."""
COLUMNS = ["scope", "name", "finding", "pairs", "cuts", "effect", "effect_low", "effect_high"]
COLUMNS += ["p_value", "p_corrected", "detectable", "controlled"]


def holm(p_values: np.ndarray) -> np.ndarray:
    """P-values corrected for their number by Holm's method. NaN is no test."""
    tested = np.flatnonzero(np.isfinite(p_values))
    order = tested[p_values[tested].argsort(kind="stable")]
    corrected = np.full(len(p_values), np.nan)
    scaled = p_values[order] * np.arange(len(order), 0, -1)
    corrected[order] = np.minimum(np.maximum.accumulate(scaled), 1)
    return corrected


def q_values(p_values: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's: the least rate of false discoveries at which each test is one."""
    found, tested = np.full(len(p_values), np.nan), np.isfinite(p_values)
    found[tested] = scipy.stats.false_discovery_control(p_values[tested])
    return found


def findings_of(tests: pd.DataFrame, answered: pd.Series) -> list[str]:
    """A finding needs a range above zero too. `answered` is where no shared cause would give it."""
    clear = (tests["p_corrected"] < LEVEL) & (tests["effect_low"] > 0)
    kinds = [Finding.TOO_LITTLE, Finding.NO_EVIDENCE, Finding.RESPONDS]
    return np.select(
        [tests["p_value"].isna(), ~clear, answered], kinds, Finding.MOVES_TOGETHER
    ).tolist()


def detectable(evidence: Evidence, freedom: float, tests: int) -> float:
    """The effect that would give a finding four times in five, among so many `tests` (Bloom 1995).

    An answer that is only sometimes made adds noise of its own, so this is found by iteration.
    """
    errors = scipy.special.stdtrit(freedom, [1 - LEVEL / max(tests, 2), POWER]).sum()
    free, rate, effect = float(evidence.sums[1].sum()), evidence.anyway / evidence.cuts, 0.5
    for _ in range(20):
        added = evidence.on_cuts * added_variance(rate, effect)
        effect = (effect + errors * (evidence.noise + added) ** 0.5 / free) / 2
    return effect


def pooled(parts: Sequence[Evidence]) -> tuple[Estimate, Evidence]:
    """The mean effect of a cut over several pairs, and their evidence together.

    Pairs share sellers, and all share costs, but only at about the same time. So the error is
    clustered by blocks of time, across all pairs. It is never less than for independent periods.
    """
    sums = np.sum([part.sums for part in parts], axis=0, dtype=float)
    variance, noise, on_cuts, cuts, anyway = np.sum([part[1:] for part in parts], axis=0)
    free = sums[1].sum()
    effect, shares = sums[0].sum() / free, sums[1] / free
    # Each block's score is scaled for its own pull on the estimate, as in a jackknife.
    clustered = (((sums[0] - effect * sums[1]) / np.maximum(1 - shares, 1e-6)) ** 2).sum()
    freedom = max(1 / (shares @ shares) - 1, 1)
    found = Estimate(effect, np.sqrt(max(clustered, variance)) / free, freedom, free)
    noise *= max(clustered / variance, 1) if variance else 1
    return found, Evidence(sums, max(clustered, variance), noise, on_cuts, int(cuts), anyway)


def summary(pairs: pd.DataFrame, tested: Sequence[Tested]) -> pd.DataFrame:
    """A pooled test for the whole log, for each market and for each firm that may respond.

    Args:
        pairs: For each pair, its `market`, the responder's `firm`, its `finding`, and whether it
            is `controlled` by a cost that can be trusted.
    """
    scopes = {"all": ["all"] * len(pairs), "market": pairs["market"], "seller": pairs["firm"]}
    alone = pairs["finding"] == Finding.RESPONDS
    parts = list(map(_Part, tested, pairs["controlled"], alone))
    tables = []
    for scope, names in scopes.items():
        groups: dict[str, list[_Part]] = defaultdict(list)
        for name, part in zip(names, parts, strict=True):
            groups[name] += [part] if part.tested.after else []
        tests = sum(map(_is_enough, groups.values()))
        rows = (
            {"scope": scope, "name": name} | _row(groups[name], tests) for name in sorted(groups)
        )
        table = pd.DataFrame(rows, columns=[*COLUMNS, "answered"])
        table["p_corrected"] = holm(table["p_value"].to_numpy())
        table["finding"] = findings_of(table, table["answered"])
        open_either_way = (table["effect_low"] <= 0) & (table["effect_high"] >= 0)
        table.loc[open_either_way & (table["detectable"] > WORTH_SEEING), "finding"] = str(
            Finding.TOO_LITTLE
        )
        tables.append(table[COLUMNS])
    return pd.concat(tables, ignore_index=True)


class _Part(NamedTuple):
    tested: Any
    controlled: bool
    responds: bool


def _row(parts: list[_Part], tests: int) -> dict[str, Any]:
    """The pairs answer if most of their effect is from pairs that show it, together or alone."""
    evidence = [part.tested.after for part in parts]
    row: dict[str, Any] = {"pairs": len(parts), "cuts": sum(each.cuts for each in evidence)}
    if not _is_enough(parts):
        return row | {"controlled": False, "answered": False}
    found, together = pooled(evidence)

    def make_most(some: list[_Part]) -> bool:
        return (
            bool(some)
            and 2 * sum(p.tested.after.sums[0].sum() for p in some) > together.sums[0].sum()
        )

    controlled = [part for part in parts if part.controlled]
    answered = make_most([part for part in parts if part.responds])
    if make_most(controlled) and _is_enough(controlled):
        after, same = (pooled([p.tested[k] for p in controlled])[0] for k in (1, 2))
        answered |= timing(after, same)["p_later"] < LEVEL
    row |= {"controlled": 2 * len(controlled) > len(parts), "answered": answered}
    return row | figures(found) | {"detectable": detectable(together, found.freedom, tests)}


def _is_enough(parts: list[_Part]) -> bool:
    evidence = [part.tested.after for part in parts]
    free = sum(each.sums[1].sum() for each in evidence)
    return sum(each.cuts for each in evidence) >= FEWEST_CUTS and free >= FEWEST_FREE_CUTS
