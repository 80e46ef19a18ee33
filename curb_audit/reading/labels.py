"""The names of sellers, markets, products and owners, from the log and the table of sellers."""

import dataclasses

import pandas as pd

from curb_audit.reading import columns
from curb_audit.reading.columns import Roles
from curb_audit.reading.notes import Notes, some
from curb_audit.reading.options import Options, listed
from curb_audit.reading.tables import read_table
from curb_audit.reading.text import key, per_value


def joined(table: pd.DataFrame, titles: list[str], between: str = " / ") -> pd.Series:
    """Several columns as one, which is blank where they all are."""
    if not titles:
        return pd.Series("", table.index, object)
    cells = table[titles[0]]
    for title in titles[1:]:
        more = table[title]
        cells = (cells + between + more).where((cells != "") & (more != ""), cells + more)
    return cells


def ungrouped(names: pd.Series, what: str, notes: Notes) -> pd.Series:
    """Numbers that serve as names, without the thousands marks that a spreadsheet gave them."""
    distinct = pd.Series(names.unique(), dtype=object)
    grouped = distinct.str.fullmatch(r"[1-9]\d{0,2}([, ]\d{3})+")
    if not grouped.any() or not (grouped | distinct.str.fullmatch(r"\d{0,3}")).all():
        return names
    notes.say(f"Thousands marks were taken out of {what}s such as {distinct[grouped].iloc[0]!r}.")
    return per_value(names, lambda name: name.replace(",", "").replace(" ", ""))


def unified(names: pd.Series, what: str, times: pd.Series | None, notes: Notes) -> pd.Series:
    """One spelling for names that differ only in case or the like, the commonest.

    With `times`, two spellings that report at the same time are two names.
    """
    counts = names.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    usual: dict[str, str] = {}
    merged = {}
    for name in counts.index:
        other = usual.setdefault(key(name), name)
        if other != name and (
            times is None or times[names == name].isin(times[names == other]).mean() < 0.5
            or counts[name] <= 0.1 * counts[other]
        ):  # fmt: skip
            merged[name] = other
    if not merged:
        return names
    notes.say(f"These {what}s were joined to others of nearly the same spelling: {some(merged)}.")
    return per_value(names, lambda name: merged.get(name, name))


def read_sellers(options: Options, notes: Notes) -> pd.DataFrame | None:
    if options.sellers is None:
        return None
    own = Notes()
    plain = dataclasses.replace(options, sheet=None, separator=None, encoding=None)

    def read(chosen: Options) -> pd.DataFrame:
        return read_table(options.sellers, chosen, lambda t: columns.is_known(t, options), own)

    try:
        table = read(plain)
    except ValueError:
        if options.encoding is None:
            raise
        table = read(dataclasses.replace(plain, encoding=options.encoding))
    for line in own.lines():
        notes.say(f"Table of sellers: {line}")
    return table


def look_up(
    sellers: pd.Series, table: pd.DataFrame, roles: Roles, options: Options, notes: Notes
) -> dict[str, pd.Series]:
    """The market and the owner of each row, as far as the table of sellers has such columns."""
    same = [title for name in roles["seller"] if (title := columns.find(name, table.columns))]
    by = same or columns.best_named("seller", table.columns)[:1] or [table.columns[0]]
    keys, wanted = (
        per_value(ungrouped(joined(table, by), "seller", notes), key),
        per_value(sellers, key),
    )
    if not wanted.isin(keys).any():
        raise ValueError(
            f"No seller of the log, such as {sellers.iloc[0]!r}, is in the column {some(by)} of "
            "--sellers. Give the column of sellers the same name in both."
        )
    if absent := sorted(sellers[~wanted.isin(keys) & (sellers != "")].unique()):
        notes.say(f"Not in the table of sellers: {some(absent)}.")
    rest, found = table.columns.drop(by), {}
    for role in ("market", "owner"):
        if names := listed(getattr(options, role)):
            titles = [title for name in names if (title := columns.find(name, rest))]
        else:
            titles = columns.best_named(role, rest)[:1]
        if not titles:
            continue
        facts = pd.Series(joined(table, titles).to_numpy(), keys)[lambda s: s.index != ""]
        clashes = per_value(facts, key).groupby(level=0).nunique() > 1
        if clashes.any():
            raise ValueError(f"--sellers gives {clashes.idxmax()!r} two {role}s. Keep one.")
        found[role] = wanted.map(facts[~facts.index.duplicated()]).fillna("")
        notes.say(f"The {role} is taken from {some(titles)} in the table of sellers (--{role}).")
    if not found:
        raise ValueError(
            f"No market or owner was recognised among {some(rest)} in --sellers. "
            "Name the column with --market or --owner."
        )
    if "owner" not in found and len(rest) > 1:
        notes.say("The table of sellers gave no owners (--owner).")
    return found
