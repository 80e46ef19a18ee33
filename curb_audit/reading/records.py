"""JSON and JSON Lines as a table, with a row for each of the innermost records."""

import json
import re
from typing import Any

import pandas as pd

from curb_audit.reading.names import best_named, stem
from curb_audit.reading.notes import some
from curb_audit.reading.options import CELLS, ROWS, check_size

START = re.compile(rb"""\s*(\{\s*["}]|\[\s*[\[{\]])""")
Row = dict[str, Any]
_SPACE = re.compile(r"\s*")


def from_json(data: bytes, name: str) -> pd.DataFrame:
    """A nested field gets a title such as `station.name`."""
    ROWS.check(name, data.count(b"{"))
    CELLS.check(name, data.count(b","))
    try:
        values = _parsed(data.decode(), name)
        whole = values[0] if len(values) == 1 else values
        if (table := _by_columns(whole)) is not None:
            return table
        rows = _rows(whole)
    except RecursionError:
        raise ValueError(f"{name} is nested too deeply. Write a record for each price.") from None
    check_size(name, len(rows), len({title for row in rows for title in row}))
    return pd.DataFrame(rows, dtype=object)


def _parsed(text: str, name: str) -> list[Any]:
    """One value for JSON, and one for each line of JSON Lines."""
    decoder = json.JSONDecoder(parse_int=str)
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


def _rows(value: Any, path: str = "", listed: bool = False) -> list[Row]:
    """A row for each innermost record of a list, with the fields of those around it."""
    if isinstance(value, list) and not _is_flat_list(value):
        name = path.rpartition(".")[2].removesuffix("s")
        return [row for item in value for row in _rows(item, name, listed=True)]
    if not isinstance(value, dict):
        return [{path: " ".join(map(str, value)) if isinstance(value, list) else value}]
    shared, lists = Row(), {}
    for key, item in value.items():
        # In a list of stations, `price` needs no prefix, but `id` does.
        inner = _rows(item, key if not path or (listed and stem(key)) else f"{path}.{key}")
        if len(inner) > 1 or (isinstance(item, list) and not _is_flat_list(item)):
            lists[key] = inner or [{}]
        else:
            shared |= inner[0]
    keys = [key for key in lists if best_named("price", lists[key][0])] or [*lists]
    if len(keys) > 1:
        raise ValueError(f"A JSON record has the lists {some(keys)}. Put all prices in one.")
    return [shared | row for key in keys for row in lists[key]] or [shared]
