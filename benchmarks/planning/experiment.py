"""Experiment files: conditions to train, and figures to draw from them."""

import math
import tomllib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from curb_agents.archives import FORMAT_VERSION, require_version
from curb_benchmarks.catalog import EXPERIMENTS, built_in
from curb_benchmarks.planning import grids, idle, settings
from curb_benchmarks.planning.settings import Settings
from curb_benchmarks.text import read_text
from curb_envs.support import checks

FIGURE_KINDS = ("curves", "finals", "heatmap", "deviation", "table")
MAX_CONDITIONS, MAX_RUNS, MAX_TOTAL_STEPS = 1_000, 50_000, 10**12
MAX_FILE_BYTES = 1_000_000

_OWN_KEYS = ("format", "name", "title", "seeds", "first_seed", "condition", "setting", "figure")
Table = dict[str, Any]


@dataclass(frozen=True)
class Condition:
    """One row of an experiment: a `treatment` in a `setting`, which may be the empty one."""

    treatment: str
    setting: str
    settings: Settings

    @property
    def name(self) -> str:
        return f"{self.setting}: {self.treatment}" if self.setting else self.treatment


@dataclass(frozen=True)
class Figure:
    name: str
    title: str
    kind: str
    conditions: list[str]


@dataclass(frozen=True)
class Experiment:
    name: str
    title: str
    seeds: range
    conditions: list[Condition]
    figures: list[Figure] = field(default_factory=list)


def load_built_in(name: str, seeds: int | None = None, steps: int | None = None) -> Experiment:
    return load(EXPERIMENTS / f"{checks.choice('experiment', name, built_in())}.toml", seeds, steps)


def load(path: Path, seeds: int | None = None, steps: int | None = None) -> Experiment:
    """Read and check an experiment file. `seeds` and `steps` replace the file's own."""
    text = read_text(path, MAX_FILE_BYTES)
    with _at(str(path)):
        return parse({"name": path.stem, **tomllib.loads(text)}, seeds, steps)


def parse(data: Table, seeds: int | None = None, steps: int | None = None) -> Experiment:
    """Check an experiment given as the tables of its file."""
    require_version("The file", checks.integer("format", data.get("format", FORMAT_VERSION)))
    for key in data:
        checks.choice("key", key, [*_OWN_KEYS, *settings.DEFAULTS, "grid"])
    if not data.keys() - {"name"}:
        raise ValueError("The file is empty: give it at least one key, such as seeds = 20.")
    name = _text("name", data["name"])
    count = checks.integer("seeds", data.get("seeds", 20) if seeds is None else seeds, at_least=1)
    first = checks.integer("first_seed", data.get("first_seed", 0), at_most=2**62)
    base = {key: value for key, value in data.items() if key not in _OWN_KEYS}

    rows = [
        (setting, condition, grids.axes(base, setting, condition))
        for setting in _tables(data, "setting") or [{}]
        for condition in _tables(data, "condition") or [{}]
    ]
    size = sum(math.prod(len(axis.values) for axis in axes) for *_, axes in rows)
    _within("conditions", size, MAX_CONDITIONS)
    _within("runs", size * count, MAX_RUNS)
    conditions = [
        _condition(base, setting, condition, point, steps)
        for setting, condition, axes in rows
        for point in grids.points(axes)
    ]
    _within("steps", count * sum(c.settings["steps"] for c in conditions), MAX_TOTAL_STEPS)
    names = _distinct("condition", [condition.name for condition in conditions])
    figures = [_figure(table, names) for table in _tables(data, "figure")]
    _distinct("figure", [figure.name for figure in figures])
    for condition in conditions:
        with _at(f"condition {condition.name!r}"):
            settings.check(condition.settings)
    notes = idle.notes([condition.settings for condition in conditions])
    if steps is not None and any(a.key == "steps" and a.varies for *_, row in rows for a in row):
        notes.append("--steps replaces the grid over steps, whatever the names say: leave it out.")
    for note in notes:
        warnings.warn(note, stacklevel=2)
    title = _text("title", data.get("title", name))
    if not figures:
        kind = "heatmap" if "setting" in data else "curves" if len(names) <= 8 else "finals"
        figures = [Figure("collusion", title, kind, names)]
    return Experiment(name, title, range(first, first + count), conditions, figures)


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{place}: {error}") from None


def _within(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(
            f"The sweep has {size:,} {what}; the limit is {limit:,}. Make it smaller, or split it."
        )


def _text(key: str, value: Any) -> str:
    if not isinstance(value, str) or not 0 < len(value) <= 1000:
        raise ValueError(f"{key}={value!r:.80} is not valid: use text of 1 to 1,000 characters.")
    return value


def _distinct(what: str, names: list[str]) -> list[str]:
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"More than one {what} is named {name!r}: give each its own name.")
    return names


def _tables(data: Table, key: str) -> list[Table]:
    tables = data.get(key, [])
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise ValueError(f"{key}={tables!r:.80} is not valid: start each with [[{key}]].")
    _within(f"[[{key}]] tables", len(tables), MAX_CONDITIONS)
    return tables


def _condition(
    base: Table, setting: Table, condition: Table, point: list[grids.Choice], steps: int | None
) -> Condition:
    names = [
        _text("name", layer["name"]) if "name" in layer else "" for layer in (setting, condition)
    ]
    layers = [
        {key: value for key, value in layer.items() if key not in ("name", "grid")}
        for layer in (base, setting, condition)
    ]
    for choice in point:
        value, slot = choice.value, f"{{{choice.key}}}"
        shown = f"{value:g}" if type(value) is float else str(value)
        if choice.varies and not any(slot in name for name in names):
            names[1] = f"{names[1]} {choice.key.rpartition('.')[2]}={slot}".strip()
        names = [name.replace(slot, shown) for name in names]
    layers += grids.layers(point)
    with _at(f"condition {': '.join(filter(None, names))!r}" if any(names) else "settings"):
        resolved = settings.resolve(settings.merge(*layers))
        if steps is not None:
            _rescale(resolved, checks.integer("steps", steps, at_least=1))
    return Condition(names[1] or ("CURB" if resolved["curb"] else "plain"), names[0], resolved)


def _rescale(resolved: Settings, steps: int) -> None:
    """Change a run's length, keeping CURB's start and stop at the same fractions of it."""
    for key in ("start", "stop"):
        if resolved["curb"] and resolved["curb"][key]:
            moment = checks.integer(key, resolved["curb"][key])
            resolved["curb"][key] = moment * steps // resolved["steps"]
    resolved["steps"] = steps


def _figure(table: Table, names: list[str]) -> Figure:
    for key in table:
        checks.choice("key in [[figure]]", key, ("name", "title", "kind", "conditions"))
    name, shown = _text("figure.name", table.get("name")), table.get("conditions", names)
    if not isinstance(shown, list) or not shown:
        raise ValueError(f"figure.conditions={shown!r} is not valid: list conditions by name.")
    return Figure(
        name,
        _text("figure.title", table.get("title", name)),
        checks.choice("figure.kind", table.get("kind", "curves"), FIGURE_KINDS),
        [checks.choice("condition", each, names) for each in shown],
    )
