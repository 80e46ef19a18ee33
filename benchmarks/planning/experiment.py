"""Experiments, from a file or from flags: conditions to train, and figures to draw from them."""

import json
import math
import tomllib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from curb_agents.archives import FORMAT_VERSION, require_version
from curb_benchmarks import EXPERIMENTS, built_in
from curb_benchmarks.planning import conditions, own, settings
from curb_benchmarks.planning.conditions import Condition, Table, at, text
from curb_benchmarks.text import digest, read_text
from curb_envs import checks
from curb_wrappers.registry import REMEDIES

FIGURE_KINDS = (
    "curves",
    "finals",
    "verdicts",
    "heatmap",
    "deviation",
    "table",
    "authors_table",
    "leaderboard",
)
MAX_CONDITIONS, MAX_RUNS, MAX_TOTAL_STEPS = 20_000, 200_000, 10**12
MAX_FILE_BYTES = 1_000_000
MOST_LISTED = 150
"""Beyond this many conditions, a row for each is of no use in a terminal or a figure."""

_OWN_KEYS = ("format", "name", "title", "seeds", "first_seed", "condition", "setting", "figure")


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

    def seeds_of(self, condition: Condition) -> range:
        count = 0 if condition.inapplicable else condition.seeds or len(self.seeds)
        return range(self.seeds.start, self.seeds.start + count)


def load_built_in(name: str, seeds: int | None = None, steps: int | None = None) -> Experiment:
    return _load(_shipped(name), seeds, steps, folder=None)


def load(path: Path, seeds: int | None = None, steps: int | None = None) -> Experiment:
    """Read and check an experiment file. `seeds` and `steps` replace the file's own."""
    return _load(path, seeds, steps, path.parent)


def parse(
    data: Table, seeds: int | None = None, steps: int | None = None, folder: Path | None = None
) -> Experiment:
    """Check an experiment given as the tables of its file. Its own modules may be in `folder`."""
    require_version("The file", checks.integer("format", data.get("format", FORMAT_VERSION)))
    for key in data:
        checks.choice("key", key, [*_OWN_KEYS, *settings.defaults(), "grid", "extends"])
    if not data.keys() - {"name"}:
        raise ValueError("The file is empty: give it at least one key, such as seeds = 20.")
    data = _extended(data)
    name = text("name", data["name"])
    title = text("title", data.get("title", name))
    count = checks.integer("seeds", data.get("seeds", 20) if seeds is None else seeds, at_least=1)
    first = checks.integer("first_seed", data.get("first_seed", 0), at_most=2**62)
    _within("runs", count, MAX_RUNS)

    rows = _rows(data, steps)
    rows = rows if seeds is None else [replace(row, seeds=None) for row in rows]
    planned = Experiment(name, title, range(first, first + count), rows)
    _within("runs", max(row.seeds or 0 for row in rows), MAX_RUNS)
    sizes = [(len(planned.seeds_of(row)), row.settings.get("steps", 0)) for row in rows]
    _within("runs", sum(runs for runs, _ in sizes), MAX_RUNS)
    _within("steps", sum(runs * length for runs, length in sizes), MAX_TOTAL_STEPS)
    names = _distinct("condition", [row.name for row in rows])
    figures = [_figure(table, names) for table in _tables(data, "figure")]
    cells = [f"{figure.name}-cells" for figure in figures if figure.kind == "leaderboard"]
    _distinct("figure or table", [figure.name for figure in figures] + cells)
    if not figures:
        kind = "heatmap" if "setting" in data else "curves" if len(names) <= 8 else "finals"
        figures = [Figure("collusion", title, kind, names)]
        mapped = [row for row in rows if len(row.swept) > 1]
        if conditions.map_axes(mapped):
            figure = Figure("map", title, "heatmap", [row.name for row in mapped])
            figures = [figure, *(figures if len(rows) <= MOST_LISTED else ())]

    if folder and any(own.names_in(row.settings) for row in rows):
        own.search(folder)
    rows = [conditions.checked(row) for row in rows]
    if all(row.inapplicable for row in rows):
        raise ValueError(f"No condition applies. {rows[0].name!r}: {rows[0].inapplicable}")
    applicable = [row.settings for row in rows if not row.inapplicable]
    settings.require_effect(applicable)
    for note in settings.unused_settings(applicable):
        checks.warn(note)
    return replace(planned, conditions=rows, figures=figures)


def _shipped(name: str) -> Path:
    return EXPERIMENTS / f"{checks.choice('experiment', name, built_in())}.toml"


def _load(path: Path, seeds: int | None, steps: int | None, folder: Path | None) -> Experiment:
    content = read_text(path, MAX_FILE_BYTES)
    with at(str(path)):
        return parse({"name": path.stem, **tomllib.loads(content)}, seeds, steps, folder)


def _extended(data: Table) -> Table:
    """A file laid over the built-in experiment that it `extends`. Its rows follow that one's."""
    if "extends" not in data:
        return data
    base = tomllib.loads(_shipped(data["extends"]).read_text("utf-8"))
    merged = {key: value for key, value in {**base, **data}.items() if key != "extends"}
    for key in base.keys() & data.keys():
        if isinstance(base[key], list):
            merged[key] = [*base[key], *_tables(data, key)]
        elif isinstance(base[key], dict) and isinstance(data[key], dict):
            merged[key] = {**base[key], **settings.as_table(key, data[key])}
    return merged


