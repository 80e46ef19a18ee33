"""The sentence that an audit opens with. It must not say more, or less, than the tables do."""

import math
from collections.abc import Sequence

import pandas as pd

from curb_audit.pairs import FOUND, Finding
from curb_audit.pooling import WORTH_SEEING
from curb_audit.validity import FLAGS


def conclusion(summary: pd.DataFrame, findings: pd.DataFrame, period: str) -> str:
    """The pooled test of the whole log, and any findings below it that it would hide."""
    row = summary.iloc[0]
    if math.isnan(row.p_value):
        return "This log has too few price cuts to tell whether sellers answer their rivals' cuts."
    effect, low, high = map(points, (row.effect, row.effect_low, row.effect_high))
    size = (
        f"within {period} of one seller's cut, the chance that a rival cuts is {effect} percentage "
        f"points higher (95% range {low} to {high})"
    )
    if row.finding == Finding.RESPONDS:
        return f"Sellers in this log answer their rivals' price cuts{_flagged(findings)}: {size}."
    if row.finding == Finding.MOVES_TOGETHER:
        needed = "" if row.controlled else "each seller's current cost, or "
        apart = _count(summary, findings, [Finding.RESPONDS])
        return (
            f"Sellers in this log move together{_flagged(findings)}: {size}, but "
            f"{f'except for {apart} ' * bool(apart)}the log cannot tell a reaction from a shared "
            f"cause without {needed}cuts that were made at random."
        )
    spread = f"(95% range {low} to {high} percentage points)"
    if apart := _count(summary, findings, FOUND):
        return (
            f"Over the whole log, a seller's cut is not clearly followed by its rivals' cuts "
            f"{spread}, but there is a finding for {apart}."
        )
    least = f"{points(row.detectable)} percentage points in the chance of a rival's cut"
    if row.finding == Finding.NO_EVIDENCE:
        seen = f", and a rise of {least} would probably have been seen" * bool(
            row.detectable <= WORTH_SEEING
        )
        return f"Sellers in this log show no sign of answering their rivals' cuts {spread}{seen}."
    missed = f"a rise of under {least}" if row.detectable <= 1 else "an effect of any size"
    return (
        "This log has too little data to tell whether sellers answer their rivals' cuts: "
        f"{missed} could well have been missed."
    )


def points(share: float) -> str:
    """Percentage points, with the digits that it takes to tell them from zero."""
    value = 100 * share
    digits = 0 if abs(value) >= 10 or value == 0 else max(1, -math.floor(math.log10(abs(value))))
    return f"{value:z.{digits}f}".replace("-", "−")


def _count(summary: pd.DataFrame, findings: pd.DataFrame, kinds: Sequence[str]) -> str:
    """How many markets, firms and pairs have one of these findings, in words."""
    scopes = summary.loc[summary["finding"].isin(kinds), "scope"].tolist()
    counts = {"market": scopes.count("market"), "firm": scopes.count("seller")}
    counts["pair"] = int(findings["finding"].isin(kinds).sum())
    named = [f"{count:,} {noun}{'s' * (count > 1)}" for noun, count in counts.items() if count]
    return " and ".join(filter(None, [", ".join(named[:-1]), *named[-1:]]))


def _flagged(findings: pd.DataFrame) -> str:
    flags = findings.loc[findings["p_value"].notna(), "flags"]
    if usual := [flag for flag in FLAGS if flags.str.contains(flag).mean() > 0.5]:
        return f", which says little given their {' and '.join(usual)}"
    return ""
