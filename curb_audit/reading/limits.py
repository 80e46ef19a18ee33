"""The sizes beyond which a log is refused."""

from typing import NamedTuple


class Limit(NamedTuple):
    most: int
    unit: str
    remedy: str

    def check(self, what: str, count: int) -> None:
        if count > self.most:
            raise ValueError(
                f"{what} has {count:,} {self.unit}; the limit is {self.most:,}. {self.remedy}"
            )


_SPLIT = "Split it by product or by region."
BYTES = Limit(2_000_000_000, "bytes", _SPLIT)
ROWS = Limit(10_000_000, "rows", _SPLIT)
CELLS = Limit(150_000_000, "cells", "Remove the columns that the audit does not need.")
SELLERS = Limit(300, "sellers", "Divide it into local markets with --market or --sellers.")
PAIRS = Limit(1_000_000, "ordered pairs of rivals", _SPLIT)
