"""JSON and JSON Lines as a table, with a row for each of the innermost records."""

import json
import re
from typing import Any

import pandas as pd

from curb_audit.reading.cells import DATE
from curb_audit.reading.names import best_named
from curb_audit.reading.notes import Notes
from curb_audit.reading.options import CELLS, ROWS, check_size

START = re.compile(rb"""\s*(\{\s*["}]|\[\s*[\[{\]])""")
Row = dict[str, Any]
_VAGUE = {"id", "name", "code", "type", "value", "amount"}
_SPACE = re.compile(r"\s*")


def from_json(data: bytes, name: str, notes: Notes) -> pd.DataFrame:
    """Numbers keep their spelling, and a nested field gets a title such as `station.name`."""
    ROWS.check(name, data.count(b"{"))
    CELLS.check(name, data.count(b","))
    try:
        values = _parsed(data.decode(), name)
        whole = values[0] if len(values) == 1 else values
        if (table := _by_columns(whole)) is not None:
            return table
        rows = _rows(whole, "", notes)
    except RecursionError:
        raise ValueError(f"{name} is nested too deeply. Write a record for each price.") from None
    check_size(name, len(rows), len({title for row in rows for title in row}))
    return pd.DataFrame(rows, dtype=object)


def _parsed(text: str, name: str) -> list[Any]:
    """One value for JSON, and one for each line of JSON Lines."""
    decoder = json.JSONDecoder(parse_float=str, parse_int=str)
    values, place = [], 0
    while (space := _SPACE.match(text, place)) and space.end() < len(text):
        try:
            value, place = decoder.raw_decode(text, space.end())
        except json.JSONDecodeError as error:
            raise ValueError(
                f"{name}, line {error.lineno}, is not valid JSON ({error.msg}). Mend that line."
            ) from None
        values.append(value)
    return values


def _by_columns(whole: Any) -> pd.DataFrame | None:
    """The layouts that name each column once, as data frames and many services write them."""
    if isinstance(whole, list):
        if len(whole) < 2 or not all(map(_is_flat_list, whole)):
            return None
        whole = {"columns": whole[0], "data": whole[1:]}
    if _is_flat_list(whole.get("columns")) and isinstance(whole.get("data"), list):
        width = len(whole["columns"])
        if all(_is_flat_list(row) and len(row) == width for row in whole["data"]):
            return pd.DataFrame(whole["data"], columns=whole["columns"], dtype=object)
    columns = list(whole.values())
    if columns and all(map(_is_flat_list, columns)) and len({*map(len, columns)}) == 1:
        return pd.DataFrame(whole, dtype=object)
    if best_named("time", whole) and all(isinstance(column, dict) for column in columns):
        numbered = all(row.isdigit() for column in columns for row in column)
        return pd.DataFrame(whole, dtype=object) if numbered else None
    return None


def _is_flat_list(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(item, dict | list) for item in value)


def _rows(value: Any, name: str, notes: Notes) -> list[Row]:
    """The rows within a value that stands under a `name`."""
    if isinstance(value, list):
        return [row for item in value for row in _rows(item, name, notes)]
    if not isinstance(value, dict):
        return []
    if _is_keyed(value):
        dated = all(re.fullmatch(DATE, key) for key in value)
        title = "date" if dated else _singular(name) if _names_a_role(name) else "key"
        return [
            _within({title: key}, row, name)
            for key, item in value.items()
            for row in _rows(item, name if title == "key" else "", notes)
        ]
    shared: Row = {}
    lists: dict[str, list[Row]] = {}
    for key, item in value.items():
        title = f"{_singular(name)}.{key}" if name and key.lower() in _VAGUE else key
        if not isinstance(item, dict | list):
            shared[title] = item
        else:
            _gather(item, key, shared, lists, notes)
    if not lists:
        return [shared]
    chosen = max(lists, key=lambda key: (bool(best_named("price", lists[key][0])), len(lists[key])))
    for other in sorted(lists.keys() - {chosen}):
        notes.say(f"The records in {chosen!r} were read, and not those in {other!r}.")
    return [_within(shared, row, chosen) for row in lists[chosen]]


def _gather(value: Any, path: str, shared: Row, lists: dict[str, list[Row]], notes: Notes) -> None:
    """Sort a nested field into single values, which all rows share, and lists of records."""
    if isinstance(value, dict) and not _is_keyed(value):
        for key, item in value.items():
            _gather(item, f"{path}.{key}", shared, lists, notes)
    elif not isinstance(value, dict | list):
        shared[path] = value
    elif _is_flat_list(value):
        shared[path] = " ".join(map(str, value))
    elif rows := _rows(value, path.rpartition(".")[2], notes):
        lists[path] = rows


def _is_keyed(value: Row) -> bool:
    """Whether an object's keys are data, such as dates or sellers, and not the names of fields."""
    items = list(value.values())
    if not items or not all(isinstance(item, dict | list) for item in items):
        return False
    if any(map(_is_flat_list, filter(None, items))):
        return False
    if all(re.search(r"\d", key) for key in value):
        return True
    records = [item[0] if isinstance(item, list) else item for item in items if item]
    fields = {frozenset(record) if isinstance(record, dict) else None for record in records}
    return len(records) > 1 and len(fields) == 1 and not any(map(_names_a_role, value))


def _names_a_role(name: str) -> bool:
    return any(best_named(role, [_singular(name)]) for role in ("seller", "product", "market"))


def _singular(name: str) -> str:
    return name.removesuffix("s")


def _within(outer: Row, inner: Row, name: str) -> Row:
    """Both records as one. Where they share a title, the outer one is told apart."""
    apart = {f"{key} of {name or 'all'}" if key in inner else key: outer[key] for key in outer}
    return apart | inner
