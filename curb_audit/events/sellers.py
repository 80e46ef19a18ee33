"""Each seller's prices as events, and the rivals of each market."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from curb_audit.events.clock import Clock
from curb_audit.events.steps import Steps, total
from curb_audit.reading import Log, limits
from curb_audit.reading.notes import some


@dataclass(frozen=True, eq=False)
class Seller:
    """One seller of one product in one market. An owner's outlets there are one seller.

    Attributes:
        price: Which holds through a time off sale. Of several outlets, it moves by their mean.
        on_sale: How many outlets have a known price.
        times: Of each change at any outlet, in order, as are the `changes` themselves.
        rows: The places of its reports in the log.
    """

    name: str
    owner: str
    price: Steps
    on_sale: Steps
    times: np.ndarray
    changes: np.ndarray
    rows: np.ndarray

    @cached_property
    def cuts(self) -> np.ndarray:
        return np.unique(self.times[self.changes < 0])

    @cached_property
    def rises(self) -> np.ndarray:
        return np.unique(self.times[self.changes > 0])

    @cached_property
    def _spells(self) -> np.ndarray:
        """When it goes on sale, goes off, goes on again, and so on."""
        return self.on_sale.times[np.diff(self.on_sale.values > 0)]

    def selling(self, times: np.ndarray, start: float, end: float) -> np.ndarray:
        """Those of `times` for which it is on sale from `start` after them until `end` after."""
        first, last = (self._spells.searchsorted(times + shift, "right") for shift in (start, end))
        return times[(first == last) & (first % 2 == 1)]


class Arena(NamedTuple):
    """The rivals for one product in one market."""

    product: str
    market: str
    sellers: list[Seller]

    @property
    def name(self) -> str:
        return f"{self.market}, {self.product}" if self.product else self.market


def check_rivals(log: Log) -> None:
    """Refuse a log that has nothing to test, or too much."""
    rows = log.rows.drop_duplicates("series")
    sizes = rows.groupby(["market", "product"], observed=True).size()
    if sizes.max() < 2:
        names = rows["seller"].unique()
        who = f"one seller, {some(names)}" if len(names) == 1 else "one seller in each market"
        raise ValueError(
            f"{log.name} has {who}, and an audit compares rivals. Check --seller, --market and "
            "--product, or add the rivals' prices."
        )
    limits.SELLERS.check(f"The market {sizes.idxmax()[0]!r}", sizes.max())
    limits.PAIRS.check(log.name, (sizes * (sizes - 1)).sum())
    if log.changes.empty:
        raise ValueError(
            f"No price in {log.name} ever changes, so there is no cut to answer. "
            "Check --price, or give a longer log."
        )


def build_arenas(log: Log, clock: Clock) -> list[Arena]:
    rows = log.rows
    starts = np.flatnonzero(np.diff(rows["series"].to_numpy(), prepend=-1))
    prices, end = rows["price"].to_numpy(), clock.positions.max()
    # Where a seller changed hands, its last owner counts.
    owners = rows["owner"].where(rows["owner"] != "").groupby(rows["series"].to_numpy()).last()
    groups: dict[tuple[str, str], dict[tuple[str, str], list[Seller]]] = defaultdict(dict)
    for head, owner, places in zip(
        rows.iloc[starts].itertuples(),
        [owner if isinstance(owner, str) else "" for owner in owners],
        np.split(np.arange(len(rows)), starts[1:]),
        strict=True,
    ):
        outlet = _outlet(head.seller, owner, places, clock.positions[places], prices[places], end)
        party = (owner, "" if owner else head.seller)
        groups[head.product, head.market].setdefault(party, []).append(outlet)
    if (rows.groupby("series")["owner"].nunique() > 1).any():
        log.notes.say("Some sellers have several owners over time. The last one counts.")
    if any(len(outlets) > 1 for parties in groups.values() for outlets in parties.values()):
        log.notes.say("The outlets that one owner has in a market count as one seller.")
    arenas = [
        Arena(*place, sorted(map(_merged, parties.values()), key=lambda seller: seller.name))
        for place, parties in groups.items()
    ]
    alone = [arena.name for arena in arenas if len(arena.sellers) == 1]
    if len(alone) == len(arenas):
        raise ValueError("All the sellers of each market have one owner. Check --owner.")
    if alone:
        log.notes.say(f"These markets have one seller, and so no pairs: {some(alone)}.")
    return arenas


def _outlet(
    name: str, owner: str, rows: np.ndarray, times: np.ndarray, prices: np.ndarray, end: float
) -> Seller:
    # A seller silent for longer than ever before is taken to have left.
    leaves = times[-1] + 2 * np.diff(times).max(initial=0)
    last_of_round = np.append(np.diff(times) > 0, True)
    times, prices = times[last_of_round], prices[last_of_round]
    known = np.isfinite(prices)
    changes = np.diff(prices)
    moved = np.abs(changes) > 0
    closes = min(leaves, end) if len(times) > 1 else end
    on_sale = Steps(
        np.append(times, np.nextafter(closes, np.inf)), np.concatenate([[0.0], known, [0.0]])
    )
    price = (
        Steps.of_levels(times[known], prices[known])
        if known.any()
        else Steps(times[:0], np.ones(1))
    )
    return Seller(name, owner, price, on_sale, times[1:][moved], changes[moved], rows)


def _merged(outlets: list[Seller]) -> Seller:
    if len(outlets) == 1:
        return outlets[0]
    times = np.concatenate([outlet.times for outlet in outlets])
    order = times.argsort(kind="stable")
    return Seller(
        f"{outlets[0].owner} ({len(outlets)} outlets)",
        outlets[0].owner,
        total([outlet.price for outlet in outlets], 1 / len(outlets)),
        total([outlet.on_sale for outlet in outlets]),
        times[order],
        np.concatenate([outlet.changes for outlet in outlets])[order],
        np.concatenate([outlet.rows for outlet in outlets]),
    )
