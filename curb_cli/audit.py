"""`curb audit`"""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from curb_cli.options import Jobs, given


def _column(text: str) -> Any:
    return typer.Option(
        help=text,
        metavar="COLUMN",
        rich_help_panel="Which column holds what (only if the guess is wrong)",
    )


def _spelling(text: str) -> Any:
    return typer.Option(
        help=text, rich_help_panel="How the file is written (only if the guess is wrong)"
    )


Names = list[str] | None
MOST_JOBS = 8


def audit(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="PATH...",
            help="The log of sellers' prices over time: CSV, Excel, Parquet or JSON files, or "
            "folders or zip archives of them.",
        ),
    ],
    out: Annotated[Path, typer.Option(help="The folder for the report and its tables.")] = Path(
        "audit"
    ),
    sellers: Annotated[
        Path | None,
        typer.Option(help="A second table that gives each seller's market, owner or coordinates."),
    ] = None,
    independent: Annotated[
        Names,
        typer.Option(
            help="An owner's name, such as 'unbranded', whose outlets are separate sellers. "
            "Otherwise one owner's outlets in a market count as one seller. Can be "
            "repeated."
        ),
    ] = None,
    period: Annotated[
        str | None,
        typer.Option(
            help="How soon a price cut must follow a rival's to count as a response, such as 6h "
            "or 2d. By default it is chosen from the log."
        ),
    ] = None,
    radius: Annotated[
        float | None,
        typer.Option(
            metavar="KM",
            help="Treat sellers within this many kilometres as rivals. Needs their latitude and "
            "longitude.",
        ),
    ] = None,
    jobs: Jobs = None,
    time: Annotated[
        Names,
        _column(
            "The date or time. Repeat it if that is split over columns, such as year and week."
        ),
    ] = None,
    seller: Annotated[
        Names,
        _column(
            "The seller. Can be repeated. Give 'none' if each seller has its own column of prices."
        ),
    ] = None,
    price: Annotated[
        Names, _column("The price. Repeat it if each product or seller has its own column.")
    ] = None,
    market: Annotated[
        Names, _column("The market in which sellers compete, or 'none'. Can be repeated.")
    ] = None,
    product: Annotated[Names, _column("The product, or 'none'. Can be repeated.")] = None,
    cost: Annotated[str | None, _column("The seller's cost, or 'none'.")] = None,
    owner: Annotated[str | None, _column("The seller's owner, or 'none'.")] = None,
    latitude: Annotated[str | None, _column("The latitude in degrees, for --radius.")] = None,
    longitude: Annotated[str | None, _column("The longitude in degrees, for --radius.")] = None,
    sheet: Annotated[str | None, _spelling("The sheet to read in an Excel workbook.")] = None,
    encoding: Annotated[str | None, _spelling("The text encoding, such as cp1252.")] = None,
    separator: Annotated[str | None, _spelling("The character between columns, or 'tab'.")] = None,
    decimal: Annotated[str | None, _spelling("The decimal mark: '.' or ','.")] = None,
    date_order: Annotated[
        str | None, _spelling("The order of day, month and year in dates: dmy, mdy or ymd.")
    ] = None,
    timezone: Annotated[
        str | None, _spelling("The sellers' time zone, such as Europe/Rome.")
    ] = None,
    fill_down: Annotated[
        bool | None, _spelling("Whether a blank cell repeats the value above it.")
    ] = None,
) -> None:
    """Test whether the sellers in a log of prices respond to their rivals' price cuts."""
    options = given(**locals())
    del options["paths"], options["out"]
    options.setdefault("jobs", min(os.cpu_count() or 1, MOST_JOBS))

    import curb_audit
    from curb_audit.result import require_free
    from curb_benchmarks.output import terminal
    from curb_benchmarks.text import require_folder

    require_folder(out)
    require_free(out, [path.resolve() for path in (*paths, sellers) if path])
    with _stages() as progress:
        result = curb_audit.audit(
            paths[0] if len(paths) == 1 else paths, progress=progress, **options
        )
    terminal.say(str(result))
    terminal.say(f"Saved {result.write(out)}")
    terminal.say(f"Saved {out / 'summary.csv'}")
    terminal.say(f"Saved {out / 'findings.csv'}")


@contextmanager
def _stages() -> Iterator[Callable[[str, int, int], None]]:
    """A bar of progress for each stage of the audit in turn."""
    from curb_benchmarks.output import terminal

    shown: dict[str, Any] = {"stage": None}
    with ExitStack() as bar:

        def show(stage: str, done: int, count: int) -> None:
            if stage != shown["stage"]:
                bar.close()
                advance = bar.enter_context(terminal.progress(stage, count))
                shown.update(stage=stage, done=0, advance=advance)
            shown["advance"](done - shown["done"])
            shown["done"] = done

        yield show
