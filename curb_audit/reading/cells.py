"""What the cells of a column hold: tidy text, names as people compare them, or numbers."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from curb_audit.reading.notes import Notes, first, some

_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f-\x9f\u200b\ufeff]")
_PARTS = re.compile(r"(-?)([^\d.,+-]*)([-+]?(?:\d[\d.,' ]*|[.,]\d+)(?:e[-+]?\d+)?)(\D*)")
_FORMS = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{group}' ]\d{{2,3}})*[{group}' ]\d{{3}})"
        rf"([{mark}]\d*)?(e[-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def per_value(cells: pd.Series, convert: Callable[[Any], Any], dtype: Any = object) -> pd.Series:
    """`convert` applied to every cell, at the price of one call for each distinct value."""
    codes, values = pd.factorize(cells, use_na_sentinel=False)
    converted = np.fromiter(map(convert, values), dtype, len(values))
    return pd.Series(converted[codes], cells.index, dtype, cells.name)


def share(cells: pd.Series, pattern: str) -> float:
    """How much of a column, judged by a sample of its filled cells, fits a pattern."""
    for some_cells in (cells.iloc[:: len(cells) // 5_000 + 1], cells):
        filled = some_cells[~some_cells.isin(("", "NA", "N/A", "n/a", "NaN", "-"))]
        if len(filled) >= 200:
            break
    sample = filled.iloc[:: len(filled) // 200 + 1]
    return float(sample.str.fullmatch(pattern).mean()) if len(sample) else 0.0


def tidy(value: Any, decimal: str | None = None) -> str:
    """Any cell as one line of text. A number gets the `decimal` mark, and is never in doubt."""
    if isinstance(value, str):
        if not (value.isascii() and value.isprintable()):
            value = unicodedata.normalize("NFC", _INVISIBLE.sub("", value))
        return " ".join(value.split())
    if isinstance(value, bytes):
        return tidy(value.decode(errors="replace"))
    if value is None or value is pd.NA or value != value:
        return ""
    text = str(value).removesuffix(".0")
    if isinstance(value, float | np.floating | Decimal):
        return re.sub(r"\.\d{3}$", r"\g<0>0", text).replace(".", decimal or ".")
    return text


def key(name: str) -> str:
    """What is left of a name without its case, its width, and a final "." or ".0"."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"^(\d+)\.0$", r"\1", plain).rstrip(".") or plain


def unaccented(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text)
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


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
        if other == name:
            continue
        apart = times is None or times[names == name].isin(times[names == other]).mean() < 0.5
        if apart or counts[name] <= 0.1 * counts[other]:
            merged[name] = other
    if not merged:
        return names
    notes.say(f"These {what}s were joined to others of nearly the same spelling: {some(merged)}.")
    return per_value(names, lambda name: merged.get(name, name))


def to_numbers(cells: pd.Series, what: str, decimal: str | None, notes: Notes) -> np.ndarray:
    """The cells' values, with one decimal mark for all, and NaN for a cell without a number."""
    codes, distinct = pd.factorize(cells)
    parts = [_split(cell) for cell in distinct]
    digits = [number for number, _ in parts]
    counts = np.bincount(codes, minlength=len(distinct))

    def example(chosen: np.ndarray) -> str:
        return first(cells[chosen[codes]])

    def fits(mark: str) -> np.ndarray:
        return np.array([bool(text and _FORMS[mark].fullmatch(text)) for text in digits], bool)

    point, comma = fits("."), fits(",")
    if decimal is None:
        if (point & ~comma).any() and (comma & ~point).any():
            raise ValueError(
                f"The {what}s mix decimal marks: {example(point & ~comma)}, and "
                f"{example(comma & ~point)}. Mend them, or give --decimal to leave one kind out."
            )
        decimal = "," if (comma & ~point).any() else "."
        if (point == comma).all():
            # 1.799 alone is taken as it stands, but next to 950 it may well be 1,799.
            large = any(number.isdigit() and len(number) == 3 for number in digits)
            marks = ",." if large else ","
            doubt = point & np.array([any(m in number for m in marks) for number in digits], bool)
            if doubt.any():
                raise ValueError(
                    f"The {what} {example(doubt)} may have a decimal mark or a thousands mark. "
                    "Give --decimal , or --decimal . to say which sign marks decimals."
                )
        notes.say(f"The decimal mark of the {what}s is {decimal!r} (--decimal).")

    usable = point if decimal == "." else comma
    units: Counter[str] = Counter()
    for (_, unit), count in zip(parts, counts * usable, strict=True):
        units[unit] += count
    usual = max(units, key=units.__getitem__, default="")
    odd = usable & np.array([not _same_unit(unit, usual) for _, unit in parts], bool)
    if counts[odd].sum() > max(2, 0.05 * counts[usable].sum()):
        raise ValueError(
            f"The {what}s mix units: {example(usable & ~odd)}, and {example(odd)}. "
            "Put them in one unit."
        )
    if usual:
        notes.say(f"The unit {usual!r} was taken off the {what}s.")
    plain = str.maketrans({",": None, ".": None, "'": None, " ": None} | {decimal: "."})
    values = np.full(len(digits), np.nan)
    values[usable] = [float(text.translate(plain)) for text in itertools.compress(digits, usable)]
    return np.where(np.isfinite(values) & ~odd, values, np.nan)[codes]


def _split(cell: str) -> tuple[str, str]:
    """A cell's number and its unit."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'")
    found = _PARTS.fullmatch(cell.lower())
    if not found:
        return "", ""
    return found[1] + found[3].strip(), (found[2] + found[4]).strip()


def _same_unit(unit: str, usual: str) -> bool:
    """Whether two units differ at most in that one leaves the currency's sign out."""
    both = unit + usual
    return unit == usual or (len(both) == 1 and unicodedata.category(both) == "Sc")
