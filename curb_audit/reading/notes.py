"""The record of what was guessed and what was left out."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

PART = 10**9
"""In a log of several files or sheets, row r of the n-th has the index n * PART + r."""
_GUESSED = "What was read before that:"


class Exclusion(NamedTuple):
    """`rows` are numbered as a spreadsheet shows them, or from 1 in a data frame, Parquet or JSON.

    In a log of several files or sheets, `files` names the one that each row is in.
    """

    reason: str
    rows: np.ndarray
    example: str
    files: np.ndarray | None = None

    def __str__(self) -> str:
        file = "" if self.files is None else f" of {self.files[0]}"
        example = f": {self.example!r}" if self.example else ""
        return f"{len(self.rows):,} × {self.reason} (first in row {self.rows[0]}{file}{example})"


@dataclass
class Notes:
    """`parts` names the files or sheets of a log that has several."""

    guesses: list[str] = field(default_factory=list)
    exclusions: list[Exclusion] = field(default_factory=list)
    parts: list[str] = field(default_factory=list)

    def say(self, text: str) -> None:
        if (text := self.with_files(text)) not in self.guesses:
            self.guesses.append(text)

    def exclude(self, reason: str, cells: pd.Series) -> None:
        """Record cells, indexed by their rows, as left out."""
        if len(cells):
            cells = cells.sort_index(kind="stable")
            files, rows = self.locate(cells.index.to_numpy())
            self.exclusions.append(Exclusion(reason, rows, str(cells.iloc[0]), files))

    def locate(self, index: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        """The file, if there are several, and the row within it, for the index of a log's rows."""
        if not self.parts:
            return None, index
        return np.array(self.parts, object)[index // PART - 1], index % PART

    def with_files(self, text: str) -> str:
        """A message in which each row of a log of several files is given with its file."""

        def place(found: re.Match[str]) -> str:
            part, row = divmod(int(found[1]), PART)
            return f"row {row} of {self.parts[part - 1]}" if part <= len(self.parts) else found[0]

        return re.sub(r"\brow ([1-9]\d{9,})", place, text)

    def absorb(self, others: list["Notes"], names: list[str]) -> None:
        """Take in the notes on each file, saying only once what holds for many."""
        said: dict[str, list[str]] = {}
        left_out: dict[str, list[pd.Series]] = {}
        for number, (other, name) in enumerate(zip(others, names, strict=True), 1):
            for guess in other.guesses:
                said.setdefault(guess.replace(name, "\0", 1), []).append(name)
            for each in other.exclusions:
                index = each.rows + (number * PART if self.parts else 0)
                left_out.setdefault(each.reason, []).append(pd.Series(each.example, index))
        for guess, files in said.items():
            more = f" (like {len(set(files)) - 1:,} more)" if len(set(files)) > 1 else ""
            self.say(guess.replace("\0", files[0] + more))
        for reason, cells in left_out.items():
            self.exclude(reason, pd.concat(cells))

    def lines(self) -> list[str]:
        return [*self.guesses, *(f"Left out: {exclusion}." for exclusion in self.exclusions)]


@contextmanager
def with_guesses(notes: Notes) -> Iterator[None]:
    """Add the guesses so far to a refusal, because a wrong guess is often its cause."""
    try:
        yield
    except ValueError as error:
        if notes.guesses and _GUESSED not in str(error):
            error.args = (
                " ".join([f"{notes.with_files(str(error))}\n{_GUESSED}", *notes.guesses]),
            )
        raise


def first(cells: pd.Series) -> str:
    """The first of some cells, for a message."""
    return f"{str(cells.iloc[0])[:60]!r} in row {cells.index[0]}"


def some(names: Iterable[object], most: int = 12) -> str:
    """A list of names, for a message."""
    shown = [repr(str(name)[:80]) for name in names]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest
