"""Cells as text: tidied, and compared as people compare them."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f-\x9f\u200b\ufeff]")


def per_value(cells: pd.Series, convert: Callable[[Any], Any], dtype: Any = object) -> pd.Series:
    """`convert` applied to every cell, at the price of one call for each distinct value."""
    codes, values = pd.factorize(cells, use_na_sentinel=False)
    converted = np.fromiter(map(convert, values), dtype, len(values))
    return pd.Series(converted[codes], cells.index, dtype, cells.name)


def tidy(value: Any) -> str:
    """Any cell as one line of text, which is empty if the cell is."""
    if isinstance(value, str):
        if not (value.isascii() and value.isprintable()):
            value = unicodedata.normalize("NFC", _INVISIBLE.sub("", value))
        return " ".join(value.split())
    if isinstance(value, bytes):
        return tidy(value.decode(errors="replace"))
    if value is None or value is pd.NA or value != value:
        return ""
    return str(value).removesuffix(".0")


def key(name: str) -> str:
    """What is left of a name without its case, its width, and a final "." or ".0"."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"^(\d+)\.0$", r"\1", plain).rstrip(".") or plain


def unaccented(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text)
    return "".join(letter for letter in letters if not unicodedata.combining(letter))
