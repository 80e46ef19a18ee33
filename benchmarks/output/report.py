"""An experiment's files, and one HTML page for any number of experiments."""

import base64
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2

from curb_agents.archives import replacing
from curb_benchmarks.analysis import results
from curb_benchmarks.analysis.results import Group
from curb_benchmarks.output import figures, style, tables
from curb_benchmarks.planning.experiment import Experiment, Figure
from curb_benchmarks.sweeps.store import Store
from curb_benchmarks.text import file_name


def write_files(
    store: Store, groups: Mapping[str, Group], notify: Callable[[str], object] = print
) -> list[Path]:
    """Write the CSV files and the figures, and return the paths of the PNGs."""
    tables.write_results(store.folder, list(groups.values()))
    paths = []
    for figure, shown in _drawable(store.experiment, groups, notify):
        name = file_name(figure.name)
        paths.append(style.save(figures.draw(figure.kind, figure.title, shown), store.folder, name))
        if figure.kind == "table":
            _, header, rows = tables.spreads(figure.title, shown)
            tables.write_csv(store.folder / f"{name}.table.csv", header, rows)
    return paths


def write_page(folder: Path, notify: Callable[[str], object] = print) -> Path:
    """Write `report.html`, which needs no other file and no network."""
    sections = [_section(store, notify) for store in Store.find(folder)]
    template = (Path(__file__).parent / "report.html.jinja").read_text("utf-8")
    page = jinja2.Environment(autoescape=True).from_string(template).render(sections=sections)
    with replacing(folder / "report.html") as file:
        file.write(page.encode())
    return folder / "report.html"


def _drawable(
    experiment: Experiment, groups: Mapping[str, Group], notify: Callable[[str], object]
) -> Iterator[tuple[Figure, Sequence[Group]]]:
    for figure in experiment.figures:
        if shown := [groups[name] for name in figure.conditions if name in groups]:
            undiagnosed = [group.name for group in shown if group.records[0].response is None]
            if figure.kind == "deviation" and undiagnosed:
                notify(
                    f"The figure {figure.name!r} shows no deviation for {undiagnosed}, which have "
                    "no cycle to deviate from: choose other conditions, or another kind."
                )
            yield figure, shown


def _section(store: Store, notify: Callable[[str], object]) -> dict[str, Any]:
    experiment, groups = store.experiment, results.read(store, notify)
    every, images, extra = list(groups.values()), [], []
    for figure, shown in _drawable(experiment, groups, notify):
        if figure.kind == "table":
            extra.append(tables.spreads(figure.title, shown))
        else:
            png = style.encode(figures.draw(figure.kind, figure.title, shown), "png")
            images.append((figure.title, base64.b64encode(png).decode()))
    settings = {condition.name: condition.settings for condition in experiment.conditions}
    return {
        "title": experiment.title,
        "finished": sum(len(group.records) for group in every),
        "planned": len(experiment.conditions) * len(experiment.seeds),
        "images": images,
        "tables": [*extra, tables.overview("Final figures", every), tables.verdicts(every)],
        "settings": json.dumps(settings, indent=1, ensure_ascii=False),
    }
