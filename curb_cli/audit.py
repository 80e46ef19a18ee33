"""`curb audit`"""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from curb_cli.options import Jobs, given


def _column(text: str) -> Any:
    return typer.Option(help=text, metavar="COLUMN", rich_help_panel="Columns, if not guessed")


def _spelling(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Spelling, if not guessed")


Names = list[str] | None
MOST_JOBS = 8


def audit(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="PATH...",
            help="A price log: CSV, Excel, Parquet or JSON files, folders or zips.",
        ),
    ],
    out: Annotated[Path, typer.Option(help="Where the report and the tables go.")] = Path("audit"),
    sellers: Annotated[
        Path | None, typer.Option(help="A table that gives sellers markets, owners or positions.")
    ] = None,
    independent: Annotated[
        Names, typer.Option(help="An owner's name that means 'no common owner'. Repeatable.")
    ] = None,
    period: Annotated[
        str | None, typer.Option(help="How soon a cut must follow to be an answer, as 6h or 2d.")
    ] = None,
    radius: Annotated[
        float | None,
        typer.Option(
            metavar="KM", help="Sellers within this distance are rivals. Needs positions."
        ),
    ] = None,
    jobs: Jobs = None,
    time: Annotated[Names, _column("The time. Repeat for its parts, as year and week.")] = None,
    seller: Annotated[Names, _column("The seller. Repeatable; 'none' for a wide log.")] = None,
    price: Annotated[Names, _column("The price. Repeat for each product or seller.")] = None,
    market: Annotated[Names, _column("The market. Repeatable, or 'none'.")] = None,
    product: Annotated[Names, _column("The product. Repeatable, or 'none'.")] = None,
    cost: Annotated[str | None, _column("The seller's cost, or 'none'.")] = None,
    owner: Annotated[str | None, _column("The seller's owner, or 'none'.")] = None,
    latitude: Annotated[str | None, _column("The latitude in degrees, for --radius.")] = None,
    longitude: Annotated[str | None, _column("The longitude in degrees, for --radius.")] = None,
    sheet: Annotated[str | None, _spelling("A workbook's sheet.")] = None,
    encoding: Annotated[str | None, _spelling("Such as cp1252.")] = None,
    separator: Annotated[str | None, _spelling("One character, or 'tab'.")] = None,
    decimal: Annotated[str | None, _spelling("The decimal mark: '.' or ','.")] = None,
    date_order: Annotated[str | None, _spelling("dmy, mdy or ymd.")] = None,
    timezone: Annotated[str | None, _spelling("The sellers' zone, as Europe/Rome.")] = None,
    fill_down: Annotated[bool | None, _spelling("Whether a blank means 'as above'.")] = None,
) -> None:
    """Test whether the sellers in a price log answer their rivals' cuts."""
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
