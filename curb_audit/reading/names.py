"""The titles that columns usually have, and how titles are compared."""

import re
from collections.abc import Collection

from curb_audit.reading.cells import key, unaccented
from curb_audit.reading.options import Options, listed

_NAMES = {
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
POSITIONS = {
    "latitude": {"latitude", "lat", "latitudine", "latitud", "breite", "breitengrad"},
    "longitude": {"longitude", "lon", "lng", "long", "longitudine", "longitud", "langengrad"},
}
WORDS = {role: names.split() for role, names in _NAMES.items()}
_ROLE_WORDS = {word for words in WORDS.values() for word in words}
_FILLERS = {"id", "code", "name", "type", "desc", "service", "updated", "unit", "marginal"}
ALL_WORDS = _ROLE_WORDS | _FILLERS
_PART = "|".join(sorted(ALL_WORDS - {"t"}, key=lambda word: (-len(word), word)))
_COMPOUND = re.compile(f"({_PART}){{2,4}}")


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
    given = [name for role in WORDS for name in listed(getattr(options, role))]
    return compact(title) in map(compact, given) or (
        len(title) < 40 and ":" not in title and not _ROLE_WORDS.isdisjoint(words(title))
    )


def find(name: str, titles: Collection[str]) -> str | None:
    """The column that a user means, whatever its case and spacing."""
    if name in titles:
        return name
    return next((title for title in titles if compact(title) == compact(name)), None)


def best_named(role: str, titles: Collection[str]) -> list[str]:
    """The columns that share the likeliest name for a role."""
    for word in WORDS[role]:
        if found := [title for title in titles if compact(title) == word]:
            return found
        if len(word) > 1 and (found := [title for title in titles if word in words(title)]):
            return found
    return []


def compact(title: str) -> str:
    return "".join(words(title)) or key(title)
