"""Results as CSV files, and as small tables of text for the terminal and the report."""

import csv
import io
import math
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from curb_agents import Verdict
from curb_agents.archives import replacing
from curb_agents.diagnostics.intervals import estimate
from curb_agents.learners.registry import LEARNERS
from curb_agents.output.text import still_exploring
from curb_benchmarks.analysis.results import Group
from curb_benchmarks.planning.conditions import Condition
from curb_benchmarks.text import cell, inline

DOES_NOT_APPLY = "does not apply"
CURVE_COLUMNS = ("condition", "seed", "step", "collusion_index", "action", "tv", "penalty")


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, title: str, rows: Sequence[dict[str, Any]], notes: Sequence[str] = ()) -> "Table":
        """From rows by column. What a row lacks is left empty."""
        header = _columns(rows)
        return cls(
            title, header, [[str(row.get(key, "")) for key in header] for row in rows], notes
        )


def _columns(rows: Sequence[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row))


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """UTF-8, with what is not defined left empty."""
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        writer = csv.writer(text)
        writer.writerow(map(cell, header))
        writer.writerows([_field(value) for value in row] for row in rows)
        text.detach()


def write_rows(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    header = _columns(rows)
    write_csv(path, header, ([row.get(key) for key in header] for row in rows))


def holds_only(path: Path, rows: Sequence[dict[str, Any]]) -> bool:
    """Whether `write_rows` would write every line of a file again."""
    with tempfile.TemporaryDirectory() as folder:
        write_rows(fresh := Path(folder, path.name), rows)
        return {*path.read_bytes().splitlines()} <= {*fresh.read_bytes().splitlines()}


def write_results(folder: Path, groups: Sequence[Group]) -> None:
    """summary.csv has a row per run, and curves.csv a row per point of each run."""
    write_rows(folder / "summary.csv", [record.row for g in groups for record in g.records])
    write_csv(folder / "curves.csv", CURVE_COLUMNS, _curve_rows(groups))


def overview(title: str, groups: Sequence[Group], absent: Sequence[Condition] = ()) -> Table:
    """The collusion index with its interval, and what consumers face."""
    rows = [
        [
            group.label,
            str(len(group.records)),
            f"{estimate(group.column('collusion_index')):.3f}",
            _mean_actions(group),
            f"{group.column('consumer_surplus').mean():.3f}",
        ]
        for group in groups
    ]
    header = ["Condition", "Seeds", "Collusion index [95%]", _action(groups), "Consumer surplus"]
    rows += [[c.credited(c.name), "", DOES_NOT_APPLY, "", ""] for c in absent]
    notes = still_exploring(max(map(_exploration, groups), default=0.0))
    return Table(title, header, rows, notes_on(absent) + notes)


def notes_on(conditions: Sequence[Condition]) -> list[str]:
    """The reasons for which any of these conditions do not apply."""
    reasons = dict.fromkeys(each.inapplicable for each in conditions if each.inapplicable)
    return [f"{DOES_NOT_APPLY.capitalize()}: {reason}" for reason in reasons]


def spreads(title: str, groups: Sequence[Group], prefix: str = "", ddof: int = 1) -> Table:
    """Mean ± standard deviation over seeds, of the columns with this `prefix`."""
    n_firms = max(group.market.n_firms for group in groups)
    columns = [*(f"action_{firm}" for firm in range(n_firms)), "collusion_index"]
    rows = [[g.label, *(_spread(g, prefix + name, ddof) for name in columns)] for g in groups]
    header = [f"{_action(groups)} {firm}" for firm in range(n_firms)]
    return Table(title, ["Condition", *header, "Collusion index"], rows)


SPREADS: dict[str, Callable[[str, Sequence[Group]], Table]] = {
    "table": spreads,
    # For runs with the measure `authors.table_1`. Their deviation is the population's.
    "authors_table": partial(spreads, prefix="authors_", ddof=0),
}
"""The kinds of figure that are tables."""


def verdicts(groups: Sequence[Group]) -> Table:
    """The share of each verdict, among the runs that have one."""
    rows = [
        [group.label, *(f"{np.mean(group.column('verdict') == v.value):.0%}" for v in Verdict)]
        for group in (each.having("verdict") for each in groups)
        if "verdict" in group.records[0].row
    ]
    return Table("Verdicts", ["Condition", *(verdict.value for verdict in Verdict)], rows)


def markdown(table: Table) -> str:
    lines = [table.header, ["---"] * len(table.header), *table.rows]
    text = "\n".join(f"| {' | '.join(map(inline, row))} |" for row in lines)
    return "\n\n".join([text, *map(inline, table.notes)])


def write_table(folder: Path, name: str, table: Table) -> Path:
    """Write a table for a spreadsheet and as Markdown, and return the path of the latter."""
    write_csv(folder / f"{name}.table.csv", table.header, table.rows)
    with replacing(path := folder / f"{name}.table.md") as file:
        file.write(f"{markdown(table)}\n".encode())
    return path


def _action(groups: Sequence[Group]) -> str:
    names = {group.market.action_name for group in groups}
    name = names.pop() if len(names) == 1 else "action"
    return name[:1].upper() + name[1:]


def _mean_actions(group: Group) -> str:
    """Each firm's mean price or quantity, or the range of many."""
    means = [group.column(f"action_{firm}").mean() for firm in range(group.market.n_firms)]
    if len(means) > 4:
        return f"{min(means):.3f} to {max(means):.3f}"
    return ", ".join(f"{mean:.3f}" for mean in means)


def _exploration(group: Group) -> float:
    """The highest ε at which a built-in learner of these runs ended."""
    settings, steps = group.condition.settings, group.column("steps").min()
    tables = [t for t in settings.get("learners") or [settings["learner"]] if isinstance(t, dict)]
    decaying = [t for t in tables if t["name"] in LEARNERS and "exploration_decay" in t]
    ends = (t.get("exploration", 1) * math.exp(-t["exploration_decay"] * steps) for t in decaying)
    return max(ends, default=0.0)


def _spread(group: Group, column: str, ddof: int) -> str:
    if np.isnan(values := group.having(column).column(column)).all():
        return "n/a"
    deviation = f" ± {values.std(ddof=ddof):.4f}" if len(values) > 1 else ""
    return f"{values.mean():z.4f}{deviation}"


def _field(value: Any) -> Any:
    if isinstance(value, str):
        return cell(value)
    return None if isinstance(value, float) and math.isnan(value) else value


def _curve_rows(groups: Sequence[Group]) -> Iterator[tuple[Any, ...]]:
    for group in groups:
        for row, curves, *_ in group.records:
            means = [curve.mean(axis=1) for curve in (curves.actions, curves.tv, curves.penalty)]
            points = np.column_stack([curves.collusion_index, *means]).round(6).tolist()
            for step, point in zip(curves.steps.tolist(), points, strict=True):
                yield group.name, row["seed"], step, *point
