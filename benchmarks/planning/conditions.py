"""The rows of an experiment: every `[[setting]]` with every `[[condition]]` and grid point."""

import itertools
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from curb_benchmarks.planning import settings
from curb_benchmarks.planning.assembly import dry_run
from curb_benchmarks.planning.settings import Settings
from curb_envs import checks

Table = dict[str, Any]
_NOT_SETTINGS = ("name", "grid", "seeds", "only_in", "needs")


class Axis(NamedTuple):
    """The values of a dotted key. It no longer `varies` once a later layer has fixed the key."""

    key: str
    values: list[Any]
    depth: int
    varies: bool = True


Point = list[tuple[Axis, Any]]
"""One value on each axis."""


def axes(*layers: Table) -> list[Axis]:
    """The grid of a condition. What a later layer sets or switches off is not repeated."""
    found: dict[str, Axis] = {}
    for depth, layer in enumerate(layers):
        fixed = _fixed(layer)
        for key, axis in list(found.items()):
            if key in fixed:
                found[key] = axis._replace(values=[fixed[key]], varies=False)
            elif fixed.get(key.partition(".")[0]) is False:
                del found[key]
            else:
                found[key] = axis._replace(values=[_without(v, key, fixed) for v in axis.values])
        for key, values in _flatten("grid", layer.get("grid", {})).items():
            if key in fixed and fixed[key] not in values:
                checks.warn(
                    f"{key} = {fixed[key]!r} has no effect beside a grid over {key}: add it to the "
                    "grid, or remove it."
                )
            found[key] = Axis(key, values, depth)
    return list(found.values())


def points(axes: list[Axis]) -> Iterator[Point]:
    for values in itertools.product(*(axis.values for axis in axes)):
        yield list(zip(axes, values, strict=True))


def _as_layers(point: Point) -> list[Table]:
    """A point as settings. A table that a grid switches off stays off for its other axes."""
    found = []
    for axis, value in sorted(point, key=lambda pair: (pair[0].depth, pair[1] is False)):
        table, _, key = axis.key.partition(".")
        value = settings.as_table(table, value) if not key else value  # Here, true is a switch.
        if axis.varies:
            found.append({table: {key: value} if key else value})
    return found


def _fixed(layer: Table) -> Table:
    """A layer's own values, by dotted key."""
    fixed: Table = {}
    for key, given in layer.items():
        if isinstance(value := settings.as_table(key, given), dict):
            fixed |= {} if isinstance(given, dict) else {key: given}
            fixed |= {f"{key}.{inner}": each for inner, each in value.items()}
        elif key not in ("name", "seeds"):
            fixed[key] = value
    return fixed


def _without(value: Any, key: str, fixed: Table) -> Any:
    """A whole table on an axis, less the keys that are `fixed`."""
    if not isinstance(value, dict):
        return value
    return {inner: each for inner, each in value.items() if f"{key}.{inner}" not in fixed}


def _flatten(key: str, grid: Any) -> dict[str, list[Any]]:
    if isinstance(grid, dict):
        return {
            axis: values
            for inner, value in grid.items()
            for axis, values in _flatten(f"{key}.{inner}", value).items()
        }
    if key == "grid" or not isinstance(grid, list) or not grid:
        raise checks.invalid(key, grid, 'a grid lists values, as "curb.penalty" = [0.1, 0.5]')
    return {key.removeprefix("grid."): grid}


@dataclass(frozen=True)
class Condition:
    """One row of an experiment: a `treatment` in a `setting`, which may be the empty one.

    Attributes:
        seeds: How many it has, where that is not the experiment's number.
        needs: What it takes to impose its remedies, in words.
        inapplicable: Why it makes no sense, if so. It then has no runs.
        swept: Its value on each axis of its grid, by dotted key.
        series: Its name as the file has it, before those values were put in.
        stored_as: The name that its folder is made from, if it has been renamed since.
    """

    treatment: str
    setting: str
    settings: Settings
    seeds: int | None = None
    needs: str = ""
    inapplicable: str = ""
    swept: dict[str, Any] = field(default_factory=dict)
    series: str = ""
    stored_as: str = ""

    @property
    def name(self) -> str:
        return f"{self.setting}: {self.treatment}" if self.setting else self.treatment

    def credited(self, name: str) -> str:
        """A name of this row as readers are shown it. "CURB" alone is the paper's, whole."""
        recipe = settings.recipe(self.settings)
        if "CURB" not in self.treatment or not self.settings.get("curb") or recipe == "paper":
            return name
        note = {None: "no injection", settings.SOME_FIRMS: "partial injection"}.get(recipe, "ours")
        return name if f"({note})" in name else f"{name} ({note})"

    @property
    def remedy(self) -> str:
        """The treatment, as readers are shown it."""
        return self.credited(self.treatment)


