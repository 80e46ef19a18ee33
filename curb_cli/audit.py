"""`curb audit`"""

import os
from functools import partial
from pathlib import Path

from curb_cli.options import argument, given, option

_column = partial(
    option, metavar="COLUMN", rich_help_panel="Which column holds what (where titles do not say)"
)
_spelling = partial(option, rich_help_panel="How the file is written (only if the guess is wrong)")
Names = list[str] | None
MOST_JOBS = 8


def audit(
    paths: list[Path] = argument(
        "The log of sellers' prices over time: CSV, Excel, Parquet or JSON files, or "
        "folders or zip archives of them.",
        default=...,
        metavar="PATH...",
    ),
    out: Path = option("The folder for the report and its tables.", default=Path("audit")),
    sellers: Path | None = option(
        "A second table that gives each seller's market, owner or coordinates."
    ),
    independent: Names = option(
        "An owner's name, such as 'unbranded', whose outlets are separate sellers. "
        "Otherwise one owner's outlets in a market count as one seller. Can be "
        "repeated."
    ),
    period: str | None = option(
        "How soon a price cut must follow a rival's to count as a response, such as 6h "
        "or 2d. By default it is chosen from the log."
    ),
    radius: float | None = option(
        "Treat sellers within this many kilometres as rivals. Needs their latitude and longitude.",
        metavar="KM",
    ),
    jobs: int | None = option("How many cores test a large log; all by default, up to 8.", min=1),
    time: Names = _column(
        "The date or time. Repeat it if that is split over columns, such as year and week."
    ),
    seller: Names = _column(
        "The seller. Can be repeated. Give 'none' if each seller has its own column of prices."
    ),
    price: Names = _column("The price. Repeat it if each product or seller has its own column."),
    market: Names = _column("The market in which sellers compete, or 'none'. Can be repeated."),
    product: Names = _column("The product, or 'none'. Can be repeated."),
    cost: str | None = _column("The seller's cost, or 'none'."),
    owner: str | None = _column("The seller's owner, such as its brand, or 'none'."),
    latitude: str | None = _column("The latitude in degrees, for --radius."),
    longitude: str | None = _column("The longitude in degrees, for --radius."),
    sheet: str | None = _spelling("The sheet to read in an Excel workbook."),
    encoding: str | None = _spelling("The text encoding, such as cp1252."),
    separator: str | None = _spelling("The character between columns, or 'tab'."),
    decimal: str | None = _spelling("The decimal mark: '.' or ','."),
    date_order: str | None = _spelling(
        "The order of day, month and year in dates: dmy, mdy or ymd."
    ),
    timezone: str | None = _spelling("The sellers' time zone, such as Europe/Rome."),
    fill_down: bool | None = _spelling("Whether a blank cell repeats the value above it."),
) -> None:
    """Test whether the sellers in a log of prices respond to their rivals' price cuts."""
    chosen = given(**locals())
    del chosen["paths"], chosen["out"]
    chosen.setdefault("jobs", min(os.cpu_count() or 1, MOST_JOBS))

    import curb_audit
    from curb_audit.result import require_free
    from curb_benchmarks.output import terminal
    from curb_benchmarks.text import require_folder

    require_folder(out)
    require_free(out, [path.resolve() for path in (*paths, sellers) if path])
    with terminal.stages() as progress:
        result = curb_audit.audit(
            paths[0] if len(paths) == 1 else paths, progress=progress, **chosen
        )
    terminal.say(str(result))
    for path in (result.write(out), out / "summary.csv", out / "findings.csv"):
        terminal.say(f"Saved {path}")
