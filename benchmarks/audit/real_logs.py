"""Real price logs, changed so that the truth about them is known.

A *placebo* regroups real sellers into made-up markets whose members are in different towns. Their
costs, cycles, habits and gaps all stay. A *planted* log is a placebo in which one seller of each
market answers some of one rival's cuts.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from curb_audit import read_log
from curb_audit.result import PAIR_COLUMNS

SIZE = 3
"""The sellers of a made-up market."""
Pair = tuple[str, str, str, str]
"""A market, a product, a mover and a responder."""


def read_sources(folder: Path) -> dict[str, pd.DataFrame]:
    """The public logs in a folder, each as a long table in local time."""
    italy = read_log(
        folder / "italy_towns_reports.csv",
        sellers=folder / "italy_towns_stations.csv",
        product=["descCarburante", "isSelf"],
        time="dtComu",
        owner="Bandiera",
        independent="Pompe Bianche",
    )
    fuels = ["GAZOLE", "SP95", "E85", "GPLC", "E10", "SP98"]
    france = read_log(folder / "france_towns_events.csv", price=fuels, timezone="Europe/Paris")
    nsw = read_log(folder / "nsw_2019_jan_may_events.csv", owner="Brand", independent="Independent")
    iceland = read_log(
        folder / "iceland_towns_events.csv", price=["bensin95", "diesel"], owner="company"
    )
    sources = {"Italy": italy, "France": france, "New South Wales": nsw, "Iceland": iceland}
    logs = {}
    for name, source in sources.items():
        rows = source.rows
        log = rows[["market", "product", "seller", "owner"]].astype(str)
        logs[name] = log.assign(
            seller=log["market"] + ": " + log["seller"],
            time=pd.to_datetime(rows["time"] + rows["offset"], unit="s"),
            price=rows["price"].fillna(0),
        )
    return logs


def placebo(log: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The sellers dealt out at random, so that no market has two of one town or one owner."""
    sellers = log.drop_duplicates("seller", keep="last").sample(frac=1, random_state=rng)
    markets: list[list[Any]] = []
    for new in sellers.itertuples():
        open_to_it = (
            members
            for members in markets
            if len(members) < SIZE
            and all(
                m.market != new.market and (m.owner != new.owner or not m.owner) for m in members
            )
        )
        if (members := next(open_to_it, None)) is None:
            markets.append(members := [])
        members.append(new)
    names = {m.seller: f"market {k}" for k, members in enumerate(markets) for m in members}
    return log.assign(market=log["seller"].map(names)).drop(columns="owner")


def one_pair_in_each_market(log: pd.DataFrame, rng: np.random.Generator) -> list[Pair]:
    """A mover and a responder drawn at random, in each product that both sell."""
    pairs = []
    for market, rows in log.groupby("market"):
        products = rows.groupby("seller")["product"].agg(set)
        if len(products) > 1:
            mover, responder = rng.choice(products.index, 2, replace=False).tolist()
            shared = sorted(products[mover] & products[responder])
            pairs += [(market, product, mover, responder) for product in shared]
    return pairs


def plant(
    log: pd.DataFrame, shares: Mapping[Pair, float], rng: np.random.Generator, daily: bool = False
) -> pd.DataFrame:
    """The log in which each responder matches a share of its mover's cuts.

    It does so within one to six hours, or on the next day of a `daily` panel. It makes all its own
    changes too, and takes back what it has cut at its next rise.
    """
    series = dict(iter(log.sort_values("time").groupby(["market", "product", "seller"])))
    for (market, product, mover, responder), share in shares.items():
        moves, own = series[market, product, mover], series[market, product, responder]
        falls = -moves["price"].where(moves["price"] > 0).diff()
        met = (falls > 0) & (rng.random(len(moves)) < share)
        waits = np.full(met.sum(), 86_400) if daily else rng.integers(3600, 6 * 3600, met.sum())
        answers = falls[met].groupby((moves["time"][met] + pd.to_timedelta(waits, "s")).array).sum()
        answers = answers[(answers.index > own["time"].min()) & (answers.index < own["time"].max())]
        rows = own.set_index("time").reindex(answers.index.union(own["time"].array), method="ffill")
        prices, given_up, before = rows["price"].to_numpy(copy=True), 0.0, 0.0
        for k, (price, answer) in enumerate(
            zip(rows["price"], answers.reindex(rows.index), strict=True)
        ):
            if answer > 0 and min(price, before) > 0:
                given_up = price - prices[k - 1] + answer
            elif price > before:
                given_up = min(given_up, 0)
            prices[k], before = round(price - given_up, 6) if price > 0 else 0, price
        series[market, product, responder] = rows.assign(price=prices).reset_index(names="time")
    return pd.concat(series.values(), ignore_index=True)


def detectable_shares(findings: pd.DataFrame, pairs: list[Pair]) -> dict[Pair, float]:
    """The share of cuts to answer for an effect of `detectable`, in the pairs where one is enough.

    An answer adds nothing where the responder would have cut anyway.
    """
    rows = findings.set_index(PAIR_COLUMNS).reindex(pairs)
    shares = rows["detectable"] / (1 - (rows["after_cut"] - rows["effect"]).clip(0, 0.99))
    return shares[shares <= 1].to_dict()
