"""Which column plays which role."""

import pandas as pd

from curb_audit.reading.cells import DATE, NUMBER, share
from curb_audit.reading.names import ALL_WORDS, NAMES, best_named, find, words
from curb_audit.reading.notes import Notes, some
from curb_audit.reading.options import Options, listed
from curb_audit.reading.price_columns import (
    is_charge,
    is_cost,
    number_columns,
    paired_costs,
    untitled_prices,
)
from curb_audit.reading.time_columns import completed

Roles = dict[str, list[str]]
_FEW_SELLERS = " An audit needs at least two sellers. If each file is one, give --seller file."


def assign(table: pd.DataFrame, options: Options, elsewhere: list[str], notes: Notes) -> Roles:
    """The log's columns by role. A market or owner may be among the columns `elsewhere`."""
    roles: Roles = {}
    for role in NAMES:
        if names := listed(getattr(options, role)):
            roles[role] = _given(role, names, list(table.columns), elsewhere)
    if options.radius:
        roles["market"] = []
    given = set(roles)

    def free() -> list[str]:
        taken = {title for titles in roles.values() for title in titles}
        return [title for title in table.columns if title not in taken]

    for role in NAMES:
        if role not in roles and (title := find(role, free())):
            roles[role] = [title]
    if "price" not in roles and "cost" not in roles and (pairs := paired_costs(free())):
        roles["price"], roles["cost"] = list(pairs), list(pairs.values())
    exact = set(roles)
    # In this order, "price date" is a time and "wholesale price" a cost.
    alike = [] if "price" in roles or roles.get("seller") else _sellers_columns(table[free()])
    for role in ("time", "cost", "price", "product", "market", "owner", "seller"):
        if role not in roles:
            roles[role] = _guess(role, table[[title for title in free() if title not in alike]])
    if not roles["time"]:
        roles["time"] = [title for title in free() if share(table[title], DATE) > 0.8][:1]
    if "time" not in given:
        roles["time"] = completed(roles["time"], table, free())
    if "seller" not in exact and roles["seller"] and (address := find("address", free())):
        places = table[table[address] != ""].groupby(roles["seller"])[address].nunique()
        roles["seller"] += [address] if places.max() > 1 else []
    if not roles["price"] and "price" not in given:
        roles["price"] = untitled_prices(table, free(), roles["seller"], notes)

    for role in ("time", "price", *(["seller"] if len(roles["price"]) < 2 else [])):
        if not roles[role]:
            raise ValueError(
                f"No column was recognised as the {role}, among {some(table.columns)}. "
                f"Name it with --{role}." + (_FEW_SELLERS if role == "seller" else "")
            )
    for role, titles in roles.items():
        if titles and role not in given:
            each = "product" if roles["seller"] else "seller"
            wide = f", a column for each {each}" if role == "price" and len(titles) > 1 else ""
            notes.say(f"The {role} is taken from {some(titles)}{wide} (--{role}).")
    if "cost" not in given and not roles["cost"] and (costs := best_named("cost", free())):
        notes.say(f"Not taken as the sellers' own cost: {some(costs)} (--cost).")
    if free():
        notes.say(f"Columns not used: {some(free())}.")
    return roles


def _sellers_columns(table: pd.DataFrame) -> list[str]:
    """The columns of a wide log, whose titles are names: "Cost Cutter" or "Station A"."""
    titles = [title for title in number_columns(table) if not {*words(title)} <= ALL_WORDS]
    named = best_named("seller", table.columns.drop(titles))
    return titles if len(titles) > 1 and not named else []


def _given(role: str, names: list[str], titles: list[str], elsewhere: list[str]) -> list[str]:
    if names == ["none"] and "none" not in titles:
        return []
    others = elsewhere if role in ("market", "owner") else []
    for name in names:
        if not find(name, titles + others):
            raise ValueError(f"--{role} is {name!r}, but the columns are {some(titles + others)}.")
    return [title for name in names if (title := find(name, titles))]


def _guess(role: str, table: pd.DataFrame) -> list[str]:
    titles = list(table.columns)
    if role in ("price", "cost"):
        titles = [t for t in titles if (is_cost(t) if role == "cost" else not is_charge(t))]
        titles = [title for title in titles if share(table[title], NUMBER) > 0.6]
    elif role == "product":
        # "Fuel E10" over a column of prices is a product's name, not the column of names.
        titles = [title for title in titles if share(table[title], r"\d+[.,]\d*[1-9].*") < 0.2]
    found = best_named(role, titles)
    if role == "time" and len(found) > 1 and len(whole := completed(found[:1], table, titles)) > 1:
        found = found[:1] if set(found) <= set(whole) else found
    if len(found) > 1 and role in ("time", "cost", "price"):
        several = " Repeat it if each is a product or a seller." if role == "price" else ""
        raise ValueError(f"The {role} could be any of {some(found)}. Give --{role}.{several}")
    return found[:1]
