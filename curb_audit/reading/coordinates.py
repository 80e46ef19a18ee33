"""Where the sellers are, in degrees of latitude and longitude."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from curb_audit.reading.cells import per_value
from curb_audit.reading.names import compact, find, words
from curb_audit.reading.notes import Notes, first, some
from curb_audit.reading.options import Options

AXES = ["latitude", "longitude"]
SAME_PLACE = 0.001
"""Degrees, about 100 metres, within which two positions of one name are one seller."""
_TITLES = {
    "latitude": {"latitude", "lat", "latitudine", "latitud", "breite", "breitengrad"},
    "longitude": {"longitude", "lon", "lng", "long", "longitudine", "longitud", "langengrad"},
}
_MOST = {"latitude": 90, "longitude": 180}
_SCALE = 100_000


def is_position(title: str) -> bool:
    return any(compact(title) in titles for titles in _TITLES.values())


def position_columns(titles: Collection[str], options: Options) -> list[str]:
    """The columns of latitude and longitude, or none unless both are among the `titles`."""
    found = []
    for axis in AXES:
        if name := getattr(options, axis):
            title = find(name, titles)
        else:
            named = [title for title in titles if _TITLES[axis] & {*words(title)}]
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
