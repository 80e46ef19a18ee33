"""A source of any layout as clean rows, one for each report of a price."""

import itertools
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from curb_audit.reading import seller_details as details
from curb_audit.reading.cells import joined, key, per_value, to_numbers, ungrouped, unified
from curb_audit.reading.columns import Roles, assign
from curb_audit.reading.notes import PART, Notes, first, some, with_guesses
from curb_audit.reading.options import ROWS, Options, Source, listed
from curb_audit.reading.seller_details import AXES
from curb_audit.reading.sources import read_table, source_name
from curb_audit.reading.time_columns import written_times
from curb_audit.reading.times import to_times

Table: TypeAlias = pd.DataFrame
SERIES = ["product", "market", "seller"]
DIGITS = 9
"""The significant digits to which prices are compared."""
ONE_MARKET = "all"
FAR = 5
"""The factor beyond which a price is unlike others."""
_TOTALS = {"total", "totals", "grand total", "sum", "average", "mean", "summe", "gesamt", "totale"}
_NINES = re.compile(r"9{3,}([.,](9+0?|0+))?|9+[.,]9{3}0?")
_DETAILS = ("owner", "time", "offset", "price", "ticks", "cost", "series")
_NAMES = ("seller", "market", "product", "owner")


@dataclass(frozen=True, eq=False)
class Log:
    """A price log as it was read.

    Attributes:
        rows: `product`, `market`, `seller`, `owner`, `time`, `offset`, `price`, `ticks`, `cost`
            and the number of the `series`, sorted by series and time and indexed by source row.
            Where there are several files, `notes.locate` turns that index into files and rows.
        dated: Whether `time` is in seconds since 1970 in UTC, to which the local clock adds
            `offset`. Otherwise it is the log's own number of a period.
        radius: The kilometres within which sellers are rivals, if given. The rows then have each
            seller's `latitude` and `longitude` in degrees, and all are in one market.
        files: Every file on disk that was given as input.
        names: By the `key` of a seller's code, its name, where a table gives one.
    """

    name: str
    rows: Table
    dated: bool
    notes: Notes
    radius: float | None = None
    files: list[Path] = field(default_factory=list)
    names: dict[str, str] = field(default_factory=dict)

    @property
    def changes(self) -> Table:
        """The events: rows whose price differs from the seller's last, with the `change`."""
        change = self.rows.groupby("series")["price"].diff()
        moved = (change.abs() > 0).to_numpy()
        return self.rows.assign(change=change.to_numpy())[moved]


def read_log(source: Source, **options: Any) -> Log:
    """Read a path, a list of paths or a data frame. The keywords are the fields of `Options`."""
    chosen, notes = Options(**options), Notes()
    with with_guesses(notes):
        return _read_log(source, chosen, notes)


def _read_log(source: Source, options: Options, notes: Notes) -> Log:
    table, files = read_table(source, options, notes)
    sellers, more_files = details.read_sellers(options, notes)
    elsewhere = [] if sellers is None else list(sellers.columns)
    position = details.position_columns(table.columns, options) if options.radius else []
    placed = any(details.position_columns(titles, options) for titles in (table.columns, elsewhere))
    if options.radius and not placed:
        raise ValueError(
            "--radius needs the columns of latitude and longitude in one table, but there are "
            f"{some([*table.columns, *elsewhere], 30)}. Name them with --latitude and "
            "--longitude, or give a table that has them with --sellers."
        )
    titles = [title for title in table if title not in position or title in listed(options.seller)]
    roles = assign(titles, source, options, elsewhere, notes)
    name = source_name(source)
    ROWS.check(f"{name}, with a row for each price,", len(table) * len(roles["price"]))

    table = _filled_down(_without_total(table, roles, notes), roles, options.fill_down, notes)
    rows, dated = _timed(table, roles, options, notes)
    # An exclusion quotes the `cell`: here the time, and later the price.
    if (timeless := rows["time"].isna().to_numpy()).any():
        rows = _leave_out(rows, timeless, "a row without a valid time", notes)
        table = table[~timeless]
    if position:
        rows[AXES] = details.to_degrees(table[position], notes).to_numpy()
    rows = _long(rows, table, roles, options, notes)
    names = details.full_names(table, roles["seller"]) if roles["seller"] else {}
    if sellers is not None:
        sellers = details.by_key(sellers, rows["seller"], roles, notes)
        names |= details.full_names(sellers, [])
    rows = _named(rows, sellers, options, notes)
    if options.radius:
        places = details.one_place_each(rows.set_index("seller")[AXES], name)
        rows[AXES] = places.reindex(rows["seller"]).to_numpy()
        rows = _leave_out(rows, rows["latitude"].isna(), "a seller without a position", notes)
    elif list(rows["market"].cat.categories) == [ONE_MARKET]:
        flags = "--market or --radius" if placed else "--market"
        notes.say(f"No markets are given, so all sellers are taken to be rivals ({flags}).")
    rows["price"] = to_numbers(rows["cell"], "price", options.decimal, notes)
    if options.price is None and not roles["seller"]:
        _require_like_prices(rows)
    rows = _clean(rows, table.drop(columns=[*itertools.chain(*roles.values())]), notes)
    kept = [*SERIES, *_DETAILS, *(AXES if options.radius else [])]
    return Log(name, rows[kept], dated, notes, options.radius, files + more_files, names)


