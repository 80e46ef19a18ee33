"""Which column plays which role, by flags and titles. Where those do not settle it, we ask."""

import re
from collections.abc import Collection

from curb_audit.provenance import command
from curb_audit.reading.names import CODES, WORDS, best_named, find, stem, unit_of, words
from curb_audit.reading.notes import Notes, some
from curb_audit.reading.options import ROLES, Options, Source, listed
from curb_audit.reading.time_columns import time_titles

Roles = dict[str, list[str]]
_NO_SELLERS = {word for kind in ("other", "cost", "price", "latitude") for word in WORDS[kind]}
_QUESTIONS = {
    "time": "Name the time with --time, once for each of its parts.",
    "seller": "Name the seller with --seller: 'file' if each file is one, or 'none' if each has "
    "its own column of prices.",
    "price": "Name the price with --price, once for each product or seller that has a column.",
}


def assign(
    titles: list[str], source: Source, options: Options, elsewhere: list[str], notes: Notes
) -> Roles:
    """The log's columns by role. A market or owner may be among the columns `elsewhere`."""
    flags = {role: names for role in ROLES if (names := listed(getattr(options, role)))}
    roles = {role: _given(role, names, titles, elsewhere) for role, names in flags.items()}
    roles |= {"market": []} if options.radius else {}
    given, asked = set(roles), dict[str, list[str]]()

    def free() -> list[str]:
        taken = {title for each in (*roles.values(), *asked.values()) for title in each}
        return [title for title in titles if title not in taken]

    if given.isdisjoint({"price", "cost"}) and (pairs := _paired_costs(free())):
        roles["price"], roles["cost"] = list(pairs), list(pairs.values())
    roles.setdefault("time", time_titles(free()))
    for role in ("cost", "price", "product", "market", "owner", "seller"):
        if role in roles or (role == "price" and roles.get("seller") == []):
            continue
        # Where no title says "price", a Corner Shop is a seller, and no column of sellers.
        loose = role in ("cost", "price") or roles.get("price") or "price" in asked
        plain = [title for title in free() if loose or len({*words(title)} - {*CODES, "name"}) < 2]
        found = best_named(role, plain)
        if role not in ("cost", "price") and len({tuple(stem(title)) for title in found}) == 1:
            codes = [title for title in found if role == "seller" and CODES & {*words(title)}]
            found = (codes or found)[:1]
        roles[role] = found if len(found) == 1 else []
        asked |= {role: found} if len(found) > 1 else {}

    if not (roles.setdefault("price", []) or roles["seller"] or asked) and "price" not in given:
        columns = [title for title in free() if not re.fullmatch(r"(column|Unnamed:) \d+", title)]
        (roles if columns[1:] and all(map(_may_be_seller, columns)) else asked)["price"] = columns
    wide = len(roles["price"]) > 1 or "price" in asked
    for role in ("time", "price", *["seller"] * (not wide)):
        asked = asked if roles[role] else {role: [], **asked}
    for role in {"market", "product"} - given if roles["seller"] else ():
        if not (roles[role] or role in asked) and (near := _mentioning(role, free())):
            asked[role] = near
    if asked:
        raise _unsettled(asked, titles, command(source, options, **dict.fromkeys(asked, "COLUMN")))
    owned = "owner" in given or roles["owner"] or best_named("owner", elsewhere)
    if not owned and (brands := best_named("brand", [*free(), *elsewhere])):
        ways = (command(source, options, owner=owner) for owner in (brands[0], "none"))
        raise ValueError(
            f"The outlets of one {brands[0]!r} may have one owner, and so be no rivals, or many. "
            "Say which with --owner:\n  " + "\n  ".join(ways)
        )

    by_name = "seller" not in given and roles["seller"] and not CODES & {*words(roles["seller"][0])}
    if by_name and (address := find("address", free())) and not elsewhere:
        roles["seller"].append(address)  # A chain's outlets may share a name.
    for role, found in roles.items():
        if found and role not in given:
            each = ", a column for each seller" if role == "price" and wide else ""
            notes.say(f"The {role} is taken from {some(found)}{each} (--{role}).")
    if free():
        notes.say(f"Columns not used: {some(free())}.")
    return roles


def _given(role: str, names: list[str], titles: list[str], elsewhere: list[str]) -> list[str]:
    if names == ["none"] and "none" not in titles:
        return []
    others = elsewhere if role in ("market", "owner") else []
    for name in names:
        if not find(name, titles + others):
            raise ValueError(f"--{role} is {name!r}, but the columns are {some(titles + others)}.")
    return [title for name in names if (title := find(name, titles))]


def _paired_costs(titles: Collection[str]) -> dict[str, str]:
    """Titles such as `price_A` with their `cost_A`, if each of several prices has one."""

    def by_name(role: str) -> dict[tuple[str, ...], str]:
        named = [title for title in titles if {*words(title)} & {*WORDS[role]}]
        return {tuple(w for w in words(title) if w not in WORDS[role]): title for title in named}

    prices, costs = by_name("price"), by_name("cost")
    if len(prices) < 2 or () in prices or prices.keys() - costs.keys():
        return {}
    return {title: costs[name] for name, title in prices.items()}


def _may_be_seller(title: str) -> bool:
    """Not `volume` or `cost_A`. Nor Total or Dia, which may also be a sum or a day."""
    found = words(title)
    return not unit_of(title) and _NO_SELLERS.isdisjoint(found if "_" in title else found[-1:])


def _mentioning(role: str, titles: list[str]) -> list[str]:
    """Titles such as `fuel_class`, which may name the role. A `market_share` does not."""
    near = [title for title in titles if {*words(title)} & {*WORDS[role]}]
    return [title for title in near if _NO_SELLERS.isdisjoint(stem(title))]


def _unsettled(asked: Roles, titles: list[str], to_complete: str) -> ValueError:
    lines = [f"The titles do not settle what the columns mean. They are {some(titles, 60)}."]
    for role, candidates in asked.items():
        lines.append(_QUESTIONS.get(role, f"Name the {role} with --{role}, or give 'none'."))
        lines[-1] += f" It could be {some(candidates)}." if candidates else ""
    return ValueError(" ".join(lines) + f"\n  {to_complete}")
