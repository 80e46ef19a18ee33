"""Settings that are valid, but that the rest of an experiment leaves without effect."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from curb_benchmarks.planning.settings import Settings, filled, injects, remedies

# A table, its key, when the key is idle, and why.
RULES: list[tuple[str, str, Callable[[Settings], bool], str]] = [
    ("curb", "inject_every", lambda s: not injects(s), "injection is off"),
    (
        "curb",
        "inject_count",
        lambda s: s["curb"]["injection"] in (False, "none"),
        "injection is off",
    ),
    ("score_in", "max_cycles", lambda s: True, "frozen policies are scored on an endless game"),
]


def notes(conditions: Sequence[Settings]) -> list[str]:
    """A key that takes effect in one condition may be idle in others: files share their tops."""
    found = []
    for table, key, is_idle, reason in RULES:
        changed = [each for each in conditions if _changed(each, table, key)]
        if changed and all(map(is_idle, changed)):
            value = changed[0][table][key]
            found.append(f"{table}.{key} = {value!r} has no effect, since {reason}: remove it.")
    return [*found, *dict.fromkeys(note for each in conditions for note in _never_starts(each))]


def _changed(settings: Settings, table: str, key: str) -> Any:
    given = settings.get(table)
    if not given or key not in given:
        return False
    bare = {"name": given["name"]} if "name" in given else {}
    return given[key] != filled(table, bare).get(key)


def _never_starts(settings: Settings) -> Iterator[str]:
    for name, table in remedies(settings).items():
        if table.get("start", 0) >= settings["steps"]:
            yield (
                f"{name}.start = {table['start']:,} is not before the last of "
                f"{settings['steps']:,} steps, so the remedy never acts: start it earlier."
            )