def _require_like_prices(rows: Table) -> None:
    """Refuse to take each column for a seller, if some cannot hold prices like the others'."""
    levels = rows["price"].where(rows["price"] > 0).groupby(rows["seller"], observed=True).median()
    ratios = levels / levels.quantile(0.5, interpolation="lower")
    if len(odd := levels.index[~ratios.between(1 / FAR, FAR)]):
        raise ValueError(
            f"The columns {some(odd)} may not be sellers' prices, as the others are taken to be. "
            "Give --price for each column of prices."
        )


def _without_total(table: Table, roles: Roles, notes: Notes) -> Table:
    """A file's last row of totals has no time, and must not be given the one above it."""
    ends = np.flatnonzero(np.diff(table.index // PART, append=-1))
    times = table[roles["time"][0]]
    totals = [
        end
        for end in ends[ends > 0]
        if not times.iloc[end] and not _TOTALS.isdisjoint(map(key, table.iloc[end]))
    ]
    if not totals:
        return table
    notes.exclude("a row of totals", table.iloc[totals, 0])
    return table.iloc[np.delete(np.arange(len(table)), totals)]


def _filled_down(table: Table, roles: Roles, wanted: bool | None, notes: Notes) -> Table:
    """The table with blanks that mean "as above" filled in."""
    priced = (table[roles["price"]] != "").any(axis=1)
    titles = list(dict.fromkeys(title for role in ("time", *_NAMES) for title in roles[role]))
    blank = table[titles] == ""
    # A block starts with a full row. A blank in a row that starts one is a missing value.
    keys = [title for title in titles if title not in roles["owner"]]
    gaps = blank[keys].any(axis=1) & priced
    if wanted is None:
        lead = [*roles["seller"], *roles["time"]]
        wanted = (blank[lead].any(axis=1) & priced).sum() > max(2, 0.2 * priced.sum())
    if not wanted or not gaps.any():
        return table
    table = table.copy()
    places = np.arange(len(table))
    continues = blank[roles["seller"]].all(axis=1)
    for title in titles:
        fill = blank[title] & priced & (continues if title in roles["owner"] else True)
        above = np.maximum.accumulate(np.where(fill | ~priced, 0, places))
        table[title] = np.where(fill, table[title].to_numpy()[above], table[title])
    notes.say(f'Blanks in {gaps.sum():,} rows were taken to mean "as above" (--no-fill-down).')
    return table


def _timed(table: Table, roles: Roles, options: Options, notes: Notes) -> tuple[Table, bool]:
    """Each row's names and time, which is NaN where there is none."""
    written = written_times(table, roles["time"])
    times = to_times(written, options, notes)
    unread = np.isnan(times.moments) & (written.to_numpy() != "")
    if np.isnan(times.moments).all() or unread.sum() > max(3, 0.05 * len(table)):
        raise ValueError(
            f"{unread.sum():,} times in {some(roles['time'])} cannot be read, such as "
            f"{first(written[unread])}. Write them like 2024-01-31 14:05, or name another "
            "column with --time."
        )
    rows = pd.DataFrame({role: joined(table, roles[role]) for role in _NAMES})
    rows = rows.assign(time=times.moments, offset=times.offsets, cell=written)
    return rows, times.dated


def _costs(cells: pd.Series, options: Options, notes: Notes) -> np.ndarray:
    costs = to_numbers(cells, "cost", options.decimal, notes)
    if (costs > 0).any():
        costs[costs <= 0] = np.nan
    if len(missing := cells[np.isnan(costs)]):
        notes.say(f"{len(missing):,} rows have no usable cost, such as {first(missing)}.")
    return costs


def _long(rows: Table, table: Table, roles: Roles, options: Options, notes: Notes) -> Table:
    """A row for each cell of prices. The titles of several columns name products or sellers."""
    titles = roles["price"]
    costs: list[Any] = [_costs(table[title], options, notes) for title in roles["cost"]] or [np.nan]
    if len(titles) == 1:
        return rows.assign(cell=table[titles[0]], cost=costs[0])
    role = "product" if roles["seller"] else "seller"
    before = rows[role].where(rows[role] == "", rows[role] + " / ")

    def part(title: str, cost: object) -> Table:
        names = per_value(before, lambda start: start + title)
        return rows.assign(**{"cell": table[title], "cost": cost, role: names})

    return pd.concat(map(part, titles, itertools.cycle(costs)))


def _named(rows: Table, sellers: Table | None, options: Options, notes: Notes) -> Table:
    """The rows that have a seller, a market and a product, each in one spelling."""
    for role in _NAMES:
        rows[role] = ungrouped(rows[role], role, notes)
    if sellers is not None:
        details.look_up(rows, sellers, options, notes)
    for role in SERIES[::-1]:
        if not (blank := rows[role] == "").all():
            rows = _leave_out(rows, blank, f"a row without a {role}", notes)
    if (rows["market"] == "").all():
        rows["market"] = ONE_MARKET
    for name in listed(options.independent):
        free = per_value(rows["owner"], key) == key(name)
        if not free.any():
            owners = some(sorted(set(rows["owner"]) - {""})) or "not given (--owner)"
            raise ValueError(f"--independent is {name!r}, but the owners are {owners}.")
        rows["owner"] = rows["owner"].mask(free, "")
    for role in _NAMES:
        times = rows["time"] if role == "seller" else None
        rows[role] = unified(rows[role], role, times, notes).astype("category")
    return rows


def _leave_out(rows: Table, bad: object, reason: str, notes: Notes) -> Table:
    """`rows` without the `bad` ones, which are recorded with their `cell`."""
    chosen = np.asarray(bad)
    if not chosen.any():
        return rows
    notes.exclude(reason, rows.loc[chosen, "cell"])
    return rows[~chosen].copy()


def _clean(rows: Table, unused: Table, notes: Notes) -> Table:
    """One report for each series and time, in order. A price of NaN means "not on sale"."""
    rows = _leave_out(rows, rows["cell"] == "", "a blank price", notes)
    rows = _leave_out(rows, rows["price"].isna(), "a price that is no number", notes)
    withdrawn = rows["price"] <= 0
    notes.exclude("a price of zero or less, taken as not on sale", rows.loc[withdrawn, "cell"])
    series = rows.groupby(SERIES, observed=True).ngroup()
    rows = rows.assign(price=rows["price"].mask(withdrawn), series=series)
    ratio = rows["price"] / rows.groupby("series")["price"].transform("median")
    nines = (ratio > FAR).to_numpy(copy=True)
    nines[nines] = [bool(_NINES.fullmatch(cell)) for cell in rows["cell"][nines]]
    if len(far := rows["cell"][((ratio > FAR) | (ratio < 1 / FAR)) & ~nines]):
        notes.say(f"{len(far):,} prices far from the usual are kept, such as {first(far)}.")
    rows = _leave_out(rows, nines, "a placeholder in place of a price", notes)
    rows = rows[rows.groupby("series")["price"].transform("count") > 0].copy()
    if rows.empty:
        raise ValueError(f"No usable price is left: {'; '.join(map(str, notes.exclusions))}.")

    # Whole ticks, so that 0.1 + 0.2 is no change from 0.3.
    usual = rows.groupby("product", observed=True)["price"].transform("median")
    per_unit = 10.0 ** (DIGITS - 1 - np.floor(np.log10(usual)))
    rows["ticks"] = np.rint(rows["price"] * per_unit)
    rows["price"] = rows["ticks"] / per_unit

    if late := int((rows.groupby("series")["time"].diff() < 0).sum()):
        notes.say(f"{late:,} rows were out of order, and were sorted by time.")
    rows = rows.sort_values(["series", "time", "cost"], kind="stable")
    twice = rows.duplicated(["series", "time", "ticks"])
    rows = _leave_out(rows, twice, "a duplicate row", notes)
    clash = rows.duplicated(["series", "time"], keep=False)
    if clash.sum() > max(4, 0.1 * len(rows)):
        raise ValueError(_clash_message(rows[clash], unused))
    return _leave_out(rows, clash, "one of two prices for the same moment", notes)


def _clash_message(rows: Table, unused: Table) -> str:
    head = rows.head(2_000)
    keys = head[["series", "time"]]
    extra = unused[~unused.index.duplicated()].loc[head.index]
    differing = [t for t in extra if keys.assign(extra=extra[t].array).duplicated().mean() < 0.1]
    hint = f" They differ in {some(differing)}." if differing else ""
    return (
        f"{len(rows):,} rows give one seller different prices at one time, such as "
        f"row {rows.index[0]} and row {rows.index[1]}.{hint} Name every column that tells them "
        "apart with --product, --market, --seller or --time, each of which can be repeated."
    )
