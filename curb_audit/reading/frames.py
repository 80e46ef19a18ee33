"""A data frame as a table of text, with its index as columns."""

from functools import partial

import pandas as pd

from curb_audit.reading.cells import per_value, tidy
from curb_audit.reading.options import Options, check_size


def from_frame(frame: pd.DataFrame, name: str, options: Options) -> pd.DataFrame:
    """The cells as text, indexed by row from 1. Levels of titles are joined, as in `price A`."""
    check_size(name, *frame.shape)
    cells = [*_index_columns(frame), *frame.items()]
    table = pd.DataFrame({i: _as_text(column, options) for i, (_, column) in enumerate(cells)})
    table.index = pd.RangeIndex(1, len(table) + 1)
    levels = (title if isinstance(title, tuple) else [title] for title, _ in cells)
    return table.set_axis([" ".join(map(tidy, title)).strip() for title in levels], axis=1)


def _index_columns(frame: pd.DataFrame) -> list[tuple[object, pd.Series]]:
    """The levels of the index that say more than a row's number."""
    found: list[tuple[object, pd.Series]] = []
    for level, title in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if title is None:
            if values.inferred_type in ("datetime64", "datetime", "date", "period"):
                title = "time"
            elif values.dtype.kind == "O":
                title = f"column {level + 1}"
        if title is not None and title not in frame.columns:
            found.append((title, pd.Series(values)))
    return found


def _as_text(cells: pd.Series, options: Options) -> pd.Series:
    cells, spell = cells.reset_index(drop=True), partial(tidy, decimal=options.decimal)
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.start_time
    if cells.dtype.kind == "M":  # In bulk, for speed.
        cells = cells.astype(str).where(cells.notna(), "")
    elif str(cells.dtype).lower() == "float32":  # By way of its own short spelling.
        cells = cells.astype("float32").astype(str).astype(float)
    try:
        return per_value(cells, spell)
    except TypeError:  # Lists and other cells that cannot be hashed.
        return per_value(cells.map(str), spell)
