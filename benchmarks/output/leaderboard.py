"""Remedies judged across settings: a row for each remedy, and a row for each cell."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from curb_agents import Verdict
from curb_agents.diagnostics.intervals import estimate
from curb_benchmarks.analysis.results import Group
from curb_benchmarks.output import tables
from curb_benchmarks.output.tables import DOES_NOT_APPLY, Table
from curb_benchmarks.planning.conditions import Condition

NEAR_NASH = 0.1
"""The greatest distance at which a cell is near Nash."""


def ranking(title: str, conditions: Sequence[Condition], groups: Mapping[str, Group]) -> Table:
    """Treatments by their distance from Nash, in the settings where they apply."""
    by_treatment = defaultdict(list)
    for condition in conditions:
        if condition.name in groups:
            by_treatment[condition.remedy].append(groups[condition.name])
    count, first = len({condition.setting for condition in conditions}), conditions[0].remedy
    baseline = {group.setting: group for group in by_treatment.get(first, [])}
    ranked = sorted(by_treatment.values(), key=_distance)
    header = [
        "Remedy",
        "Needs",
        "Reach",
        "Distance from Nash [95%]",
        f"Same settings, {first}",
        "Near Nash in",
        "Below Nash in",
        "Consumer surplus",
        "Held by punishment",
        "Furthest",
    ]
    notes = [
        "Reach counts the settings in which a remedy applies. The later columns are over those "
        "settings alone, each counting the same, so compare a distance with the one beside it. A "
        "run's distance is how far its collusion index is from 0, on either side. Near Nash is a "
        f"mean distance of {NEAR_NASH} at most, and below Nash a mean index under −{NEAR_NASH}. "
        "Consumer surplus is a share of Nash's. Furthest is the setting with the greatest distance."
    ]
    rows = [_rank(row, baseline, count) for row in ranked]
    if any("money_moved" in group.records[0].row for group in groups.values()):
        header.append("Money moved")
        notes.append("Money moved is a firm's mean payment or receipt, over its monopoly profit.")
        for row, cells_of_row in zip(rows, ranked, strict=True):
            moved = [group.column("money_moved").mean() for group in cells_of_row]
            row.append(_share(float(np.mean(moved))))
    return Table(title, header, rows, notes)


def cells(conditions: Sequence[Condition], groups: Mapping[str, Group]) -> Table:
    """Every setting under every treatment."""
    rows, order = [], list(dict.fromkeys(condition.setting for condition in conditions))
    for condition in sorted(conditions, key=lambda each: order.index(each.setting)):
        if group := groups.get(condition.name):
            figures = [
                str(len(group.records)),
                f"{estimate(_indices(group)):.2f}",
                f"{_distance([group]):.2f}",
                _share(_surplus(group)),
                _share(_held(group)),
            ]
        else:
            figures = ["", DOES_NOT_APPLY if condition.inapplicable else "not finished", "", "", ""]
        rows.append([condition.setting, condition.remedy, *figures])
    header = ["Setting", "Remedy", "Seeds", "Index [95%]", "Distance from Nash"]
    header += ["Consumer surplus", "Held by punishment"]
    return Table("Every cell", header, rows, tables.notes_on(conditions))


def _rank(groups: list[Group], baseline: Mapping[str, Group], count: int) -> list[str]:
    # Settings share their seeds, so the interval is over each seed's mean across settings.
    by_seed = [dict(zip(g.column("seed"), abs(_indices(g)), strict=True)) for g in groups]
    shared = sorted(set.intersection(*map(set, by_seed)))
    means = [np.mean([each[seed] for each in by_seed]) for seed in shared]
    whole = all(len(each) == len(shared) for each in by_seed)
    compared = [baseline.get(group.setting) for group in groups]
    held = [share for share in map(_held, groups) if not math.isnan(share)]
    worst = max(groups, key=lambda group: _distance([group]))
    return [
        groups[0].condition.remedy,
        " or ".join(dict.fromkeys(group.condition.needs or "not stated" for group in groups)),
        f"{len(groups)} of {count}",
        f"{estimate(np.array(means if whole else [_distance(groups)])):.2f}",
        f"{_distance([*filter(None, compared)]):.2f}" if all(compared) else "",
        str(sum(_distance([group]) <= NEAR_NASH for group in groups)),
        str(sum(_indices(group).mean() < -NEAR_NASH for group in groups)),
        _share(float(np.mean([_surplus(group) for group in groups]))),
        _share(float(np.mean(held)) if held else math.nan),
        f"{_distance([worst]):.2f} (index {_indices(worst).mean():z.2f}) in {worst.setting}",
    ]


def _indices(group: Group) -> np.ndarray:
    return group.column("collusion_index")


def _distance(groups: Sequence[Group]) -> float:
    """Taken run by run, so that one below Nash cancels none above it."""
    return float(np.mean([abs(_indices(group)).mean() for group in groups]))


def _surplus(group: Group) -> float:
    return float(group.column("consumer_surplus").mean()) / (group.market.nash.surplus or math.nan)


def _held(group: Group) -> float:
    verdicts = [record.row["verdict"] for record in group.records if "verdict" in record.row]
    return verdicts.count(Verdict.PUNISHMENT.value) / len(verdicts) if verdicts else math.nan


def _share(value: float) -> str:
    return "not known" if math.isnan(value) else f"{value:.0%}"
