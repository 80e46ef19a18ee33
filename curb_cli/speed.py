"""`curb speed`"""

from pathlib import Path

from curb_cli.options import argument, given, option


def speed(
    parts: list[str] | None = argument(
        "What to time: tabular, python, firms, phases, start, scaling, vectors, vector-memory, "
        "diagnosis, deep, dqn, or all (the default)."
    ),
    peer: str | None = option(
        "Another program's command to time for comparison. It must train on one core, "
        "and print its number of steps last."
    ),
    strategies: Path | None = option("A strategy file whose diagnosis is timed too."),
    repeats: int | None = option(
        "How many times to repeat each timing; 3 by default. The median is shown.", min=1
    ),
    before: Path | None = option(
        "Another checkout or installation of this library to time for comparison.",
        exists=True,
        file_okay=False,
    ),
) -> None:
    """Measure how fast the library runs on this computer. Run nothing else meanwhile."""
    from curb_benchmarks.output import terminal
    from curb_benchmarks.speed import measure

    flags = given(peer=peer, strategies=strategies, repeats=repeats, before=before)
    for table in measure(parts or [], flags, terminal.warn):
        terminal.show(table)
