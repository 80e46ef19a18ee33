"""Remedies judged across settings: a row for each remedy, and a row for each cell."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from curb_agents import Verdict
from curb_benchmarks.analysis.results import Group, estimate
from curb_benchmarks.output import tables
from curb_benchmarks.output.tables import DOES_NOT_APPLY, Table
from curb_benchmarks.planning.conditions import Condition

NEAR_NASH = 0.1
"""How far a cell's mean index may lie from the indices of the grid's own equilibria."""


def ranking(title: str, conditions: Sequence[Condition], groups: Mapping[str, Group]) -> Table:
    """Treatments by their mean index over settings. Those that lack a setting come last."""
    cells = defaultdict(list)
    for condition in conditions:
        if condition.name in groups:
            cells[condition.treatment].append(groups[condition.name])
    count = len({condition.setting for condition in conditions})
    baseline = {group.setting: group for group in cells.get(conditions[0].treatment, [])}
    ranked = sorted(cells.items(), key=lambda item: (len(item[1]) < count / 2, _mean(item[1])))
    header = [
        "Remedy",
        "Needs",
        "Settings",
        "Index [95%]",
        f"Against {conditions[0].treatment}",
        "Near Nash in",
        "Consumer surplus",
        "Held by punishment",
        "Lowest",
        "Highest",
    ]
    notes = [
        "Each setting counts the same. Remedies are ranked by index, and those that apply in fewer "
        'than half of the settings come last. "Against" compares like with like. Near Nash is '
        f"within {NEAR_NASH} of the span from 0 to the grid's equilibria. Consumer surplus is a "
        "share of Nash's."
    ]
    return Table(title, header, [_rank(*item, baseline, count) for item in ranked], notes)


def cells(conditions: Sequence[Condition], groups: Mapping[str, Group]) -> Table:
    """Every setting under every treatment."""
    rows, order = [], list(dict.fromkeys(condition.setting for condition in conditions))
    for condition in sorted(conditions, key=lambda each: order.index(each.setting)):
        if group := groups.get(condition.name):
            index = f"{estimate(group.column('collusion_index')):.2f}"
            figures = [
                str(len(group.records)),
                index,
                _share(_surplus(group)),
                _share(_held(group)),
            ]
        else:
            figures = ["", DOES_NOT_APPLY if condition.inapplicable else "not finished", "", ""]
        rows.append([condition.setting, tables.marked(condition.treatment, condition), *figures])
    header = ["Setting", "Remedy", "Seeds", "Index [95%]", "Consumer surplus", "Held by punishment"]
    return Table("Every cell", header, rows, tables.notes_on(conditions))


def _rank(name: str, groups: list[Group], baseline: Mapping[str, Group], count: int) -> list[str]:
    # Settings share their seeds, so the interval is over each seed's mean across settings.
    by_seed = [
        dict(zip(g.column("seed"), g.column("collusion_index"), strict=True)) for g in groups
    ]
    shared = sorted(set.intersection(*map(set, by_seed)))
    whole = all(len(each) == len(shared) for each in by_seed)
    means = (
        [np.mean([each[seed] for each in by_seed]) for seed in shared] if whole else [_mean(groups)]
    )
    changes = [_mean([g]) - _mean([baseline[g.setting]]) for g in groups if g.setting in baseline]
    held = [share for share in map(_held, groups) if not math.isnan(share)]
    ordered = sorted(groups, key=lambda group: _mean([group]))
    return [
        name,
        " or ".join(dict.fromkeys(group.condition.needs or "not stated" for group in groups)),
        f"{len(groups)} of {count}",
        f"{estimate(np.array(means)):.2f}",
        f"{np.mean(changes):+z.2f}" if changes else "",
        str(sum(map(_near_nash, groups))),
        _share(float(np.mean([_surplus(group) for group in groups]))),
        _share(float(np.mean(held)) if held else math.nan),
        *(f"{_mean([end]):z.2f} in {end.setting}" for end in (ordered[0], ordered[-1])),
    ]


def _mean(groups: Sequence[Group]) -> float:
    return float(np.mean([group.column("collusion_index").mean() for group in groups]))


def _near_nash(group: Group) -> bool:
    low, high = np.nan_to_num(group.market.grid_nash_range)
    return bool(min(low, 0) - NEAR_NASH <= _mean([group]) <= max(high, 0) + NEAR_NASH)


def _surplus(group: Group) -> float:
    return float(group.column("consumer_surplus").mean()) / (group.market.nash.surplus or math.nan)


def _held(group: Group) -> float:
    verdicts = [record.row["verdict"] for record in group.records if "verdict" in record.row]
    return verdicts.count(Verdict.PUNISHMENT.value) / len(verdicts) if verdicts else math.nan


def _share(value: float) -> str:
    return "not known" if math.isnan(value) else f"{value:.0%}"
