"""Which column plays which role."""

import re
from collections.abc import Collection

import pandas as pd

from curb_audit.reading.cells import key, unaccented
from curb_audit.reading.notes import Notes, some
from curb_audit.reading.options import Options, listed

NAMES = {
    "time": "time timestamp datetime date day period week month step round t datum zeit data "
    "fecha dt",
    "seller": "seller stationid storeid station store shop retailer vendor merchant firm outlet "
    "site supplier impianto vendeur tankstelle anbieter competitor key address company brand",
    "price": "price prezzo prix preis precio preco prijs pris",
    "market": "market postcode zip zipcode plz town city comune ville stadt suburb region area",
    "product": "product sku asin ean item fuel grade carburante carburant produit produkt",
    "cost": "cost wholesale costo cout kosten",
    "owner": "owner chain parent",
}
"""Each role's usual names, the likeliest first."""
_WORDS = {role: names.split() for role, names in NAMES.items()}
_ROLE_WORDS = {word for words in _WORDS.values() for word in words}
_FILLERS = {"id", "code", "name", "type", "desc", "service", "updated", "unit", "marginal"}
_ALL_WORDS = _ROLE_WORDS | _FILLERS
_PART = "|".join(sorted(_ALL_WORDS - {"t"}, key=lambda word: (-len(word), word)))
_COMPOUND = re.compile(f"({_PART}){{2,4}}")
_NO_PRICE = re.compile(
    r"\b(lat|latitude|lon|lng|long|longitude|id|code|index|row|year|quantity|qty|volume|sales|"
    r"units|stock|rank|rating|mean|average|avg|notes?|comments?|column \d+)\b"
)
_DATE = r"\d{1,4}[-/. ]+\w{1,9}[-/., ]+\d{1,4}.*|[^\W\d]{3,9}\.? \d\d?,? \d{4}.*"
_CLOCK = r"(?i)\d\d?:\d\d(:[\d.]+)? ?([ap]m)?"
_NUMBER = r"[^\d]{0,4}\d[\d.,' ]*([eE][-+]?\d+)?[^\d]{0,8}"
Roles = dict[str, list[str]]


def words(title: str) -> list[str]:
    """`PriceUpdatedDate` as price, updated and date."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unaccented(title))
    found = []
    for word in re.findall(r"[^\W_]+", spaced.casefold()):
        # FUELCODE is two words, but Costermonger is not a cost.
        found += re.findall(_PART, word) if _COMPOUND.fullmatch(word) else [word]
    return found


def is_known(title: str, options: Options) -> bool:
    """Whether a cell is the name of a column that the audit can use."""
    given = [name for role in NAMES for name in listed(getattr(options, role))]
    return _compact(title) in map(_compact, given) or (
        len(title) < 40 and ":" not in title and not _ROLE_WORDS.isdisjoint(words(title))
    )


def find(name: str, titles: Collection[str]) -> str | None:
    """The column that a user means, whatever its case and spacing."""
    if name in titles:
        return name
    return next((title for title in titles if _compact(title) == _compact(name)), None)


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
    exact = set(roles)
    # In this order, "price date" is a time and "wholesale price" a cost.
    alike = [] if "price" in roles or roles.get("seller") else _sellers_columns(table[free()])
    for role in ("time", "cost", "price", "product", "market", "owner", "seller"):
        if role not in roles:
            roles[role] = _guess(role, table[[title for title in free() if title not in alike]])
    if not roles["time"]:
        roles["time"] = [title for title in free() if _share(table[title], _DATE) > 0.8][:1]
    if "time" not in given and roles["time"]:
        roles["time"] = _date_and_clock(roles["time"][0], table, free())
    if "seller" not in exact and roles["seller"] and (address := find("address", free())):
        places = table[table[address] != ""].groupby(roles["seller"])[address].nunique()
        roles["seller"] += [address] if places.max() > 1 else []
    if not roles["price"] and "price" not in given:
        roles["price"] = _without_sums(table, _price_columns(table[free()]))

    for role in ("time", "price", *(["seller"] if len(roles["price"]) < 2 else [])):
        if not roles[role]:
            raise ValueError(
                f"No column was recognised as the {role}, among {some(table.columns)}. "
                f"Name it with --{role}."
                + (" An audit needs at least two sellers." if role == "seller" else "")
            )
    for role, titles in roles.items():
        if titles and role not in given:
            each = "product" if roles["seller"] else "seller"
            wide = f", a column for each {each}" if role == "price" and len(titles) > 1 else ""
            notes.say(f"The {role} is taken from {some(titles)}{wide} (--{role}).")
    if free():
        notes.say(f"Columns not used: {some(free())}.")
    return roles


def best_named(role: str, titles: Collection[str]) -> list[str]:
    """The columns that share the likeliest name for a role."""
    for word in _WORDS[role]:
        if found := [title for title in titles if _compact(title) == word]:
            return found
        if len(word) > 1 and (found := [title for title in titles if word in words(title)]):
            return found
    return []


def _compact(title: str) -> str:
    return "".join(words(title)) or key(title)


def _share(cells: pd.Series, pattern: str) -> float:
    """How much of a column, judged by a sample of its filled cells, fits a pattern."""
    cells = cells[(cells != "") & ~cells.isin(("NA", "N/A", "n/a", "NaN", "-"))]
    sample = cells.iloc[:: len(cells) // 200 + 1]
    return float(sample.str.fullmatch(pattern).mean()) if len(sample) else 0.0


def _price_columns(table: pd.DataFrame) -> list[str]:
    titles = [title for title in table.columns if not _NO_PRICE.search(" ".join(words(title)))]
    return [title for title in titles if _share(table[title], _NUMBER) > 0.6]


def _without_sums(table: pd.DataFrame, titles: list[str]) -> list[str]:
    """A column named Total is a sum if it is far above the others, and otherwise a name."""
    if len(titles) < 3 or not (total := find("total", titles)):
        return titles
    head = table[titles].head(200).replace(r"[^\d,.]", "", regex=True).replace(",", ".", regex=True)
    levels = head.apply(pd.to_numeric, errors="coerce").median()
    is_sum = levels[total] > 1.5 * levels.drop(total).max()
    return [title for title in titles if title != total or not is_sum]


def _sellers_columns(table: pd.DataFrame) -> list[str]:
    """The columns of a wide log, whose titles are names: "Cost Cutter" or "Station A"."""
    titles = [title for title in _price_columns(table) if not {*words(title)} <= _ALL_WORDS]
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
        titles = [title for title in titles if _share(table[title], _NUMBER) > 0.6]
    elif role == "product":
        # "Fuel E10" over a column of prices is a product's name, not the column of names.
        titles = [title for title in titles if _share(table[title], r"\d+[.,]\d*[1-9].*") < 0.2]
    found = best_named(role, titles)
    if len(found) > 1 and role in ("time", "cost", "price"):
        several = " Repeat it if each is a product or a seller." if role == "price" else ""
        raise ValueError(f"The {role} could be any of {some(found)}. Give --{role}.{several}")
    return found[:1]


def _date_and_clock(title: str, table: pd.DataFrame, free: list[str]) -> list[str]:
    """A time that is spread over two columns."""
    if _share(table[title], _CLOCK) > 0.8:
        return [*[other for other in free if _share(table[other], _DATE) > 0.8][:1], title]
    if _share(table[title], r".*\d:\d.*") == 0:
        clocks = [other for other in best_named("time", free) if _share(table[other], _CLOCK) > 0.8]
        return [title, *clocks[:1]]
    return [title]
