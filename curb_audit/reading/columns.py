"""Which column plays which role, and above all which columns of numbers are prices or costs."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from curb_audit.reading.cells import DATE, NUMBER, joined, per_value, rough_number, share
from curb_audit.reading.names import ALL_WORDS, POSITIONS, WORDS, best_named, compact, find, words
from curb_audit.reading.notes import Notes, some
from curb_audit.reading.options import Options, listed
from curb_audit.reading.time_columns import completed, unit_of

Roles = dict[str, list[str]]
_FEW_SELLERS = " An audit needs at least two sellers. If each file is one, give --seller file."
FAR = 5
"""Prices of one product are taken not to differ by more than this factor."""
_NO_PRICE = re.compile(
    r"\b(lat|latitude|lon|lng|long|longitude|id|code|index|row|year|quantity|qty|volume|sales|"
    r"units|stock|rank|rating|mean|average|avg|notes?|comments?|column \d+|sold|reviews?|count)\b"
)
_OTHER_NUMBERS = {"stars", "score", "litres", "liters", "gallons", "menge", "quantita", "quantite"}
_OTHER_NUMBERS |= {"cantidad", "margin", "profit", "revenue", "discount", "distance", "temperature"}
_CHARGES = {"shipping", "delivery", "postage", "freight", "handling", "fee", "versand", "livraison"}
_CHARGES |= {"spedizione", "envio", "versandkosten"}
_OF_A_COST = """price prezzo prix preis precio unit unitario unitaire marginal variable input
    purchase supply supplier acquisition procurement production seller rack spot of goods per l
    litre liter gallon kg in net eur euro usd gbp aud cad chf cents cent ct c cpl amount value"""


def assign(table: pd.DataFrame, options: Options, elsewhere: list[str], notes: Notes) -> Roles:
    """The log's columns by role. A market or owner may be among the columns `elsewhere`."""
    roles: Roles = {}
    for role in WORDS:
        if names := listed(getattr(options, role)):
            roles[role] = _given(role, names, list(table.columns), elsewhere)
    if options.radius:
        roles["market"] = []
    given = set(roles)

    def free() -> list[str]:
        taken = {title for titles in roles.values() for title in titles}
        return [title for title in table.columns if title not in taken]

    for role in WORDS:
        if role not in roles and (title := find(role, free())):
            roles[role] = [title]
    if "price" not in roles and "cost" not in roles and (pairs := _paired_costs(free())):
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
        roles["price"] = _untitled_prices(table, free(), roles["seller"], notes)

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
    titles = [title for title in _number_columns(table) if not {*words(title)} <= ALL_WORDS]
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
        titles = [t for t in titles if (_is_cost(t) if role == "cost" else not _is_charge(t))]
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


def _is_charge(title: str) -> bool:
    """Whether a title names what a buyer pays on top of a price."""
    found = {*words(title)}
    return bool(found & _CHARGES) and (
        len(found) == 1 or bool(found & {*WORDS["cost"], "price", "fee"})
    )


def _is_cost(title: str) -> bool:
    """Whether a title says "cost" and nothing that would make it another's, or another cost."""
    found, costs = {*words(title)}, {*WORDS["cost"]}
    return bool(found & costs) and found <= costs | {*_OF_A_COST.split()}


def _paired_costs(titles: Collection[str]) -> dict[str, str]:
    """Titles such as `price_A` with their `cost_A`, if each of several prices has one."""

    def by_name(role: str) -> dict[tuple[str, ...], str]:
        named = [title for title in titles if {*words(title)} & {*WORDS[role]}]
        return {tuple(w for w in words(title) if w not in WORDS[role]): title for title in named}

    prices, costs = by_name("price"), by_name("cost")
    prices = {name: title for name, title in prices.items() if not _is_charge(title)}
    if len(prices) < 2 or () in prices or prices.keys() - costs.keys():
        return {}
    return {title: costs[name] for name, title in prices.items()}


