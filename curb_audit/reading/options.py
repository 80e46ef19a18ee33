"""What the audit accepts: the options that describe a log, and the limits on its size."""

import math
import numbers
import zoneinfo
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

Names = str | Sequence[str] | None
Source: TypeAlias = str | Path | pd.DataFrame | Sequence[str | Path]
ROLES = ("time", "seller", "price", "market", "product", "cost", "owner")


@dataclass(frozen=True)
class Options:
    """Each field is also a flag of `curb audit`. One left as `None` is read from the log.

    Attributes:
        time: The column of times, or its parts, such as a year and a week. Several columns can
            also make up a `seller`, `market` or `product`. For these, `"none"` means no column.
        price: The column of prices, or one column for each product or seller.
        sellers: A second table, which gives each seller a market, an owner or a position.
        independent: Values of the owner column that mean "no common owner".
        date_order: `"dmy"`, `"mdy"` or `"ymd"`.
        timezone: The sellers' own zone, such as `"Australia/Sydney"`.
        fill_down: Whether a blank cell means "as above".
        period: The time within which a cut counts as an answer, such as `"6h"`.
        radius: The kilometres within which sellers are rivals, in place of markets.
        latitude: With `longitude`, the columns of positions in degrees, in the log or in `sellers`.
    """

    time: Names = None
    seller: Names = None
    price: Names = None
    market: Names = None
    product: Names = None
    cost: str | None = None
    owner: str | None = None
    sellers: Source | None = None
    independent: Names = None
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    fill_down: bool | None = None
    period: str | float | None = None
    radius: float | None = None
    latitude: str | None = None
    longitude: str | None = None

    def __post_init__(self) -> None:
        for flag, value, allowed in (
            ("--decimal", self.decimal, (".", ",")),
            ("--date-order", self.date_order, ("dmy", "mdy", "ymd")),
            ("--fill-down", self.fill_down, (True, False)),
        ):
            if value is not None and value not in allowed:
                raise ValueError(f"{flag} is {value!r}: give {' or '.join(map(repr, allowed))}.")
        if self.timezone is not None:
            try:
                zoneinfo.ZoneInfo(self.timezone)
            except (KeyError, ValueError, OSError):
                raise ValueError(
                    f"--timezone is {self.timezone!r}: give a name such as Europe/Rome, or UTC."
                ) from None
        self._check_radius()

    def _check_radius(self) -> None:
        radius = self.radius
        is_number = isinstance(radius, numbers.Real) and not isinstance(radius, bool)
        if radius is None:
            if self.latitude or self.longitude:
                raise ValueError("--latitude and --longitude serve only --radius: give that too.")
        elif not (is_number and math.isfinite(radius) and radius > 0):
            raise ValueError(f"--radius is {radius!r}: give kilometres above 0, such as 2.")
        elif listed(self.market) not in ([], ["none"]):
            raise ValueError("--radius and --market both say who the rivals are: give only one.")


def listed(names: Any) -> list[str]:
    if names is None:
        return []
    return [str(name) for name in names] if isinstance(names, list | tuple) else [str(names)]


class Limit(NamedTuple):
    """A size beyond which a log is refused."""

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
FILES = Limit(100_000, "files", _SPLIT)
SELLERS = Limit(300, "sellers", "Divide it into local markets with --market or --sellers.")
PAIRS = Limit(1_000_000, "ordered pairs of rivals", _SPLIT)


def check_size(name: str, rows: int, columns: int) -> None:
    ROWS.check(name, rows)
    CELLS.check(name, rows * columns)
