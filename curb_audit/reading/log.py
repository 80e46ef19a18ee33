"""A source of any layout as one row per report of a price."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from curb_audit.reading import columns, labels, limits
from curb_audit.reading.cleaning import SERIES, clean, leave_out
from curb_audit.reading.columns import Roles
from curb_audit.reading.notes import Notes, first, some
from curb_audit.reading.numbers import to_numbers
from curb_audit.reading.options import Options, Source, listed
from curb_audit.reading.tables import read_table, source_name
from curb_audit.reading.text import key, per_value
from curb_audit.reading.times import to_times

ONE_MARKET = "all"
_TOTALS = {"total", "totals", "grand total", "sum", "average", "mean", "summe", "gesamt", "totale"}
_NAMES = ("seller", "market", "product", "owner")


@dataclass(frozen=True, eq=False)
class Log:
    """A price log as it was read.

    Attributes:
        rows: `product`, `market`, `seller`, `owner`, `time`, `offset`, `price`, `ticks`, `cost`
            and the number of the `series`, sorted by series and time and indexed by source row.
        dated: Whether `time` is in seconds since 1970 in UTC, to which the local clock adds
            `offset`. Otherwise it is the log's own number of a period.
    """

    name: str
    rows: pd.DataFrame
    dated: bool
    notes: Notes

    @property
    def changes(self) -> pd.DataFrame:
        """The events: rows whose price differs from the seller's last, with the `change`."""
        change = self.rows.groupby("series")["price"].diff()
        moved = (change.abs() > 0).to_numpy()
        return self.rows.assign(change=change.to_numpy())[moved]


def read_log(source: Source, **options: Any) -> Log:
    """Read a path or a data frame. The keywords are the fields of `Options`."""
    chosen, notes = Options(**options), Notes()
    table = read_table(source, chosen, lambda title: columns.is_known(title, chosen), notes)
    sellers = labels.read_sellers(chosen, notes)
    roles = columns.assign(table, chosen, [] if sellers is None else list(sellers.columns), notes)
    name = source_name(source)
    limits.ROWS.check(f"{name}, with a row for each price,", len(table) * len(roles["price"]))

    table = _filled_down(_without_total(table, roles, notes), roles, chosen.fill_down, notes)
    rows, dated = _timed(table, roles, chosen, notes)
    rows = _named(_long(rows, table, roles), sellers, roles, chosen, notes)
    rows["price"] = to_numbers(rows["cell"], "price", chosen.decimal, notes)
    used = [title for titles in roles.values() for title in titles]
    rows = clean(rows, table.drop(columns=used), notes)
    kept = [*SERIES, "owner", "time", "offset", "price", "ticks", "cost", "series"]
    return Log(name, rows[kept], dated, notes)


def _without_total(table: pd.DataFrame, roles: Roles, notes: Notes) -> pd.DataFrame:
    """A last row of totals has no time, and must not be given the one above it."""
    last = table.iloc[-1]
    if len(table) == 1 or last[roles["time"][0]] or _TOTALS.isdisjoint(map(key, last)):
        return table
    notes.exclude("a row of totals", table.iloc[-1:, 0])
    return table.iloc[:-1]


def _filled_down(
    table: pd.DataFrame, roles: Roles, wanted: bool | None, notes: Notes
) -> pd.DataFrame:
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


def _timed(
    table: pd.DataFrame, roles: Roles, options: Options, notes: Notes
) -> tuple[pd.DataFrame, bool]:
    """The rows that have a time, with their names and costs."""
    written = labels.joined(table, roles["time"], " ").rename(roles["time"][0])
    times = to_times(written, options, notes)
    unread = np.isnan(times.moments) & (written != "").to_numpy()
    if np.isnan(times.moments).all() or unread.sum() > max(3, 0.05 * len(table)):
        raise ValueError(
            f"{unread.sum():,} times in {some(roles['time'])} cannot be read, such as "
            f"{first(written[unread])}. Write them like 2024-01-31 14:05, or name another "
            "column with --time."
        )
    rows = pd.DataFrame({role: labels.joined(table, roles[role]) for role in _NAMES})
    rows = rows.assign(time=times.moments, offset=times.offsets, written=written, cost=np.nan)
    rows = leave_out(rows, np.isnan(times.moments), "a row without a valid time", "written", notes)
    if roles["cost"]:
        cells = table.loc[rows.index, roles["cost"][0]]
        rows["cost"] = to_numbers(cells, "cost", options.decimal, notes)
        if (rows["cost"] > 0).any():
            rows["cost"] = rows["cost"].where(rows["cost"] > 0)
        if len(missing := cells[rows["cost"].isna()]):
            notes.say(f"{len(missing):,} rows have no usable cost, such as {first(missing)}.")
    return rows.drop(columns="written"), times.dated


def _long(rows: pd.DataFrame, table: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """A row for each cell of prices. The titles of several columns name products or sellers."""
    titles = roles["price"]
    if len(titles) == 1:
        return rows.assign(cell=table[titles[0]])
    role = "product" if roles["seller"] else "seller"
    before = rows[role].where(rows[role] == "", rows[role] + " / ")

    def part(title: str) -> pd.DataFrame:
        names = per_value(before, lambda start: start + title)
        return rows.assign(**{"cell": table[title], role: names})

    return pd.concat(map(part, titles))


def _named(
    rows: pd.DataFrame, sellers: pd.DataFrame | None, roles: Roles, options: Options, notes: Notes
) -> pd.DataFrame:
    """The rows that have a seller, a market and a product, each in one spelling."""
    for role in _NAMES:
        rows[role] = labels.ungrouped(rows[role], role, notes)
    found = (
        {} if sellers is None else labels.look_up(rows["seller"], sellers, roles, options, notes)
    )
    for role, names in found.items():
        rows[role] = np.where(names == "", rows[role], names)
    for role in SERIES[::-1]:
        if (rows[role] != "").any():
            rows = leave_out(rows, rows[role] == "", f"a row without a {role}", "cell", notes)
    if (rows["market"] == "").all():
        rows["market"] = ONE_MARKET
        notes.say("No markets are given, so all sellers are taken to be rivals (--market).")
    for name in listed(options.independent):
        free = per_value(rows["owner"], key) == key(name)
        if not free.any():
            owners = some(sorted(set(rows["owner"]) - {""})) or "not given (--owner)"
            raise ValueError(f"--independent is {name!r}, but the owners are {owners}.")
        rows["owner"] = rows["owner"].mask(free, "")
    for role in _NAMES:
        times = rows["time"] if role == "seller" else None
        rows[role] = labels.unified(rows[role], role, times, notes).astype("category")
    return rows
