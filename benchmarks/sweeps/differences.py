"""How stored settings differ from those that are asked for, and what would restore them."""

import json
from dataclasses import replace
from typing import Any

from curb_agents.learners.registry import LANGUAGE_MODEL
from curb_benchmarks.planning import settings
from curb_benchmarks.planning.conditions import Condition
from curb_benchmarks.planning.experiment import Experiment

_ABOUT_A_RUN = ("format_version", "condition", "seed", "packages")
_FREE_TO_CHANGE = ("transcript", "attempts", "max_calls", "retries", "timeout", "progress")
"""The arguments of a language model that decide only whether its run gets to the end."""


def follow_renames(stored: Experiment, wanted: Experiment) -> tuple[Experiment, Experiment]:
    """Both again, so that a condition which has only changed its name keeps its folder."""
    before = {row.name: row for row in stored.conditions}
    names = {row.name for row in wanted.conditions}
    gone = [row for row in stored.conditions if row.name not in names and stored.seeds_of(row)]
    rows = []
    for row in wanted.conditions:
        if old := before.get(row.name):
            row = replace(row, stored_as=old.stored_as)
        elif old := next((o for o in gone if row.settings and _alike(o, row)), None):
            gone.remove(old)
            before[old.name] = replace(old, treatment=row.treatment, setting=row.setting)
            row = replace(row, stored_as=old.stored_as or old.name)
        rows.append(row)
    return replace(stored, conditions=[*before.values()]), replace(wanted, conditions=rows)


def _alike(stored: Condition, wanted: Condition) -> bool:
    return stored.swept == wanted.swept and not changed(stored.settings, wanted.settings)


def difference(stored: Experiment, wanted: Experiment) -> str | None:
    """Why `wanted` cannot go on from `stored`, and the line that would let it, if there is one.

    More seeds or more conditions are no obstacle.
    """
    by_name = {condition.name: condition for condition in wanted.conditions}
    for condition in stored.conditions:
        if not (seeds := stored.seeds_of(condition)):
            continue
        if not (now := by_name.get(condition.name) or _named_more_fully(condition, wanted)):
            return f"(a condition {condition.name!r}):"
        if now.settings and (change := changed(condition.settings, now.settings)):
            way = "" if _needs_two_lines(condition, stored) else _way_back(condition, now)
            return f"({condition.name!r} had {change}):{way}"
        if seeds[0] not in wanted.seeds_of(now) or seeds[-1] not in wanted.seeds_of(now):
            return f"(seeds {seeds[0]} to {seeds[-1]}):"
    return None


def _named_more_fully(stored: Condition, wanted: Experiment) -> Condition | None:
    """The row that `stored` may be, were it not for its settings, such as "CURB nash (ours)"."""
    rows = (row for row in wanted.conditions if row.name.startswith(f"{stored.name} "))
    return next((row for row in rows if _way_back(stored, row)), None)


def _needs_two_lines(condition: Condition, stored: Experiment) -> bool:
    """Whether of the rows that one table of a file makes, only some have injection."""
    rows = [
        row
        for row in stored.conditions
        if row.treatment == condition.treatment or (row.swept and row.series == condition.series)
    ]
    injecting = {settings.injects(row.settings) for row in rows if row.settings.get("curb")}
    return len(injecting) > 1 and "curb.injection" not in condition.swept


def _way_back(stored: Condition, wanted: Condition) -> str:
    """The line that gives a condition its stored CURB again, where nothing else differs."""
    curb = stored.settings.get("curb")
    if not curb or curb["injection"] == settings.SOME_FIRMS:
        return ""
    if changed(stored.settings, {**wanted.settings, "curb": curb}):
        return ""
    usual, given = settings.filled("curb", {}), wanted.settings.get("curb") or {}
    keys = [key for key in curb if not curb[key] == usual.get(key) == given.get(key, curb[key])]
    pairs = [
        f"{key} = {_as_toml(curb[key])}"
        for key in keys
        if f"curb.{key}" not in wanted.swept and curb[key] is not None
    ]
    line = f"curb = {{ {', '.join(pairs)} }}"
    return f" to go on with them, give it the line `{line}` in your file. Otherwise" * bool(pairs)


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_as_toml(each)}' for key, each in value.items())} }}"
    return json.dumps(value, ensure_ascii=False)


def changed(stored: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    stored, wanted = _in_training(stored), _in_training(wanted)
    for key in [*wanted, *stored.keys() - {*wanted, *_ABOUT_A_RUN}]:
        before, value = stored.get(key, False), wanted.get(key, False)
        if isinstance(before, dict) and isinstance(value, dict) and before != value:
            if before.get("name") == value.get("name") and key != "remedy":
                # A parameter added since the results were stored takes its default.
                before = json.loads(json.dumps(settings.filled(key, before), default=str))
            for inner in [*before, *value]:
                if before.get(inner) != value.get(inner):
                    return f"{key}.{inner} = {before.get(inner)!r}"
        elif before != value:
            return f"{key} = {before!r}"
    return None


def _in_training(given: dict[str, Any]) -> dict[str, Any]:
    """Settings without those that leave a run's training as it is."""

    def of_learner(table: Any) -> Any:
        paid = isinstance(table, dict) and table.get("name") == LANGUAGE_MODEL
        return table | dict.fromkeys(_FREE_TO_CHANGE) if paid else table

    listed = [of_learner(table) for table in given.get("learners") or ()] or False
    learners = {"learner": of_learner(given.get("learner", False)), "learners": listed}
    return given | learners | {"max_periods": False}
