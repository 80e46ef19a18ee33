"""The report: one page, with its charts inside it."""

import datetime
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from curb_audit.events.sellers import Arena
from curb_audit.report import figures, wording
from curb_audit.result import NO_CLEARANCE, Audit
from curb_audit.statistics.findings import Finding

MARKETS, SELLERS, PATHS, PAIRS = 12, 25, 12, 100
"""The most of each that the page shows. The CSV files hold them all."""
CLOSE_UP = 60
_FOUND = [Finding.RESPONDS, Finding.MOVES_TOGETHER]


def render(audit: Audit) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("curb_audit.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(count="{:,}".format, number=_number, p_value=_p_value)
    ranked = audit.findings.sort_values("p_value", kind="stable")
    places = list(dict.fromkeys(zip(ranked["product"], ranked["market"], strict=True)))
    arenas = {arena[:2]: arena for product in audit.products for arena in product.arenas}
    found = ranked[ranked["finding"].isin(_FOUND)]
    traced = ranked[ranked.index.isin(list(audit.traces))]
    rows = audit.log.rows
    return templates.get_template("report.html.jinja").render(
        audit=audit,
        wording=wording,
        no_clearance=NO_CLEARANCE,
        colours=figures.COLOURS,
        sizes={name: rows[name].nunique() for name in ("seller", "market", "product")},
        span=[_moment(audit, local) for local in audit.clock.knots[1, [0, -1]]],
        flags={flag: int(ranked["flags"].str.contains(flag).sum()) for flag in wording.FLAGS},
        controls=ranked.groupby(["control", "why_no_control"]).size().to_dict(),
        constant_cost=rows["cost"].nunique() == 1,
        placebos=[
            (product.arenas[0].product, kind, placebo)
            for product in audit.products
            for kind, placebo in product.placebos.items()
            if placebo.pairs
        ][:PAIRS],
        found=len(found),
        pairs=list(
            (found if len(found) else ranked.dropna(subset="p_value").head(10))
            .head(PAIRS)
            .itertuples()
        ),
        paths=[
            (pair, audit.traces[pair.Index], figures.path(audit.traces[pair.Index], audit.clock))
            for pair in traced.head(PATHS).itertuples()
        ],
        places=len(places),
        markets=[_market(audit, arenas[place], ranked) for place in places[:MARKETS]],
    )


def _market(audit: Audit, arena: Arena, ranked: pd.DataFrame) -> dict[str, Any]:
    def here(table: pd.DataFrame) -> pd.DataFrame:
        return table[(table["market"] == arena.market) & (table["product"] == arena.product)]

    pairs, by_name = here(ranked), {seller.name: seller for seller in arena.sellers}
    names = list(dict.fromkeys(pairs[["mover", "responder"]].to_numpy().ravel()))[:SELLERS]
    sellers = [by_name[name] for name in names]
    return {
        "name": arena.name,
        "size": len(arena.sellers),
        "names": names,
        "prices": figures.prices(sellers, audit.clock),
        "close_up": figures.prices(sellers, audit.clock, CLOSE_UP)
        if np.ptp(audit.clock.knots[0]) > 3 * CLOSE_UP * audit.clock.step
        else None,
        "cells": {(pair.mover, pair.responder): pair for pair in pairs.itertuples()},
        "flags": [flag for flag in wording.FLAGS if pairs["flags"].str.contains(flag).any()],
        "leaders": list(here(audit.leaders).nlargest(3, "rounds_led").itertuples()),
    }


def _moment(audit: Audit, local: float) -> str:
    if not audit.log.dated:
        return f"period {local:.10g}"
    date = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=local)
    return f"{date.day} {date:%B %Y}"


def _number(value: float, form: str) -> str:
    return "–" if np.isnan(value) else format(value, form).replace("-", "−")


def _p_value(value: float) -> str:
    return "< 0.001" if value < 0.001 else _number(value, ".3f")
