"""Remedies judged across settings: a row for each remedy, and a row for each cell."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from curb_agents import Verdict
from curb_benchmarks.analysis.results import Group, estimate
from curb_benchmarks.output import tables
from curb_benchmarks.output.tables import DOES_NOT_APPLY, Table
from curb_benchmarks.planning.conditions import Condition
from curb_benchmarks.planning.settings import learner_names

NEAR_NASH = 0.1
"""The greatest distance at which a cell is near Nash."""


def ranking(title: str, conditions: Sequence[Condition], groups: Mapping[str, Group]) -> Table:
    """Treatments by their distance from Nash, in the settings whose learners they reach."""
    cells = defaultdict(list)
    for condition in conditions:
        if condition.name in groups:
            cells[condition.treatment].append(groups[condition.name])
    count, first = len({condition.setting for condition in conditions}), conditions[0].treatment
    baseline = {group.setting: group for group in cells.get(first, [])}
    ranked = sorted(cells.values(), key=lambda row: _distance(_reached(row)))
    notes = [
        "Reach counts the settings in which a remedy applies and the learners can take all of it. "
        "The later columns are over those settings alone, each counting the same, so compare a "
        "distance with the one beside it. A run's distance is how far its collusion index is from "
        f"0, on either side. Near Nash is a mean distance of {NEAR_NASH} at most, and below Nash a "
        f"mean index under −{NEAR_NASH}. Consumer surplus is a share of Nash's. Furthest is the "
        "setting with the greatest distance."
    ]
    rows = [_rank(row, first, baseline, count) for row in ranked]
    if any("Money moved" in row for row in rows):
        notes.append("Money moved is a firm's mean payment or receipt, over its monopoly profit.")
    return Table.of(title, rows, notes)


def cells(conditions: Sequence[Condition], groups: Mapping[str, Group]) -> Table:
    """Every setting under every treatment."""
    rows, order = [], list(dict.fromkeys(condition.setting for condition in conditions))
    for condition in sorted(conditions, key=lambda each: order.index(each.setting)):
        figures = {"Index [95%]": DOES_NOT_APPLY if condition.inapplicable else "not finished"}
        if group := groups.get(condition.name):
            figures = {
                "Seeds": str(len(group.records)),
                "Index [95%]": f"{estimate(_indices(group)):.2f}",
                "Distance from Nash": f"{_distance([group]):.2f}",
                "Consumer surplus": _share([_surplus(group)]),
                "Held by punishment": _share(_held(group)),
            }
        name = tables.marked(condition.credited(condition.treatment), condition)
        rows.append({"Setting": condition.setting, "Remedy": name, **figures})
    return Table.of("Every cell", rows, tables.notes_on(conditions))


def _rank(
    row: list[Group], first: str, baseline: Mapping[str, Group], count: int
) -> dict[str, Any]:
    groups, condition = _reached(row), row[0].condition
    learners = (name for group in groups for name in learner_names(group.condition.settings))
    found: dict[str, Any] = {
        "Remedy": condition.credited(condition.treatment),
        "Needs": " or ".join(dict.fromkeys(group.condition.needs or "not stated" for group in row)),
        "Reach": f"{len(groups)} of {count}",
        "Learners reached": ", ".join(dict.fromkeys(learners)),
    }
    if not groups:
        return found
    # Settings share their seeds, so the interval is over each seed's mean across settings.
    by_seed = [dict(zip(g.column("seed"), abs(_indices(g)), strict=True)) for g in groups]
    shared = sorted(set.intersection(*map(set, by_seed)))
    means = [np.mean([each[seed] for each in by_seed]) for seed in shared]
    whole = all(len(each) == len(shared) for each in by_seed)
    compared = [baseline[group.setting] for group in groups if group.setting in baseline]
    same = f"{_distance(compared):.2f}" if len(compared) == len(groups) else ""
    held = [np.mean(runs) for runs in map(_held, groups) if runs]
    worst = max(groups, key=lambda group: _distance([group]))
    furthest = f"{_distance([worst]):.2f} (index {_indices(worst).mean():z.2f}) in {worst.setting}"
    found |= {
        "Distance from Nash [95%]": f"{estimate(means if whole else [_distance(groups)]):.2f}",
        f"Same settings, {first}": same,
        "Near Nash in": sum(_distance([group]) <= NEAR_NASH for group in groups),
        "Below Nash in": sum(_indices(group).mean() < -NEAR_NASH for group in groups),
        "Consumer surplus": _share([_surplus(group) for group in groups]),
        "Held by punishment": _share(held),
        "Furthest": furthest,
    }
    if any("money_moved" in group.records[0].row for group in groups):
        found["Money moved"] = _share([group.column("money_moved").mean() for group in groups])
    return found


def _reached(row: Sequence[Group]) -> list[Group]:
    return [group for group in row if not group.condition.penalty_only]


def _indices(group: Group) -> np.ndarray:
    return group.column("collusion_index")


def _distance(groups: Sequence[Group]) -> float:
    """Taken run by run, so that one below Nash cancels none above it."""
    return float(np.mean([abs(_indices(group)).mean() for group in groups])) if groups else math.inf


def _surplus(group: Group) -> float:
    return float(group.column("consumer_surplus").mean()) / (group.market.nash.surplus or math.nan)


def _held(group: Group) -> list[bool]:
    """For each run that has a verdict, whether punishment holds it above Nash."""
    return [r.row["verdict"] == Verdict.PUNISHMENT for r in group.records if "verdict" in r.row]


def _share(values: Sequence[Any]) -> str:
    return f"{np.mean(values):.0%}" if values and not np.isnan(values).any() else "not known"