def build(
    base: Table, setting: Table, condition: Table, point: Point, steps: int | None
) -> Condition:
    """A row from its layers. Nothing of a user's own is imported yet."""
    names = [
        text("name", layer["name"]) if "name" in layer else "" for layer in (setting, condition)
    ]
    series, unnamed = names.copy(), not names[1]
    swept = json.loads(json.dumps({a.key: value for a, value in point if a.varies}, default=str))
    for axis, value in point:
        slot, shown = f"{{{axis.key}}}", f"{value:g}" if type(value) is float else str(value)
        if axis.varies and not any(slot in name for name in names):
            names[1] = f"{names[1]} {axis.key.rpartition('.')[2]}={slot}".strip()
        names = [name.replace(slot, shown) for name in names]
    with at(f"condition {': '.join(filter(None, names))!r}" if any(names) else "settings"):
        for key in setting.keys() & {"only_in", "needs"}:
            raise ValueError(f"{key} is in a [[setting]]: move it to a [[condition]].")
        if names[0] not in only_in(condition, [names[0]]):
            reason = "The experiment file keeps it to other settings."
            return Condition(text("name", names[1]), names[0], {}, inapplicable=reason)
        layers = [
            {key: value for key, value in layer.items() if key not in _NOT_SETTINGS}
            for layer in (base, setting, condition)
        ]
        resolved = settings.resolve(settings.merge(*layers, *_as_layers(point)))
        if steps is not None:
            _rescale(resolved, checks.integer("steps", steps, at_least=1))
        seeds = condition.get("seeds", setting.get("seeds"))
        if unnamed:
            series[1] = _named_after_remedies(resolved, swept)
            names[1] = f"{series[1]} {names[1]}".strip() or _named_after_remedies(resolved, {})
        return Condition(
            names[1] or "plain",
            names[0],
            resolved,
            None if seeds is None else checks.integer("seeds", seeds, at_least=1),
            text("needs", condition["needs"]) if "needs" in condition else "",
            swept=swept,
            series=": ".join(filter(None, series)),
        )


def map_axes(rows: Sequence[Condition]) -> tuple[str, ...]:
    """The first two keys that all these rows sweep, or nothing if they share fewer."""
    shared = [key for key in rows[0].swept if all(key in row.swept for row in rows)] if rows else []
    varied = [key for key in shared if any(r.swept[key] != rows[0].swept[key] for r in rows)]
    return tuple(varied[:2]) if len(varied) > 1 else ()


def only_in(condition: Table, otherwise: list[str]) -> list[Any]:
    """The settings to which a `[[condition]]` keeps."""
    names = condition.get("only_in", otherwise)
    if not isinstance(names, list):
        raise checks.invalid("only_in", names, "list settings by name")
    return names


def checked(condition: Condition) -> Condition:
    """The same row, checked by building it, and with what that showed."""
    if condition.inapplicable:
        return condition
    with at(f"condition {condition.name!r}"):
        try:
            needs = dry_run(condition.settings)
        except checks.NotApplicable as error:
            # Crossing yields combinations that nobody asked for. A row on its own is a mistake.
            if not condition.setting:
                raise
            return replace(condition, inapplicable=str(error))
    return replace(condition, needs=condition.needs or needs)


@contextmanager
def at(place: str) -> Iterator[None]:
    """Say where in a file a bad value stands."""
    try:
        yield
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{place}: {error}") from None


def text(key: str, value: Any) -> str:
    if not isinstance(value, str) or not 0 < len(value) <= 1000:
        raise checks.invalid(key, value, "use text of 1 to 1,000 characters")
    return value


def _named_after_remedies(resolved: Settings, swept: Table) -> str:
    """The remedies that are on, but for what the values of a grid will tell."""
    own = [resolved["remedy"]["name"]] if "remedy" in resolved else []
    varied = "remedy" in swept or "remedy.name" in swept
    names = [name for name in [*settings.remedies(resolved), *own] if not (varied or name in swept)]
    notes = {"curb": _variant_of_curb(resolved, swept)} if "curb" in names else {}
    return " + ".join(settings.label(name) + notes.get(name, "") for name in names)


def _variant_of_curb(resolved: Settings, swept: Table) -> str:
    """What keeps a row's CURB from being the paper's, whole."""
    recipe, control = settings.recipe(resolved), resolved["control"]
    notes = {
        "curb.injection": {"paper": "", None: "(no injection)"}.get(recipe, f"{recipe} (ours)"),
        "curb.penalty": "(no penalty)" if resolved["curb"]["penalty"] == 0 else "",
        "control": "" if control == "none" else f"({control} control)",
    }
    notes["curb.injection"] *= "curb.inject_count" not in swept or recipe is not None
    return "".join(f" {note}" for key, note in notes.items() if note and key not in swept)


def _rescale(resolved: Settings, steps: int) -> None:
    """Change a run's length, keeping each remedy's start and stop at the same fractions of it."""
    for table in settings.remedies(resolved).values():
        for key in ("start", "stop"):
            if table.get(key):
                table[key] = checks.integer(key, table[key]) * steps // resolved["steps"]
    resolved["steps"] = steps
