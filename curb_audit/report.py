"""The report: one page, with its charts inside it. Its words are in `report.html.jinja`.

Names stand in the page beside the charts, where any script shows as text.
"""

import base64
import datetime
import io
from functools import partial
from importlib.metadata import version
from typing import Any, TypeAlias

import jinja2
import matplotlib
import matplotlib.dates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from curb_audit.clock import Clock
from curb_audit.conclusion import points
from curb_audit.markets import AROUND, Market
from curb_audit.pairs import FOUND, NO_CLEARANCE
from curb_audit.paths import HORIZONS, PricePath, in_percent
from curb_audit.pooling import WORTH_SEEING
from curb_audit.reading.cells import key
from curb_audit.reading.log import Log
from curb_audit.sellers import Seller
from curb_audit.validity import FLAGS

Table: TypeAlias = pd.DataFrame
ROWS, MARKETS, SELLERS, PATHS, PAIRS = 20, 12, 25, 12, 100
"""The most of each that the page shows. The CSV files hold them all."""
CLOSE_UP = 60
# Okabe and Ito's, for readers with colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#b5b5b5"
POINTS = 1200


def render(audit: Any) -> str:
    """The page of an `Audit`."""
    log, clock, findings, traces = audit.log, audit.clock, audit.findings, audit.traces
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("curb_audit", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(count="{:,}".format, number=_number, p_value=_p_value, points=points)
    templates.filters["named"] = partial(_named, log)
    ranked = findings.sort_values("p_value", kind="stable")
    places = list(dict.fromkeys(zip(ranked["product"], ranked["market"], strict=True)))
    markets = {(m.product, m.name): m for product in audit.products for m in product.markets}
    found = ranked[ranked["finding"].isin(FOUND)]
    shown = found if len(found) else ranked.dropna(subset="p_value").head(10)
    traced = ranked[ranked.index.isin(list(traces))].head(PATHS).itertuples()
    return templates.get_template("report.html.jinja").render(
        audit=audit,
        version=version("curb-marl"),
        scopes=dict(iter(audit.summary.sort_values("p_value", kind="stable").groupby("scope"))),
        worth_seeing=WORTH_SEEING,
        most=ROWS,
        log=log,
        clock=clock,
        findings=findings,
        traces=traces,
        no_clearance=NO_CLEARANCE,
        colours=COLOURS,
        sizes=log.rows[["seller", "market", "product", "cost"]].nunique().to_dict(),
        span=[_moment(local, log.dated) for local in clock.knots[1, [0, -1]]],
        flags=_flag_counts(ranked),
        controls=ranked.groupby(["control", "why_no_control"]).size().to_dict(),
        found=len(found),
        pairs=list(shown.head(PAIRS).itertuples()),
        paths=[(p, traces[p.Index], _path_chart(traces[p.Index], clock)) for p in traced],
        places=len(places),
        markets=[
            _section(markets[place], ranked, audit.leaders, clock) for place in places[:MARKETS]
        ],
    )


def _section(market: Market, ranked: Table, leaders: Table, clock: Clock) -> dict[str, Any]:
    """What the page shows of one market."""

    def here(table: Table) -> Table:
        return table[(table["market"] == market.name) & (table["product"] == market.product)]

    pairs, by_name = here(ranked), {seller.name: seller for seller in market.sellers}
    names = list(dict.fromkeys(pairs[["mover", "responder"]].to_numpy().ravel()))[:SELLERS]
    sellers = [by_name[name] for name in names]
    is_long = np.ptp(clock.knots[0]) > 3 * CLOSE_UP * clock.step
    return {
        "market": market.name,
        "product": market.product,
        "size": len(market.sellers),
        "names": names,
        "prices": _price_chart(sellers, clock),
        "close_up": _price_chart(sellers, clock, CLOSE_UP) if is_long else None,
        "cells": {(pair.mover, pair.responder): pair for pair in pairs.itertuples()},
        "flags": _flag_counts(pairs),
        "leaders": list(here(leaders).nlargest(3, "rounds_led").itertuples()),
    }


def _named(log: Log, text: str, market: bool = False) -> str:
    """A seller's code with its name before it. A `market` may be named after a seller."""
    start = AROUND if market and log.radius else ""
    code = text.removeprefix(start)
    if (market and not start) or key(name := log.names.get(key(code), "")) in ("", key(code)):
        return text
    return f"{start}{name} ({code if len(code) < 16 else code[:8] + '…'})"


def _flag_counts(pairs: Table) -> dict[str, int]:
    """The flags that some of the pairs have, and how many have each."""
    return {flag: int(n) for flag in FLAGS if (n := pairs["flags"].str.contains(flag).sum())}


def _moment(local: float, dated: bool) -> str:
    if not dated:
        return f"period {local:.10g}"
    date = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=local)
    return f"{date.day} {date:%B %Y}"


