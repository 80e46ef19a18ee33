"""`curb speed`"""

from pathlib import Path
from typing import Annotated

import typer

from curb_cli.options import given


def speed(
    parts: Annotated[
        list[str] | None,
        typer.Argument(
            help="tabular, python, phases, start, scaling, vectors, vector-memory, diagnosis, "
            "deep; or all."
        ),
    ] = None,
    peer: Annotated[
        str | None, typer.Option(help="A command to time too. It must print its steps last.")
    ] = None,
    strategies: Annotated[Path | None, typer.Option(help="A strategy file to diagnose.")] = None,
    repeats: Annotated[
        int | None, typer.Option(min=1, help="Timings to take the median of; 3 by default.")
    ] = None,
    before: Annotated[
        Path | None,
        typer.Option(
            exists=True, file_okay=False, help="Another checkout or installation to time too."
        ),
    ] = None,
) -> None:
    """Time the engines. Leave the machine idle meanwhile."""
    from curb_benchmarks.output import terminal
    from curb_benchmarks.speed import measure

    flags = given(peer=peer, strategies=strategies, repeats=repeats, before=before)
    for table in measure(parts or [], flags, terminal.warn):
        terminal.show(table)
