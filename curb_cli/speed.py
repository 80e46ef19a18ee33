"""`curb speed`"""

from pathlib import Path
from typing import Annotated

import typer

from curb_cli.options import given


def speed(
    parts: Annotated[
        list[str] | None,
        typer.Argument(
            help="What to time: tabular, python, phases, start, scaling, vectors, vector-memory, "
            "diagnosis, deep, or all (the default)."
        ),
    ] = None,
    peer: Annotated[
        str | None,
        typer.Option(
            help="Another program's command to time for comparison. It must train on one core, "
            "and print its number of steps last."
        ),
    ] = None,
    strategies: Annotated[
        Path | None, typer.Option(help="A strategy file whose diagnosis is timed too.")
    ] = None,
    repeats: Annotated[
        int | None,
        typer.Option(
            min=1, help="How many times to repeat each timing; 3 by default. The median is shown."
        ),
    ] = None,
    before: Annotated[
        Path | None,
        typer.Option(
            exists=True,
            file_okay=False,
            help="Another checkout or installation of this library to time for comparison.",
        ),
    ] = None,
) -> None:
    """Measure how fast the library runs on this computer. Run nothing else meanwhile."""
    from curb_benchmarks.output import terminal
    from curb_benchmarks.speed import measure

    flags = given(peer=peer, strategies=strategies, repeats=repeats, before=before)
    for table in measure(parts or [], flags, terminal.warn):
        terminal.show(table)