def _rows(data: Table, steps: int | None) -> list[Condition]:
    base = {key: value for key, value in data.items() if key not in _OWN_KEYS}
    treatments, places = _tables(data, "condition"), _tables(data, "setting")
    _within("conditions", len(treatments) * len(places), MAX_CONDITIONS)
    crossed = [
        (setting, condition, conditions.axes(base, setting, condition))
        for setting in places or [{}]
        for condition in treatments or [{}]
    ]
    size = sum(math.prod(len(axis.values) for axis in axes) for *_, axes in crossed)
    _within("conditions", size, MAX_CONDITIONS)
    if steps is not None and any(a.key == "steps" and a.varies for *_, row in crossed for a in row):
        raise ValueError(
            "--steps would replace the grid over steps, so that all conditions ran equally long "
            "whatever their names say: leave it out, and shorten the grid in the file."
        )
    rows = [
        conditions.build(base, setting, condition, point, steps)
        for setting, condition, axes in crossed
        for point in conditions.points(axes)
    ]
    for name in (name for condition in treatments for name in conditions.only_in(condition, [])):
        checks.choice("setting in only_in", name, dict.fromkeys(row.setting for row in rows))
    return rows


def _within(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(
            f"The sweep has {size:,} {what}; the limit is {limit:,}. Make it smaller, or split it."
        )


def _distinct(what: str, names: list[str]) -> list[str]:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"More than one {what} is named {name!r}: give each its own name.")
    return names


def _tables(data: Table, key: str) -> list[Table]:
    tables = data.get(key, [])
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise checks.invalid(key, tables, f"start each with [[{key}]]")
    _within(f"[[{key}]] tables", len(tables), MAX_CONDITIONS)
    return tables


def _figure(table: Table, names: list[str]) -> Figure:
    for key in table:
        checks.choice("key in [[figure]]", key, ("name", "title", "kind", "conditions"))
    name, shown = text("figure.name", table.get("name")), table.get("conditions", names)
    if not isinstance(shown, list) or not shown:
        raise checks.invalid("figure.conditions", shown, "list conditions by name")
    return Figure(
        name,
        text("figure.title", table.get("title", name)),
        checks.choice("figure.kind", table.get("kind", "curves"), FIGURE_KINDS),
        names if shown is names else [checks.choice("condition", each, names) for each in shown],
    )


def flag_tables(sets: Sequence[str] | None, **flags: Table) -> dict[str, Table]:
    """Flags by table, and over them each `--set TABLE.KEY=VALUE`. The usual table is `market`."""
    found = {
        name: {k: v for k, v in given.items() if v is not None} for name, given in flags.items()
    }
    for assignment in sets or ():
        place, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise ValueError(f"--set {assignment!r} is not valid: write KEY=VALUE, as mu=0.1.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        name, _, key = place.rpartition(".")
        table = found[checks.choice("table for --set", name or "market", found)]
        if table.get(key, value) != value:
            raise ValueError(f"--set {assignment} contradicts {key}={table[key]}: give only one.")
        table[key] = value
    return {**found, "market": {**settings.ALWAYS["market"], **found["market"]}}


def comparison(
    market: Table,
    learner: str | None,
    remedies: Sequence[str] | None,
    curb: Table,
    sets: Sequence[str] | None,
    seeds: int | None,
    steps: int | None,
) -> Experiment:
    """One learner on one market: plain, and under each of `remedies`, by default CURB."""
    names = list(dict.fromkeys(remedies or ["curb"]))
    keys = ["remedy" if own.is_own(n) else checks.choice("remedy", n, REMEDIES) for n in names]
    if "curb" not in keys and any(value is not None for value in curb.values()):
        raise ValueError("--penalty and --recipe are CURB's: add --remedy curb, or leave them out.")
    if curb.get("injection") == "paper":
        curb = {**curb, "preset": "paper"}
    of_remedies = {key: curb if key == "curb" else {} for key in keys}
    given = flag_tables(sets, market=market, learner={"name": learner}, **of_remedies)
    rows: list[Table] = [{"name": "plain"}]
    for name, key in zip(names, keys, strict=True):
        table = given[key] | {"name": name} if key == "remedy" else given[key]
        rows.append({key: table} if key == "curb" else {"name": settings.label(name), key: table})
    data: Table = {"market": given["market"], "condition": rows}
    usual = settings.ALWAYS["learner"]["name"]
    if (learner := given["learner"].pop("name", usual)) != usual:
        data["learner"] = {"name": learner}
    elif given["market"].get("n_firms") == 3:
        # The paper's settings for three firms, whose tables are fifteen times as large.
        data |= {"steps": 20_000_000, "learner": {"exploration_decay": 1.2e-6}}
    if given["learner"]:
        data["learner"] = data.get("learner", {}) | given["learner"]

    where = str(given["market"]["name"]).rpartition(":")[2]
    who = "Q-learning" if learner == usual else str(learner).rpartition(":")[2]
    what = " or ".join(map(settings.label, names))
    place = where if own.is_own(given["market"]["name"]) else where.replace("_", " ").capitalize()
    place += f", {count} firms" if (count := given["market"].get("n_firms")) else ""
    # CURB's defaults are part of the name, so that runs under other defaults keep their folder.
    defining = [data, seeds, steps, *([settings.filled("curb", {})] if "curb" in keys else [])]
    described = {
        "name": f"{where}-{digest(json.dumps(defining, default=str))}",
        "title": f"{place}: {who} with and without {what}",
    }
    return parse(described | data, seeds, steps, Path.cwd())
