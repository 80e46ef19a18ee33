"""Many pairs at once: pooled tests, corrections for their number, and what could have been seen."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from curb_audit.estimator import Estimate
from curb_audit.pairs import FEWEST_CUTS, FEWEST_FREE_CUTS, LEVEL, Evidence, Finding, added_variance

POWER = 0.8
WORTH_SEEING = 0.2
"""Data that would miss an answer to one cut in five are too few to say that there is none."""
FIGURES = ["effect", "effect_low", "effect_high", "p_value", "detectable"]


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
    tested = np.flatnonzero(np.isfinite(p_values))
    order = tested[(-p_values[tested]).argsort(kind="stable")]
    found = np.full(len(p_values), np.nan)
    scaled = p_values[order] * len(order) / np.arange(len(order), 0, -1)
    found[order] = np.minimum.accumulate(scaled)
    return found


def findings_of(tests: pd.DataFrame) -> list[str]:
    kinds = [Finding.TOO_LITTLE, Finding.NO_EVIDENCE, Finding.RESPONDS]
    conditions = [tests["p_corrected"].isna(), tests["p_corrected"] >= LEVEL, tests["controlled"]]
    return np.select(conditions, kinds, Finding.MOVES_TOGETHER).tolist()


def detectable(evidence: Evidence, freedom: float, tests: int) -> float:
    """The effect that would give a finding four times in five, among so many `tests` (Bloom 1995).

    An answer that is only sometimes made adds noise of its own, so this is found by iteration.
    """
    errors = scipy.special.stdtrit(freedom, [1 - LEVEL / tests, POWER]).sum()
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


def summary(pairs: pd.DataFrame, evidence: Sequence[Evidence | None]) -> pd.DataFrame:
    """A pooled test for the whole log, for each market and for each firm that may respond.

    Args:
        pairs: For each pair, its `market`, the responder's `firm`, and whether it is `controlled`.
    """
    scopes = {"all": ["all"] * len(pairs), "market": pairs["market"], "seller": pairs["firm"]}
    tables = []
    for scope, names in scopes.items():
        groups: dict[str, dict[bool, list[Evidence]]] = defaultdict(lambda: {True: [], False: []})
        for name, controlled, part in zip(names, pairs["controlled"], evidence, strict=True):
            groups[name][controlled] += [part] if part else []
        table = pd.DataFrame(_rows(scope, groups))
        corrected = holm(table["p_value"].to_numpy())
        table.insert(table.columns.get_loc("p_value") + 1, "p_corrected", corrected)
        table.insert(2, "finding", findings_of(table))
        blind = (table["finding"] == Finding.NO_EVIDENCE) & (table["detectable"] > WORTH_SEEING)
        table.loc[blind, "finding"] = str(Finding.TOO_LITTLE)
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def _rows(scope: str, groups: dict[str, dict[bool, list[Evidence]]]) -> Iterator[dict[str, Any]]:
    """Pairs without a valid control are pooled only where those with one are too few to test."""
    chosen = {
        name: next((kind for kind in (True, False) if _is_enough(parts[kind])), None)
        for name, parts in groups.items()
    }
    tests = sum(kind is not None for kind in chosen.values())
    for name, kind in sorted(chosen.items()):
        parts = groups[name][kind] if kind is not None else groups[name][True] + groups[name][False]
        figures: list[Any] = [np.nan] * len(FIGURES)
        if kind is not None:
            found, together = pooled(parts)
            least = detectable(together, found.freedom, tests)
            figures = [found.effect, *found.interval, found.p_value, least]
        yield {
            "scope": scope,
            "name": name,
            "pairs": len(parts),
            "cuts": sum(part.cuts for part in parts),
            **dict(zip(FIGURES, figures, strict=True)),
            "controlled": bool(kind),
        }


def _is_enough(parts: list[Evidence]) -> bool:
    cuts, free = sum(part.cuts for part in parts), sum(part.sums[1].sum() for part in parts)
    return cuts >= FEWEST_CUTS and free >= FEWEST_FREE_CUTS


def conclusion(row: Any, period: str) -> str:
    """The summary's row for the whole log, in one sentence."""
    if np.isnan(row.p_value):
        return "This log has too few price cuts to tell whether sellers answer their rivals' cuts."
    effect, low, high, least = (
        f"{100 * share:z.{0 if abs(share) >= 0.1 else 1}f}"
        for share in (row.effect, row.effect_low, row.effect_high, row.detectable)
    )
    size = (
        f"for every 100 cuts, a rival makes about {effect} extra cuts within {period} "
        f"(95% range {low} to {high})"
    )
    return {
        Finding.RESPONDS: f"Sellers in this log answer their rivals' price cuts: {size}.",
        Finding.MOVES_TOGETHER: "Sellers in this log cut one after another, but a shared cause "
        f"such as a fall in costs cannot be ruled out: {size}.",
        Finding.NO_EVIDENCE: "Sellers in this log show no sign of answering their rivals' cuts, "
        f"and an average of {least} answers for every 100 cuts would probably have been seen.",
        Finding.TOO_LITTLE: "This log has too little data to tell whether sellers answer their "
        f"rivals' cuts: fewer than {least} answers for every 100 cuts could well have been missed.",
    }[row.finding]
