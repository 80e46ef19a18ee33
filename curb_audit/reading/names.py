"""What the title of a column says. Nothing else, but a flag, gives a column its meaning."""

import re
from collections.abc import Collection

from curb_audit.reading.cells import key, unaccented
from curb_audit.reading.options import ROLES, Options, listed

_NAMES = {
    "time": "timestamp datetime date datum time zeit data fecha dt at period step round t",
    "seller": "seller stationid storeid station store shop retailer vendor merchant firm outlet "
    "site supplier impianto vendeur tankstelle anbieter competitor supermarket key address company",
    "price": "price prezzo prix preis precio preco prijs pris",
    "market": "market postcode zip zipcode plz town city comune ville stadt suburb region area",
    "product": "product sku asin ean item fuel grade carburante carburant produit produkt",
    "cost": "cost wholesale costo cout kosten",
    "owner": "owner chain parent",
    "brand": "brand marca marke marque enseigne bandiera banner company",
    "name": "name nome nom nombre",
    "latitude": "latitude lat latitudine latitud breite breitengrad",
    "longitude": "longitude lon lng long longitudine longitud langengrad",
    "other": """id code index row number quantity qty volume sales units sold stock rank rating
        score stars reviews count share note notes comment comments litres liters gallons menge
        margin profit revenue discount distance temperature change changed flag weekday total mean
        average avg median min max old previous last list shipping delivery postage freight fee tax
        lowest highest mittelwert versand versandkosten livraison spedizione envio""",
}
"""The usual names of each kind of column, the likeliest first. The `other` ones hold no prices."""
_UNITS = {
    "year": "year yr yyyy jahr anno annee ano jaar",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month monat mese mois mes maand",
    "week": "week wk kw woche kalenderwoche settimana semaine semana",
    "day": "day tag giorno jour dia dag",
    "hour": "hour hr stunde ora heure hora uur uhrzeit",
    "minute": "minute min minuto",
    "second": "second sec",
}
WORDS = {role: names.split() for role, names in _NAMES.items()}
CODES = {"id", "uuid", "code"}
_FILLERS = """name type desc description title label service updated no nr num number iso calendar
    the utc local report unit unitario unitaire amount value net ttc per in l litre liter gallon kg
    eur euro usd gbp aud cad chf cents cent ct c cpl"""
_OF_A_COST = "marginal variable input purchase supply supplier acquisition production of goods"
_COST_WORDS = {*_OF_A_COST.split(), *WORDS["cost"], *WORDS["price"], "seller", "rack", "spot"}
_NO_AMOUNT = {*WORDS["other"], *CODES, "name", "type", "no", "nr", "unit", "currency"}
_EMPTY = CODES | {*_FILLERS.split()}
_UNIT = {word: unit for unit, names in _UNITS.items() for word in names.split()}
_KNOWN = {word for role in ROLES for word in WORDS[role]} | {"day", "week", "month"}
_PARTS = _KNOWN - {"t", "at", "stationid", "storeid"} | CODES | {"name", "type"}
_PART = "|".join(sorted(_PARTS, key=lambda word: (-len(word), word)))
_COMPOUND = re.compile(f"({_PART}){{2,4}}")


def words(title: str) -> list[str]:
    """`PriceUpdatedDate` as price, updated and date."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unaccented(title))
    found = []
    for word in re.findall(r"[^\W_]+", spaced.casefold()):
        # FUELCODE is two words, but Costermonger is not a cost.
        found += re.findall(_PART, word) if _COMPOUND.fullmatch(word) else [word]
    return found


def stem(title: str) -> list[str]:
    """The words that say what a column holds: "price" of `Unit price (EUR)`."""
    return [word for word in words(re.sub(r"[(\[].*", "", title)) if word not in _EMPTY]


def best_named(role: str, titles: Collection[str]) -> list[str]:
    """The columns that share the likeliest name for a role. A bare name goes before others."""
    for word in WORDS[role]:
        if bare := [title for title in titles if compact(title) == word]:
            return bare
        if role != "time" and (found := [t for t in titles if _is_named(t, word, role)]):
            break
    else:
        return [t for t in titles if any(_is_named(t, word, role) for word in WORDS[role])]
    if role == "price":  # Nothing ranks a `unit price` against a `discount price` or `price now`.
        return [t for t in titles if word in stem(t) and words(t)[-1] not in _NO_AMOUNT]
    return [title for title in found if stem(title) == [word]] or found


def _is_named(title: str, word: str, role: str) -> bool:
    """The last word counts: a `fuel price` is a price, and a `price rank` is not."""
    found, last = stem(title), [] if "per" in words(title) else words(title)[-1:]
    if role in ("price", "cost") and _NO_AMOUNT & {*found, *last}:
        return False
    if role == "cost":
        return word in found and {*found} <= _COST_WORDS
    ends = found[-1:] + found[:1] * (role == "time" and word != "at")
    return len(word) > 1 and word in ends and not (role == "price" and {*WORDS["cost"]} & {*found})


def unit_of(title: str) -> str | None:
    """The unit of the calendar or the clock that a title names: "week" for `Week of year`."""
    parts = stem(title)
    if len(parts) == 3 and parts[1] == "of" and parts[2] != "week":
        parts = parts[:1]
    return _UNIT.get("".join(parts))


def is_known(title: str, options: Options) -> bool:
    """Whether a cell is the name of a column that the audit can use."""
    given = {compact(name) for role in ROLES for name in listed(getattr(options, role))}
    return compact(title) in given | CODES | {"name", "latitude", "longitude", "lat", "lon"} or (
        len(title) < 40 and ":" not in title and not _KNOWN.isdisjoint(words(title))
    )


def find(name: str, titles: Collection[str]) -> str | None:
    """The column that a user means, whatever its case and spacing."""
    if name in titles:
        return name
    return next((title for title in titles if compact(title) == compact(name)), None)


def compact(title: str) -> str:
    return "".join(words(title)) or key(title)
