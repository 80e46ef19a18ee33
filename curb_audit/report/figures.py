"""The report's charts. Names stand in the page beside them, where any script shows as text."""

import base64
import io

import matplotlib
import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from curb_audit.events.clock import Clock
from curb_audit.events.sellers import Seller
from curb_audit.statistics.paths import HORIZONS, Path

# Okabe and Ito's, for readers with colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#b5b5b5"
POINTS = 1200


def prices(sellers: list[Seller], clock: Clock, last: int | None = None) -> str:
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


def path(found: Path, clock: Clock) -> str:
    axes = _axes(4.6, 2.7)
    axes.axvspan(HORIZONS[0], -0.5, color="#f1f1f1", linewidth=0)
    axes.axhline(0, color="#777777", linewidth=0.6)
    axes.axhline(found.mover.effect[HORIZONS == 0][0], color=COLOURS[0], linewidth=0.7, ls=":")
    for price, colour, line in zip(found[:2], COLOURS, ("--", "-"), strict=False):
        axes.fill_between(HORIZONS, *price.interval, color=colour, alpha=0.18, linewidth=0)
        axes.plot(HORIZONS, price.effect, line, color=colour, marker="o", markersize=2.5)
    unit = "" if clock.name == "1 period" else f" (each is {clock.name})"
    axes.set(
        xlabel=f"Periods since the cut{unit}",
        ylabel="Change in price, %",
        xticks=HORIZONS[HORIZONS % 2 == 0],
        xlim=HORIZONS[[0, -1]],
    )
    return _embedded(axes)


def _axes(width: float, height: float) -> Axes:
    axes = Figure(figsize=(width, height), layout="constrained").add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    return axes


def _embedded(axes: Axes) -> str:
    buffer = io.BytesIO()
    # Without a date and with fixed ids, the same log gives the same page.
    with matplotlib.rc_context({"svg.hashsalt": "curb"}):
        axes.get_figure(root=True).savefig(buffer, format="svg", metadata={"Date": None})  # type: ignore[union-attr]
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