def _number(value: float, form: str) -> str:
    return "–" if np.isnan(value) else format(value, form).replace("-", "−")


def _p_value(value: float) -> str:
    return "< 0.001" if value < 0.001 else _number(value, ".3f")


def _price_chart(sellers: list[Seller], clock: Clock, last: int | None = None) -> str:
    """Sellers' prices over the whole log or its `last` periods. The first few are in colour."""
    start = min(seller.on_sale.times[0] for seller in sellers)
    end = max(seller.on_sale.times[-2] for seller in sellers)
    times = np.linspace(max(start, end - last * clock.step) if last else start, end, POINTS)
    local = clock.local(times)
    axes = _axes(4.6 if last else 6.4, 2.6)
    for place, seller in enumerate(sellers):
        named = place < len(COLOURS)
        axes.plot(
            local if clock.seconds is None else local.astype("datetime64[s]"),
            np.where(seller.on_sale.at(times) > 0, seller.price.at(times), np.nan),
            color=COLOURS[place] if named else GREY,
            linewidth=0.9 if named else 0.5,
            zorder=2 + named,
        )
    if clock.seconds is None:
        axes.set_xlabel("Period")
    else:
        locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    axes.set_ylabel("Price")
    return _embedded(axes)


def _path_chart(found: PricePath, clock: Clock) -> str:
    axes = _axes(4.6, 2.7)
    axes.axvspan(HORIZONS[0], -0.5, color="#f1f1f1", linewidth=0)
    axes.axhline(0, color="#777777", linewidth=0.6)
    axes.axhline(
        in_percent(found.mover)[0, HORIZONS == 0][0], color=COLOURS[0], linewidth=0.7, ls=":"
    )
    for price, colour, line in zip(found[:2], COLOURS, ("--", "-"), strict=False):
        change, low, high = in_percent(price)
        axes.fill_between(HORIZONS, low, high, color=colour, alpha=0.18, linewidth=0)
        axes.plot(HORIZONS, change, line, color=colour, marker="o", markersize=2.5)
    unit = "" if clock.name == "1 period" else f" (each is {clock.name})"
    axes.set(
        xlabel=f"Periods since the cut{unit}",
        ylabel="Change in price, %",
        xticks=HORIZONS[HORIZONS % 2 == 0],
        xlim=HORIZONS[[0, -1]],
    )
    return _embedded(axes)


def _axes(width: float, height: float) -> Axes:
    # Fixed margins, as a layout engine would draw each chart twice.
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(0.8 / width, 0.55 / height, 1 - 0.15 / width, 1 - 0.15 / height)
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    return axes


def _embedded(axes: Axes) -> str:
    buffer = io.BytesIO()
    # Without a date and with fixed ids, the same log gives the same page.
    with matplotlib.rc_context({"svg.hashsalt": "curb"}):
        axes.get_figure(root=True).savefig(buffer, format="svg", metadata={"Date": None})  # type: ignore[union-attr]
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
