"""An experiment's files, and one HTML page for any number of experiments."""

import base64
import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from curb_agents.archives import replacing
from curb_benchmarks.analysis import results
from curb_benchmarks.analysis.results import Group
from curb_benchmarks.output import leaderboard, tables
from curb_benchmarks.output.tables import Table
from curb_benchmarks.planning.conditions import Condition
from curb_benchmarks.planning.experiment import MOST_LISTED, Experiment, Figure
from curb_benchmarks.sweeps.store import Store
from curb_benchmarks.text import Notify, file_name

_TITLE = b"<title>CURB report</title>"


class _Exhibit(NamedTuple):
    """A figure of an experiment, with the conditions that it names and those that have results."""

    figure: Figure
    planned: list[Condition]
    shown: list[Group]

    def picture(self) -> Any:
        from curb_benchmarks.output import figures  # Matplotlib is slow to import.

        return figures.draw(self.figure.kind, self.figure.title, self.shown, self.planned)

    def tables(self) -> dict[str, Table]:
        """By the ending of their files' names."""
        groups = {group.name: group for group in self.shown}
        if self.figure.kind == "leaderboard":
            ranking = leaderboard.ranking(self.figure.title, self.planned, groups)
            return {"": ranking, "-cells": leaderboard.cells(self.planned, groups)}
        spreads = tables.SPREADS.get(self.figure.kind)
        return {"": spreads(self.figure.title, self.shown)} if spreads else {}


def headlines(experiment: Experiment, groups: Mapping[str, Group]) -> list[Table]:
    """What to show of an experiment first: its leaderboards, or else a row for each condition."""
    exhibits = list(_exhibits(experiment, groups, notify=lambda _: None))
    boards = [each.tables()[""] for each in exhibits if each.figure.kind == "leaderboard"]
    overview = _overview(experiment.title, experiment, groups)
    if len(overview.rows) > MOST_LISTED:
        note = f"These are 10 of {len(overview.rows):,} conditions: summary.csv has them all."
        overview = overview._replace(rows=overview.rows[:10], notes=[*overview.notes, note])
    judged = [tables.verdicts(each.shown) for each in exhibits if each.figure.kind == "verdicts"]
    return boards or [overview, *judged]


def write_files(store: Store, groups: Mapping[str, Group], notify: Notify = print) -> list[Path]:
    """Write the CSV files and the figures, and return the paths of the main ones."""
    tables.write_results(store.folder, list(groups.values()))
    from curb_agents.output import style  # The numbers are safe, should Matplotlib fail.

    paths = []
    for exhibit in _exhibits(store.experiment, groups, notify):
        name = file_name(exhibit.figure.name)
        paths.append(style.save(exhibit.picture(), store.folder, name))
        for ending, table in exhibit.tables().items():
            paths.append(tables.write_table(store.folder, name + ending, table))
    return [*paths, store.folder / "summary.csv"]


def write_page(folder: Path, notify: Notify = print) -> Path:
    """Write `report.html`, which needs no other file and no network."""
    import jinja2

    if (path := folder / "report.html").exists() and _TITLE not in path.read_bytes():
        raise ValueError(f"{path} is not a page that `curb report` wrote: move it away.")
    sections = [_section(store, notify) for store in Store.find(folder)]
    sections.sort(key=lambda section: not section["leading"])
    template = (Path(__file__).parent / "report.html.jinja").read_text("utf-8")
    page = jinja2.Environment(autoescape=True).from_string(template).render(sections=sections)
    with replacing(path) as file:
        file.write(page.encode(errors="backslashreplace"))
    return path


def _exhibits(
    experiment: Experiment, groups: Mapping[str, Group], notify: Notify
) -> Iterator[_Exhibit]:
    by_name = {condition.name: condition for condition in experiment.conditions}
    for figure in experiment.figures:
        if shown := _scored(groups[name] for name in figure.conditions if name in groups):
            undiagnosed = [g.name for g in shown if all(r.response is None for r in g.records)]
            if figure.kind == "deviation" and undiagnosed:
                notify(
                    f"The figure {figure.name!r} shows no deviation for {undiagnosed}, which are "
                    "not diagnosed: choose other conditions, or another kind."
                )
            yield _Exhibit(figure, [by_name[name] for name in figure.conditions], shown)


def _scored(groups: Iterable[Group]) -> list[Group]:
    """Under `score_in`, a run without a diagnosis has no final figures."""
    return [group.having("collusion_index") for group in groups]


def _overview(title: str, experiment: Experiment, groups: Mapping[str, Group]) -> Table:
    absent = [condition for condition in experiment.conditions if condition.inapplicable]
    return tables.overview(title, _scored(groups.values()), absent)


def _section(store: Store, notify: Notify) -> dict[str, Any]:
    from curb_agents.output import style

    experiment, groups = store.experiment, results.read(store, notify)
    images, leading, extra = [], [], []
    for exhibit in _exhibits(experiment, groups, notify):
        found = list(exhibit.tables().values())
        if exhibit.figure.kind == "leaderboard":
            leading.append(found.pop(0))
        if exhibit.figure.kind not in tables.SPREADS:
            png = style.encode(exhibit.picture(), "png")
            images.append((exhibit.figure.title, base64.b64encode(png).decode()))
        extra += found
    every = list(groups.values())
    settings = {condition.name: condition.settings for condition in experiment.conditions}
    return {
        "title": experiment.title,
        "finished": sum(len(group.records) for group in every),
        "planned": sum(len(experiment.seeds_of(each)) for each in experiment.conditions),
        "leading": leading,
        "images": images,
        "tables": [*extra, _overview("Final figures", experiment, groups), tables.verdicts(every)],
        "settings": json.dumps(settings, indent=1, ensure_ascii=False),
    }
