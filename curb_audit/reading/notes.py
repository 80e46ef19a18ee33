"""The record of what was guessed and what was left out."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

_GUESSED = "What was guessed before that:"


class Exclusion(NamedTuple):
    """`rows` are numbered as a spreadsheet shows them, or from 1 in a data frame or Parquet."""

    reason: str
    rows: np.ndarray
    example: str

    def __str__(self) -> str:
        example = f": {self.example!r}" if self.example else ""
        return f"{len(self.rows):,} × {self.reason} (first in row {self.rows[0]}{example})"


@dataclass
class Notes:
    guesses: list[str] = field(default_factory=list)
    exclusions: list[Exclusion] = field(default_factory=list)

    def say(self, text: str) -> None:
        if text not in self.guesses:
            self.guesses.append(text)

    def exclude(self, reason: str, cells: pd.Series) -> None:
        """Record cells, indexed by their rows, as left out."""
        if len(cells):
            cells = cells.sort_index(kind="stable")
            self.exclusions.append(Exclusion(reason, cells.index.to_numpy(), str(cells.iloc[0])))

    def lines(self) -> list[str]:
        return [*self.guesses, *(f"Left out: {exclusion}." for exclusion in self.exclusions)]


@contextmanager
def with_guesses(notes: Notes) -> Iterator[None]:
    """Add the guesses so far to a refusal, because a wrong guess is often its cause."""
    try:
        yield
    except ValueError as error:
        if notes.guesses and _GUESSED not in str(error):
            error.args = ("\n  ".join([f"{error}\n{_GUESSED}", *notes.guesses]),)
        raise


def first(cells: pd.Series) -> str:
    """The first of some cells, for a message."""
    return f"{str(cells.iloc[0])[:60]!r} in row {cells.index[0]}"


def some(names: Iterable[object], most: int = 12) -> str:
    """A list of names, for a message."""
    shown = [repr(str(name)[:60]) for name in names]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest
