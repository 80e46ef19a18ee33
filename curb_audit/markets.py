"""Who is whose rival: the sellers of a market, or those within a radius."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from curb_audit.clock import Clock
from curb_audit.reading.log import Log
from curb_audit.reading.notes import some
from curb_audit.reading.options import PAIRS, SELLERS, Limit
from curb_audit.sellers import Seller, merged, outlets, since

EARTH_KM = 6371.0
AROUND = "around "
WELL_OUTSIDE = 3
"""Sellers serve as controls from this many radii away, beyond the rivals of rivals."""
NEARBY = Limit(20_000_000, "pairs of sellers within three radii", "Use a smaller --radius.")


@dataclass(frozen=True, eq=False)
class Market:
    """The sellers of one product in one market. With a radius, those that rivalry links up.

    Attributes:
        within: With a radius, each seller with its rivals, and those `nearby` that are no control.
    """

    product: str
    name: str
    sellers: list[Seller]
    within: dict[Seller, list[Seller]] = field(default_factory=dict)
    nearby: dict[Seller, list[Seller]] = field(default_factory=dict)

    @property
    def title(self) -> str:
        return f"{self.name}, {self.product}" if self.product else self.name

    def around(self, seller: Seller) -> list[Seller]:
        """A seller and its rivals."""
        return self.within.get(seller, self.sellers)

    def near(self, seller: Seller) -> list[Seller]:
        """Those whose prices may follow this seller's."""
        return self.nearby.get(seller, self.sellers)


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
    if log.radius is None:
        SELLERS.check(f"The market {sizes.idxmax()[0]!r}", sizes.max())
        PAIRS.check(log.name, (sizes * (sizes - 1)).sum())
    if log.changes.empty:
        raise ValueError(
            f"No price in {log.name} ever changes, so there is no cut to answer. "
            "Check --price, or give a longer log."
        )


def build_markets(log: Log, clock: Clock) -> list[Market]:
    """All markets, with those of one product next to each other."""
    groups: dict[tuple[str, str], list[Seller]] = defaultdict(list)
    for product, market, outlet in outlets(log, clock):
        groups[product, market].append(outlet)
    if (log.rows.groupby("series")["owner"].nunique() > 1).any():
        log.notes.say("Some sellers have several owners over time. The last one counts.")
    if log.radius is not None:
        return _by_distance(log, log.radius, {key[0]: each for key, each in groups.items()})
    markets = [Market(*place, _by_owner(sellers)) for place, sellers in groups.items()]
    if any(len(market.sellers) < len(groups[market.product, market.name]) for market in markets):
        log.notes.say("The outlets that one owner has in a market count as one seller.")
    alone = [market.title for market in markets if len(market.sellers) == 1]
    if len(alone) == len(markets):
        raise ValueError("All the sellers of each market have one owner. Check --owner.")
    if alone:
        log.notes.say(f"These markets have one seller, and so no pairs: {some(alone)}.")
    return markets


def _by_owner(sellers: list[Seller]) -> list[Seller]:
    owned = defaultdict(list)
    for seller in sellers:
        owned[seller.owner, "" if seller.owner else seller.name].append(seller)
    return sorted(map(merged, owned.values()), key=lambda seller: seller.name)


def _neighbours(places: pd.DataFrame, radius: float, name: str) -> tuple[KDTree, Any, Any]:
    """The places on the unit sphere, and for each those within the radius and those nearby."""
    north, east = np.radians(places[["latitude", "longitude"]].to_numpy()).T
    points = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    tree = KDTree(np.column_stack(points))
    # An arc is searched for as its chord.
    close, far = 2 * np.sin(np.minimum(np.array([1, WELL_OUTSIDE]) * radius / EARTH_KM, np.pi) / 2)
    counts = tree.query_ball_point(tree.data, close, return_length=True)
    busiest = f"The radius round {places['seller'].iloc[counts.argmax()]!r}"
    SELLERS._replace(remedy=NEARBY.remedy).check(busiest, counts.max())
    NEARBY.check(name, tree.count_neighbors(tree, far))
    within, nearby = (tree.query_ball_point(tree.data, r, return_sorted=True) for r in (close, far))
    return tree, within, nearby


def _by_distance(log: Log, radius: float, products: dict[str, list[Seller]]) -> list[Market]:
    places = log.rows.drop_duplicates("seller").sort_values("seller")
    names = list(places["seller"])
    tree, within, nearby = _neighbours(places, radius, log.name)
    counts = np.array(list(map(len, within)))
    links = np.ones(counts.sum()), np.concatenate(within), np.append(0, counts.cumsum())
    clusters = connected_components(scipy.sparse.csr_array(links, (len(names),) * 2))[1]
    # A cluster is named after the first of its sellers with the most neighbours.
    titles = {clusters[k]: AROUND + names[k] for k in np.argsort(-counts, kind="stable")[::-1]}

    markets: dict[tuple[str, str], Market] = {}
    numbers = {name: k for k, name in enumerate(names)}
    for product, sellers in products.items():
        here = {numbers[seller.name]: seller for seller in sellers}
        for k, seller in sorted(here.items()):
            place = product, titles[clusters[k]]
            market = markets.setdefault(place, Market(*place, []))
            market.sellers.append(seller)
            market.nearby[seller] = [here[j] for j in nearby[k] if j in here]
            around = [here[j] for j in within[k] if j in here]
            around = [s for s in around if s is seller or not s.owner or s.owner != seller.owner]
            market.within[seller] = around
    rivals = {s: len(m.around(s)) - 1 for m in markets.values() for s in m.sellers}
    pairs = sum(rivals.values())
    alone = set(names) - {seller.name for seller, count in rivals.items() if count}
    PAIRS.check(log.name, pairs)
    if not pairs:
        nearest = 2 * EARTH_KM * np.arcsin(tree.query(tree.data, 2)[0][:, 1].min() / 2)
        raise ValueError(
            f"No seller has a rival of another owner within --radius {radius:g} km. The nearest "
            f"two sellers are {nearest:.3g} km apart: use a larger radius."
        )
    log.notes.say(
        f"Rivals are the sellers of other owners within {radius:g} km, and controls come from "
        f"those over {WELL_OUTSIDE * radius:g} km away (--radius). A market is a cluster of "
        "sellers that rivalry links up."
    )
    if alone:
        log.notes.say(f"These sellers have no rival within the radius: {some(sorted(alone))}.")
    return list(markets.values())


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
