"""What is known of the sellers: their positions, and a second table of markets and owners."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from curb_audit.reading.cells import joined, key, per_value, ungrouped
from curb_audit.reading.columns import Roles
from curb_audit.reading.names import POSITIONS, best_named, find, words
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
    found = []
    for axis in AXES:
        if name := getattr(options, axis):
            title = find(name, titles)
        else:
            named = [title for title in titles if POSITIONS[axis] & {*words(title)}]
            title = min(named, key=len, default=None)
        if title is None:
            return []
        found.append(title)
    return found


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


def one_place_each(rows: pd.DataFrame, notes: Notes) -> None:
    """Give each seller one position, and a name of its own to each place that shares a name."""
    groups = rows.groupby(["seller", *AXES], observed=True, dropna=False)
    reports = groups.size().rename("count").reset_index()
    places: dict[str, list[tuple[float, float]]] = {}
    chosen = np.full((len(reports), 2), np.nan)
    commonest = reports.dropna().sort_values("count", ascending=False, kind="stable")
    for row, name, north, east, _ in commonest.itertuples():
        own = places.setdefault(name, [])
        near = [p for p in own if max(abs(p[0] - north), abs(p[1] - east)) < SAME_PLACE]
        if not near:
            own.append((north, east))
        chosen[row] = near[0] if near else own[-1]
    names = list(reports["seller"])
    for row, name in enumerate(names):
        if len(places.get(name, ())) == 1:
            chosen[row] = places[name][0]
        elif np.isfinite(chosen[row, 0]):
            names[row] = f"{name} ({chosen[row, 0]:.4f}, {chosen[row, 1]:.4f})"
    if shared := sorted(name for name, own in places.items() if len(own) > 1):
        notes.say(f"These names are at several places, each taken as a seller: {some(shared)}.")
    codes = groups.ngroup().to_numpy()
    rows["seller"] = pd.Categorical(names)[codes]
    rows[AXES] = chosen[codes]


def read_sellers(options: Options, notes: Notes) -> tuple[pd.DataFrame | None, list[Path]]:
    """The table of sellers, if one is given, and its files."""
    if options.sellers is None:
        return None, []
    own = Notes()
    plain = replace(options, sheet=None, separator=None, encoding=None, sellers=None)
    try:
        table, files = read_table(options.sellers, plain, own)
    except ValueError:
        if options.encoding is None:
            raise
        table, files = read_table(options.sellers, replace(plain, encoding=options.encoding), own)
    for line in own.lines():
        notes.say(f"Table of sellers: {line}")
    return table.set_axis(own.locate(table.index.to_numpy())[1]), files


def look_up(
    rows: pd.DataFrame, table: pd.DataFrame, roles: Roles, options: Options, notes: Notes
) -> None:
    """Give each row its market, owner and position, as far as the `table` has such columns."""
    sellers = rows["seller"]
    wanted = per_value(sellers, key)
    by = _key_columns(table, roles["seller"], set(wanted.unique()) - {""})
    if not by:
        raise ValueError(
            f"No seller of the log, such as {sellers.iloc[0]!r}, is in any of the columns "
            f"{some(table.columns)} of --sellers. Spell the sellers alike in both, or name "
            "another column of the log with --seller."
        )
    notes.say(f"Sellers are looked up in {some(by)} of the table of sellers.")
    keys = _keys(table, by, notes)
    if absent := sorted(sellers[~wanted.isin(keys) & (sellers != "")].unique()):
        notes.say(f"Not in the table of sellers: {some(absent)}.")
    rest, found = table.columns.drop(by), []
    if options.radius and "latitude" not in rows:
        places = to_degrees(table[position_columns(table.columns, options)], notes).set_axis(keys)
        known = places[places.index.isin(wanted)].dropna().groupby(level=0)
        if (apart := (known.max() - known.min()).max(axis=1) > SAME_PLACE).any():
            raise ValueError(
                f"--sellers gives {apart.idxmax()!r} two positions. Keep one, or repeat --seller "
                "to add a column of both tables that tells the places apart."
            )
        rows[AXES] = known.first().reindex(wanted).to_numpy()
        found.append("position")
    for role in ("owner",) if options.radius else ("market", "owner"):
        if names := listed(getattr(options, role)):
            titles = [title for name in names if (title := find(name, rest))]
        else:
            titles = best_named(role, rest)[:1]
        if not titles:
            continue
        facts = pd.Series(joined(table, titles).to_numpy(), keys)[lambda s: s.index != ""]
        clashes = per_value(facts, key).groupby(level=0).nunique() > 1
        if clashes.any():
            raise ValueError(f"--sellers gives {clashes.idxmax()!r} two {role}s. Keep one.")
        given = wanted.map(facts[~facts.index.duplicated()]).fillna("")
        rows[role] = np.where(given == "", rows[role], given)
        found.append(role)
        notes.say(f"The {role} is taken from {some(titles)} in the table of sellers (--{role}).")
    if not found and options.radius:
        raise ValueError(
            f"The log has its own positions, and no owner was recognised among {some(rest)} in "
            "--sellers. Name the column with --owner, or leave --sellers out."
        )
    if not found:
        hint = " For its positions, give --radius." if position_columns(rest, options) else ""
        raise ValueError(
            f"No market or owner was recognised among {some(rest)} in --sellers. "
            f"Name the column with --market or --owner.{hint}"
        )
    if "owner" not in found and len(rest) > 1:
        notes.say("The table of sellers gave no owners (--owner).")


def _keys(table: pd.DataFrame, titles: list[str], notes: Notes) -> pd.Series:
    return per_value(ungrouped(joined(table, titles), "seller", notes), key)


def _key_columns(table: pd.DataFrame, in_log: list[str], sellers: set[str]) -> list[str]:
    """The columns titled as the log's sellers are, or else the one that holds the most of them."""
    same = [title for name in in_log if (title := find(name, table.columns))]
    if same and not sellers.isdisjoint(_keys(table, same, Notes())):
        return same
    keys = {title: _keys(table, [title], Notes()) for title in table.columns}
    held = {title: len(sellers.intersection(cells)) for title, cells in keys.items()}
    best = [title for title, count in held.items() if 0 < count == max(held.values())]
    codes = [title for title in best if {"id", "code", "uuid"} & {*words(title)}]
    best = best_named("seller", best) or codes or best
    if any(not keys[title].equals(keys[best[0]]) for title in best[1:]):
        raise ValueError(
            f"The sellers of the log are in each of {some(best)} of --sellers. Give the right "
            f"column the title {(in_log or ['seller'])[0]!r}."
        )
    return best[:1]
