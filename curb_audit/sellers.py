"""Each seller's prices as cuts and rises, and the rivals of each market."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from curb_audit.clock import Clock
from curb_audit.reading.log import Log
from curb_audit.reading.notes import some
from curb_audit.reading.options import PAIRS, SELLERS


class Steps(NamedTuple):
    """A step function: `values[0]` before `times[0]`, and `values[i + 1]` from `times[i]` on."""

    times: np.ndarray
    values: np.ndarray

    @classmethod
    def of_levels(cls, times: np.ndarray, levels: np.ndarray) -> Self:
        return cls(times, np.concatenate([levels[:1], levels]))

    @classmethod
    def of_jumps(cls, times: np.ndarray, jumps: np.ndarray | float, start: float = 0.0) -> Self:
        """The running total of jumps, which may come in any order and share a time."""
        distinct, codes = np.unique(times, return_inverse=True)
        sums = np.bincount(codes, np.broadcast_to(jumps, codes.shape), len(distinct))
        return cls(distinct, start + np.concatenate([[0.0], sums.cumsum()]))

    def thinned(self, resolution: float | None = None) -> Self:
        """Quicker to read: no step that changes nothing, and one step in each `resolution`."""
        times = self.times if resolution is None else np.ceil(self.times / resolution) * resolution
        last = np.diff(times, append=np.inf) > 0
        values = self.values[np.append(True, last)]
        moves = np.diff(values) != 0
        return type(self)(times[last][moves], values[np.append(True, moves)])

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.values[self.times.searchsorted(times, "right")]


def happened(events: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Whether an event falls after each row of `edges`, and no later than the next row."""
    return np.diff(events.searchsorted(edges, "right"), axis=0) > 0


def since(events: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The time since the last event, which is infinite before the first."""
    return times - np.concatenate([[-np.inf], events])[events.searchsorted(times, "right")]


def total(steps: list[Steps], weight: float = 1.0) -> Steps:
    return Steps.of_jumps(
        np.concatenate([step.times for step in steps]),
        weight * np.concatenate([np.diff(step.values) for step in steps]),
        weight * sum(step.values[0] for step in steps),
    )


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
    def _switches(self) -> np.ndarray:
        """When it goes on sale, goes off, goes on again, and so on."""
        return self.on_sale.times[np.diff(self.on_sale.values > 0)]

    def selling(self, times: np.ndarray, start: float, end: float) -> np.ndarray:
        """Those of `times` for which it is on sale from `start` after them until `end` after."""
        first, last = (
            self._switches.searchsorted(times + shift, "right") for shift in (start, end)
        )
        return times[(first == last) & (first % 2 == 1)]


class Market(NamedTuple):
    """The rivals for one product in one market."""

    product: str
    name: str
    sellers: list[Seller]

    @property
    def title(self) -> str:
        return f"{self.name}, {self.product}" if self.product else self.name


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
    SELLERS.check(f"The market {sizes.idxmax()[0]!r}", sizes.max())
    PAIRS.check(log.name, (sizes * (sizes - 1)).sum())
    if log.changes.empty:
        raise ValueError(
            f"No price in {log.name} ever changes, so there is no cut to answer. "
            "Check --price, or give a longer log."
        )


def build_markets(log: Log, clock: Clock) -> list[Market]:
    rows = log.rows
    heads, places = rows.drop_duplicates("series"), rows.groupby("series").indices
    prices, end = rows["price"].to_numpy(), clock.positions.max()
    # Where a seller changed hands, its last owner counts.
    owners = rows["owner"].where(rows["owner"] != "").groupby(rows["series"].to_numpy()).last()
    groups: dict[tuple[str, str], dict[tuple[str, str], list[Seller]]] = defaultdict(dict)
    for head, last in zip(heads.itertuples(), owners, strict=True):
        owner = last if isinstance(last, str) else ""
        own = places[head.series]
        outlet = _outlet(head.seller, owner, own, clock.positions[own], prices[own], end)
        group = (owner, "" if owner else head.seller)
        groups[head.product, head.market].setdefault(group, []).append(outlet)
    if (rows.groupby("series")["owner"].nunique() > 1).any():
        log.notes.say("Some sellers have several owners over time. The last one counts.")
    if any(len(outlets) > 1 for by_owner in groups.values() for outlets in by_owner.values()):
        log.notes.say("The outlets that one owner has in a market count as one seller.")
    markets = [
        Market(*place, sorted(map(_merged, by_owner.values()), key=lambda seller: seller.name))
        for place, by_owner in groups.items()
    ]
    alone = [market.title for market in markets if len(market.sellers) == 1]
    if len(alone) == len(markets):
        raise ValueError("All the sellers of each market have one owner. Check --owner.")
    if alone:
        log.notes.say(f"These markets have one seller, and so no pairs: {some(alone)}.")
    return markets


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
    edges = np.append(times, np.nextafter(closes, np.inf))
    on_sale = Steps(edges, np.concatenate([[0.0], known, [0.0]]))
    price = Steps(times[:0], np.ones(1))
    if known.any():
        price = Steps.of_levels(times[known], prices[known])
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


def leaders(market: Market, clock: Clock) -> Iterator[dict[str, object]]:
    """A row for each seller: how many rounds of rises it led alone, and how many began tied.

    A round opens with a rise after a period without one, if a rival joins within two.
    """
    sellers = market.sellers
    times = np.concatenate([seller.rises for seller in sellers])
    who = np.repeat(np.arange(len(sellers)), [len(seller.rises) for seller in sellers])
    order = times.argsort(kind="stable")
    times, who = times[order], who[order]
    led, tied = np.zeros(len(sellers), int), 0
    quiet = since(times, times - clock.slack / 2) > clock.step
    for start in np.flatnonzero(quiet & (np.diff(times, prepend=-np.inf) > clock.slack)):
        together = times.searchsorted(times[start] + clock.slack, "right")
        joined = times.searchsorted(times[start] + 2 * clock.step, "right")
        if (who[start:together] != who[start]).any():
            tied += 1
        elif (who[start:joined] != who[start]).any():
            led[who[start]] += 1
    for seller, count in zip(sellers, led, strict=True):
        yield {
            "market": market.name,
            "product": market.product,
            "seller": seller.name,
            "cuts": len(seller.cuts),
            "rises": len(seller.rises),
            "rounds_led": count,
            "rounds_tied": tied,
            "rounds": int(led.sum()) + tied,
        }