def _number_columns(table: pd.DataFrame) -> list[str]:
    """The columns of numbers whose titles do not say that they are something other than prices."""
    titles = [title for title in table.columns if not _is_other_number(title)]
    # A supermarket may be called Dia, so a unit of time must also have whole numbers.
    titles = [t for t in titles if not unit_of(t) or share(table[t], r"\d{1,4}") < 1]
    return [title for title in titles if share(table[title], NUMBER) > 0.6]


def _is_other_number(title: str) -> bool:
    found = words(title)
    ends = found[-1:] + (found[:1] if "_" in title else [])
    if _NO_PRICE.search(" ".join(found)) or compact(title) in {*_OTHER_NUMBERS, *WORDS["market"]}:
        return True
    a_cost = _is_cost(title) or ("cost" in ends and "low" not in found)
    return a_cost or _is_charge(title) or any(compact(title) in p for p in POSITIONS.values())


def _untitled_prices(
    table: pd.DataFrame, free: list[str], seller: list[str], notes: Notes
) -> list[str]:
    """The `free` columns that hold prices, in a log with one for each product or seller."""
    titles = _number_columns(table[free])
    if len(titles) < 2:
        return titles
    numbers = pd.DataFrame(
        {title: per_value(table[title], rough_number, float) for title in titles}
    )
    numbers = numbers.where(numbers > 0)
    levels = numbers.median()
    # A column named Total is a sum if it is far above the others, and otherwise a name.
    total = find("total", titles)
    if len(titles) > 2 and total and levels[total] > 1.5 * levels.drop(total).max():
        titles.remove(total)
    if seller:
        sellers = pd.factorize(joined(table, seller))[0]
        steps = np.log(numbers[titles]).groupby(sellers).diff().abs()
        # A seller that fills a block of rows is named only in the first.
        moves = numbers[titles].groupby(sellers).nunique().max() > 1
        fixed = [title for title in titles if not moves[title] and steps[title].count() >= 10]
        if fixed and moves.any():
            notes.say(f"Not taken as prices, as no seller's ever changes: {some(fixed)} (--price).")
            titles = [title for title in titles if title not in fixed]
        odd = _unlike_prices(numbers[titles], steps[titles])
    else:
        usual = levels[titles].quantile(0.5, interpolation="lower")
        odd = [title for title in titles if max(levels[title] / usual, usual / levels[title]) > FAR]
    if odd:
        raise ValueError(
            f"The numbers in {some(odd)} are unlike those in "
            f"{some(title for title in titles if title not in odd)}, so not all may be prices. "
            "Give --price for each column of prices."
        )
    return titles


def _unlike_prices(numbers: pd.DataFrame, steps: pd.DataFrame) -> list[str]:
    """Columns that behave as counts or measurements do, beside one that behaves as a price."""
    step, levels = steps.median().where(steps.count() >= 10), numbers.median()
    steady = step.index[step < 0.05]
    if steady.empty:
        return []
    whole = (numbers.fillna(0) % 1 == 0).all()
    far = (levels > FAR * levels[steady].min()) | (levels < levels[steady].max() / FAR)
    restless = (steps > 0).sum() > 0.9 * steps.count()
    return list(step.index[(step > 0.15) | (far & whole & restless & ~whole.all())])


def doubt_about_cost(rows: pd.DataFrame) -> str | None:
    """Why the `cost` of sorted rows cannot be what their prices follow, if it cannot."""
    both = rows[["price", "cost"]].set_axis(rows["series"].to_numpy()).dropna()
    if not (both["cost"].groupby(level=0).nunique() > 1).any():
        return "it never changes for any seller"
    if np.isclose(both["price"], both["cost"]).mean() > 0.5:
        return "it mostly equals the price"
    price, cost = (both - both.groupby(level=0).transform("mean").to_numpy()).to_numpy().T
    if price @ cost <= 0.1 * np.sqrt((price @ price) * (cost @ cost)):
        return "prices do not rise and fall with it"
    return None
