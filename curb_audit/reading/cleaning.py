"""Which reports can be believed."""

import numpy as np
import pandas as pd

from curb_audit.reading.notes import Notes, some

SERIES = ["product", "market", "seller"]
FAR = 5
"""A price this many times above or below the seller's own median is taken for an error."""
DIGITS = 9
"""The significant digits to which prices are compared."""


def leave_out(
    rows: pd.DataFrame, bad: object, reason: str, shown: str, notes: Notes
) -> pd.DataFrame:
    """`rows` without the `bad` ones, which are recorded with their cell in the column `shown`."""
    chosen = np.asarray(bad)
    if not chosen.any():
        return rows
    notes.exclude(reason, rows.loc[chosen, shown])
    return rows[~chosen].copy()


def clean(rows: pd.DataFrame, unused: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """One report for each series and time, in order. A price of NaN means "not on sale"."""
    rows = leave_out(rows, rows["cell"] == "", "a blank price", "cell", notes)
    rows = leave_out(rows, rows["price"].isna(), "a price that is no number", "cell", notes)
    withdrawn = rows["price"] <= 0
    notes.exclude("a price of zero or less, taken as not on sale", rows.loc[withdrawn, "cell"])
    rows = rows.assign(
        price=rows["price"].mask(withdrawn), series=rows.groupby(SERIES, observed=True).ngroup()
    )
    ratio = rows["price"] / rows.groupby("series")["price"].transform("median")
    reason = f"a price over {FAR} times above or below the seller's median"
    rows = leave_out(rows, (ratio > FAR) | (ratio < 1 / FAR), reason, "cell", notes)
    rows = rows[rows.groupby("series")["price"].transform("count") > 0].copy()
    if rows.empty:
        raise ValueError(
            f"No usable price is left. {' '.join(notes.lines()[len(notes.guesses) :])}"
        )

    # Whole ticks, so that 0.1 + 0.2 is no change from 0.3.
    usual = rows.groupby("product", observed=True)["price"].transform("median")
    per_unit = 10.0 ** (DIGITS - 1 - np.floor(np.log10(usual)))
    rows["ticks"] = np.rint(rows["price"] * per_unit)
    rows["price"] = rows["ticks"] / per_unit

    if late := int((rows.groupby("series")["time"].diff() < 0).sum()):
        notes.say(f"{late:,} rows were out of order, and were sorted by time.")
    rows = rows.sort_values(["series", "time", "cost"], kind="stable")
    twice = rows.duplicated(["series", "time", "ticks"])
    rows = leave_out(rows, twice, "a duplicate row", "cell", notes)
    clash = rows.duplicated(["series", "time"], keep=False)
    if clash.sum() > max(4, 0.1 * len(rows)):
        raise ValueError(_clash_message(rows[clash], unused))
    return leave_out(rows, clash, "one of two prices for the same moment", "cell", notes)


def _clash_message(rows: pd.DataFrame, unused: pd.DataFrame) -> str:
    head = rows.head(2_000)
    keys = head[["series", "time"]]
    telling = [
        title
        for title, cells in unused.items()
        if keys.assign(extra=cells.loc[head.index].to_numpy()).duplicated().mean() < 0.1
    ]
    hint = f" They differ in {some(telling)}." if telling else ""
    return (
        f"{len(rows):,} rows give one seller different prices at one time, such as rows "
        f"{rows.index[0]} and {rows.index[1]}.{hint} Name every column that tells them apart with "
        "--product, --market, --seller or --time, each of which can be repeated."
    )
