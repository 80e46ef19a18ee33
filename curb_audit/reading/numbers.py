"""Text to numbers, with one decimal mark for the whole column."""

import re
import unicodedata
from collections import Counter

import numpy as np
import pandas as pd

from curb_audit.reading.notes import Notes, first

_PARTS = re.compile(r"(-?)([^\d.,+-]*)([-+]?(?:\d[\d.,' ]*|[.,]\d+)(?:e[-+]?\d+)?)(\D*)")
_FORMS = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{group}' ]\d{{2,3}})*[{group}' ]\d{{3}})"
        rf"([{mark}]\d*)?(e[-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def to_numbers(cells: pd.Series, what: str, decimal: str | None, notes: Notes) -> np.ndarray:
    """The cells' values, with NaN for a cell that holds no number."""
    codes, distinct = pd.factorize(cells)
    parts = [_split(cell) for cell in distinct]
    digits = [number for number, _ in parts]
    counts = np.bincount(codes, minlength=len(distinct))

    def example(chosen: np.ndarray) -> str:
        return first(cells[chosen[codes]])

    point, comma = (
        np.array([bool(number and _FORMS[mark].fullmatch(number)) for number in digits], bool)
        for mark in ".,"
    )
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
    odd = usable & np.array(
        [unit != usual and not _is_sign(unit, usual) for _, unit in parts], bool
    )
    if counts[odd].sum() > max(2, 0.05 * counts[usable].sum()):
        raise ValueError(
            f"The {what}s mix units: {example(usable & ~odd)}, and {example(odd)}. "
            "Put them in one unit."
        )
    if usual:
        notes.say(f"The unit {usual!r} was taken off the {what}s.")
    plain = str.maketrans({",": None, ".": None, "'": None, " ": None} | {decimal: "."})
    values = np.array(
        [float(n.translate(plain)) if ok else np.nan for n, ok in zip(digits, usable, strict=True)]
    )
    return np.where(np.isfinite(values) & ~odd, values, np.nan)[codes]


def _split(cell: str) -> tuple[str, str]:
    """A cell's number and its unit."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'")
    found = _PARTS.fullmatch(cell.lower())
    if not found:
        return "", ""
    return found[1] + found[3].strip(), (found[2] + found[4]).strip()


def _is_sign(unit: str, usual: str) -> bool:
    """Whether two units differ only in that one leaves the currency's sign out."""
    both = unit + usual
    return len(both) == 1 and unicodedata.category(both) == "Sc"
