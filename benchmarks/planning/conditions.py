"""The rows of an experiment: every `[[setting]]` with every `[[condition]]` and grid point."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from curb_benchmarks.planning import grids, settings
from curb_benchmarks.planning.grids import Table
from curb_benchmarks.planning.rehearsal import rehearse
from curb_benchmarks.planning.settings import Settings
from curb_envs.support import checks

_NOT_SETTINGS = ("name", "grid", "seeds", "only_in", "needs")


@dataclass(frozen=True)
class Condition:
    """One row of an experiment: a `treatment` in a `setting`, which may be the empty one.

    Attributes:
        seeds: How many it has, where that is not the experiment's number.
        needs: What it takes to impose its remedies, in words.
        penalty_only: Whether its learners cannot take the injection that is meant for them.
        inapplicable: Why it makes no sense, if so. It then has no runs.
    """

    treatment: str
    setting: str
    settings: Settings
    seeds: int | None = None
    needs: str = ""
    penalty_only: bool = False
    inapplicable: str = ""

    @property
    def name(self) -> str:
        return f"{self.setting}: {self.treatment}" if self.setting else self.treatment

    def credited(self, name: str) -> str:
        """A name of this row as readers are shown it: "CURB" with a recipe of ours says so."""
        ours = "CURB" in self.treatment and settings.recipe(self.settings) not in (None, "paper")
        return f"{name} (ours)" if ours else name


def build(
    base: Table, setting: Table, condition: Table, point: list[grids.Choice], steps: int | None
) -> Condition:
    """A row from its layers. Nothing of a user's own is imported yet."""
    names = [
        text("name", layer["name"]) if "name" in layer else "" for layer in (setting, condition)
    ]
    for choice in point:
        value, slot = choice.value, f"{{{choice.key}}}"
        shown = f"{value:g}" if type(value) is float else str(value)
        if choice.varies and not any(slot in name for name in names):
            names[1] = f"{names[1]} {choice.key.rpartition('.')[2]}={slot}".strip()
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
        resolved = settings.resolve(settings.merge(*layers, *grids.layers(point)))
        if steps is not None:
            _rescale(resolved, checks.integer("steps", steps, at_least=1))
        seeds = condition.get("seeds", setting.get("seeds"))
        return Condition(
            names[1] or _named_after_remedies(resolved),
            names[0],
            resolved,
            None if seeds is None else checks.integer("seeds", seeds, at_least=1),
            text("needs", condition["needs"]) if "needs" in condition else "",
        )


def only_in(condition: Table, otherwise: list[str]) -> list[Any]:
    """The settings to which a `[[condition]]` keeps."""
    names = condition.get("only_in", otherwise)
    if not isinstance(names, list):
        raise ValueError(f"only_in={names!r:.80} is not valid: list settings by name.")
    return names


def rehearsed(condition: Condition) -> Condition:
    """The same row, checked by building it, and with what that showed."""
    if condition.inapplicable:
        return condition
    with at(f"condition {condition.name!r}"):
        try:
            facts = rehearse(condition.settings)
        except checks.NotApplicable as error:
            # Crossing yields combinations that nobody asked for. A row on its own is a mistake.
            if not condition.setting:
                raise
            return replace(condition, inapplicable=str(error))
    return replace(condition, **{**facts, "needs": condition.needs or facts["needs"]})


@contextmanager
def at(place: str) -> Iterator[None]:
    """Say where in a file a bad value stands."""
    try:
        yield
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{place}: {error}") from None


def text(key: str, value: Any) -> str:
    if not isinstance(value, str) or not 0 < len(value) <= 1000:
        raise ValueError(f"{key}={value!r:.80} is not valid: use text of 1 to 1,000 characters.")
    return value


def _named_after_remedies(resolved: Settings) -> str:
    own = [resolved["remedy"]["name"]] if "remedy" in resolved else []
    return " + ".join(map(settings.label, [*settings.remedies(resolved), *own])) or "plain"


def _rescale(resolved: Settings, steps: int) -> None:
    """Change a run's length, keeping each remedy's start and stop at the same fractions of it."""
    for table in settings.remedies(resolved).values():
        for key in ("start", "stop"):
            if table.get(key):
                table[key] = checks.integer(key, table[key]) * steps // resolved["steps"]
    resolved["steps"] = steps
