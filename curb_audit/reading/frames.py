"""A data frame as a table of text, with its index and the levels of its columns as columns."""

import re

import pandas as pd

from curb_audit.reading.cells import DATE, per_value, tidy
from curb_audit.reading.names import best_named
from curb_audit.reading.notes import Notes, some
from curb_audit.reading.options import Options, check_size, listed


def from_frame(frame: pd.DataFrame, name: str, options: Options, notes: Notes) -> pd.DataFrame:
    """The cells as text, indexed by row from 1."""
    check_size(name, *frame.shape)
    cells = [*_index_columns(frame), *frame.items()]
    table = pd.DataFrame({i: _as_text(column) for i, (_, column) in enumerate(cells)})
    table.index = pd.RangeIndex(1, len(table) + 1)
    titles = [title if isinstance(title, tuple) else (title,) for title, _ in cells]
    levels = [[tidy(part) for part in title] for title in titles]
    if frame.columns.nlevels > 1 and any(all(title[1:]) and title[1:] for title in levels):
        return _stacked(table, levels, list(frame.columns.names), options, notes)
    table.columns = [" ".join(title).strip() for title in levels]
    return table


def _index_columns(frame: pd.DataFrame) -> list[tuple[object, pd.Series]]:
    """The levels of the index that say more than a row's number."""
    found: list[tuple[object, pd.Series]] = []
    for level, title in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if title is None and len(values):
            if isinstance(values, pd.PeriodIndex) or re.fullmatch(DATE, tidy(values[0])):
                title = "time"
            elif frame.index.nlevels > 1 and values.dtype.kind == "O":
                title = f"level {level + 1}"
        if title is not None and title not in frame.columns:
            found.append((title, pd.Series(values)))
    return found


def _as_text(cells: pd.Series) -> pd.Series:
    cells = cells.reset_index(drop=True)
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.start_time
    if cells.dtype.kind == "M" or str(cells.dtype).lower() == "float32":
        # In bulk for speed, and so that a float32 keeps its own short spelling.
        cells = cells.astype(str).where(cells.notna(), "")
    try:
        return per_value(cells, tidy)
    except TypeError:  # Lists and other cells that cannot be hashed.
        return per_value(cells.map(str), tidy)


def _stacked(
    table: pd.DataFrame,
    titles: list[list[str]],
    names: list[object],
    options: Options,
    notes: Notes,
) -> pd.DataFrame:
    """Columns such as ("price", "A") and ("cost", "A") as a block of rows for each seller."""
    plain = {i: title[0] for i, title in enumerate(titles) if not any(title[1:])}
    nested = {i: title for i, title in enumerate(titles) if i not in plain}
    values = [{title[level] for title in nested.values()} for level in range(len(names))]
    # One level may say what the numbers are. The others say whose they are.
    holds_prices = [
        bool(best_named("price", level) or level & {*listed(options.price)}) for level in values
    ]
    fields = holds_prices.index(True) if any(holds_prices) else None
    keys = {level: tidy(name) for level, name in enumerate(names) if level != fields}
    unnamed = [level for level, name in keys.items() if not name]
    if len(unnamed) > 1:
        raise ValueError(
            f"The columns have several levels, as in {some(next(iter(nested.values())))}. Name the "
            "levels, as with rename_axis(columns=['product', 'seller'])."
        )
    for level in unnamed:
        named = best_named("seller", [*plain.values(), *keys.values()])
        keys[level] = "product" if named else "seller"
    blocks: dict[tuple[str, ...], dict[str, pd.Series]] = {}
    for i, title in nested.items():
        block = blocks.setdefault(tuple(title[level] for level in keys), {})
        field = "price" if fields is None else title[fields]
        if field in block:
            raise ValueError(f"There are two columns named {tuple(title)}. Rename one.")
        block[field] = table[i]
    notes.say(f"The levels of the columns were read as {some(keys.values())}.")
    shared = {title: table[i] for i, title in plain.items()}
    return pd.concat(
        pd.DataFrame(shared | dict(zip(keys.values(), labels, strict=True)) | block)
        for labels, block in blocks.items()
    ).fillna("")
