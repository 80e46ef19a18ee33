"""What is known of the sellers: their positions, and a second table of markets and owners."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from curb_audit.reading.cells import joined, key, per_value, ungrouped
from curb_audit.reading.columns import Roles
from curb_audit.reading.names import WORDS, best_named, find, stem, words
from curb_audit.reading.notes import Notes, first, some
from curb_audit.reading.options import Options, listed
from curb_audit.reading.sources import read_table

AXES = ["latitude", "longitude"]
SAME_PLACE = 0.001
"""Degrees, about 100 metres, within which two positions of one name are one seller."""
_MOST = {"latitude": 90, "longitude": 180}
_SCALE = 100_000


def position_columns(titles: Collection[str], options: Options) -> list[str]:
    """The columns of latitude and longitude, or none unless both are among the `titles`."""
    found: list[str] = []
    for axis in AXES:
        named = sorted((title for title in titles if {*WORDS[axis]} & {*words(title)}), key=len)
        found += filter(None, [find(getattr(options, axis) or "".join(named[:1]), titles)])
    return found if len(found) == 2 else []


def to_degrees(cells: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Two columns of text as `latitude` and `longitude`, which are NaN where one is missing."""
    degrees = pd.DataFrame(index=cells.index)
    for axis, (title, column) in zip(AXES, cells.items(), strict=True):
        degrees[axis] = per_value(column, _degrees, float)
        notes.say(f"The {axis} is taken from {title!r} (--{axis}).")
    # Publishers write 0, 0 for a position that they do not know.
    known = degrees.notna().all(axis=1).to_numpy() & (degrees != 0).any(axis=1).to_numpy()
    if not known.any():
        raise ValueError(
            f"{some(cells.columns)} hold no position, as {first(cells.iloc[:, 0])} shows. "
            "Write degrees such as 45.4642, or name other columns with --latitude and --longitude."
        )
    degrees.loc[~known] = np.nan
    # Metres on a map's grid look alike, so the titles must say degrees and the result be France.
    north, east = degrees.median() / _SCALE
    titled = position_columns(cells.columns, Options())
    if titled and 41 < north < 51.5 and -5.5 < east < 9.6:
        notes.say(f"Positions were divided by {_SCALE:,}, as France publishes them.")
        degrees /= _SCALE
    for axis, (_, column) in zip(AXES, cells.items(), strict=True):
        if (beyond := degrees[axis].abs() > _MOST[axis]).any():
            raise ValueError(
                f"The {axis} {first(column[beyond.to_numpy()])} is not between -{_MOST[axis]} and "
                f"{_MOST[axis]}. Write it in degrees, or name another column with --{axis}."
            )
    return degrees


def _degrees(cell: str) -> float:
    number = cell.upper().replace(",", ".").replace("−", "-")
    try:
        value = float(number.rstrip("NSEW° "))
    except ValueError:
        return np.nan
    return -abs(value) if number.endswith(("S", "W")) else value


def one_place_each(places: pd.DataFrame, where: str) -> pd.DataFrame:
    """Positions that are indexed by seller, with one row for each seller."""
    known = places.dropna().groupby(level=0, observed=True)
    if (apart := (known.max() - known.min()).max(axis=1) > SAME_PLACE).any():
        raise ValueError(
            f"{where} gives {apart.idxmax()!r} two positions. Keep one, or repeat --seller to add "
            "a column that tells the places apart, such as the latitude."
        )
    return known.median()


def read_sellers(options: Options, notes: Notes) -> tuple[pd.DataFrame | None, list[Path]]:
    """The table of sellers, if one is given, and its files."""
    if options.sellers is None:
        return None, []
    spelling = Options(encoding=options.encoding, decimal=options.decimal)
    table, files = read_table(options.sellers, spelling, own := Notes())
    for line in own.lines():
        notes.say(f"Table of sellers: {line}")
    return table, files


def by_key(table: pd.DataFrame, sellers: pd.Series, roles: Roles, notes: Notes) -> pd.DataFrame:
    """The table, indexed by the one column that is titled as a seller and has the log's sellers."""
    wanted = set(_keys(sellers.drop_duplicates())) - {""}
    same = [title for name in roles["seller"] if (title := find(name, table.columns))]
    titled = [[t] for t in table if not stem(t) or best_named("seller", [t])]
    found = [by for by in ([same] if same else titled) if wanted & {*_keys(joined(table, by))}]
    if len({tuple(_keys(joined(table, by))) for by in found}) != 1:
        raise ValueError(
            f"It is not clear which of {some(table.columns)} in --sellers has the log's sellers, "
            f"such as {sellers.iloc[0]!r}. Title that one as the log's is, and spell them alike."
        )
    notes.say(f"Sellers are looked up in {some(found[0])} of the table of sellers.")
    return table.drop(columns=found[0]).set_axis(list(_keys(joined(table, found[0]))))


def look_up(rows: pd.DataFrame, table: pd.DataFrame, options: Options, notes: Notes) -> None:
    """Give each row its market, owner and position, as far as the `table` has such columns."""
    sellers, keys, rest, found = rows["seller"], table.index, table.columns, []
    wanted = per_value(sellers, key)
    if absent := sorted(sellers[~wanted.isin(keys) & (sellers != "")].unique()):
        notes.say(f"Not in the table of sellers: {some(absent)}.")
    if options.radius and "latitude" not in rows:
        places = to_degrees(table[position_columns(rest, options)], notes)
        known = one_place_each(places[places.index.isin(wanted)], "--sellers")
        rows[AXES] = known.reindex(wanted).to_numpy()
        found.append("position")
    for role in ("owner",) if options.radius else ("market", "owner"):
        if names := listed(getattr(options, role)):
            titles = [title for name in names if (title := find(name, rest))]
        else:
            titles = best_named(role, rest)[:1]
        if not titles:
            continue
        facts = joined(table, titles)[keys != ""]
        clashes = per_value(facts, key).groupby(level=0).nunique() > 1
        if clashes.any():
            raise ValueError(f"--sellers gives {clashes.idxmax()!r} two {role}s. Keep one.")
        given = wanted.map(facts[~facts.index.duplicated()]).fillna("")
        rows[role] = np.where(given == "", rows[role], given)
        found.append(role)
        notes.say(f"The {role} is taken from {some(titles)} in the table of sellers (--{role}).")
    if not found and not full_names(table, []):
        raise ValueError(
            f"No market, owner or name was recognised among {some(rest)} in --sellers. Name the "
            "column with --market or --owner. For positions, give --radius."
        )


def full_names(table: pd.DataFrame, by: list[str]) -> dict[str, str]:
    """Names by key: of a table `by_key`, or of a log, where a bare `name` may be a product's."""
    named = [title for title in table if title not in by and {*WORDS["name"]} & {*words(title)}]
    titles = best_named("seller", named) or [t for t in named if not (by or words(t)[1:])]
    keys = _keys(joined(table, by)) if by and titles else table.index
    return dict(zip(keys, table[titles[0]], strict=True)) if titles else {}


def _keys(sellers: pd.Series) -> pd.Series:
    return per_value(ungrouped(sellers, "seller", Notes()), key)
