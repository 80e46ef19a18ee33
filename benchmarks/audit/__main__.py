"""`python -m curb_benchmarks.audit`: the audit's validation and its benchmark."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from curb_benchmarks.audit import speed as timing
from curb_benchmarks.audit import validation
from curb_benchmarks.output import tables, terminal

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
Out = Annotated[Path, typer.Option(help="Where the tables go.")]
RESULTS = Path("results/audit")


@app.command()
def validate(
    markets: Annotated[int, typer.Option(min=0, max=4000, help="Markets for each world.")] = 96,
    runs: Annotated[int, typer.Option(min=0, help="Pairs of Q-learners.")] = 40,
    out: Out = RESULTS,
) -> None:
    """Audit simulated logs whose truth is known. A size of 0 leaves a table out."""
    if markets:
        _present("audit-worlds", validation.worlds(markets), out)
    if runs:
        _present("audit-learners", validation.learners(runs), out)


@app.command()
def speed(
    rows: Annotated[int, typer.Option(min=50_000, help="The larger size.")] = 1_000_000,
    out: Out = RESULTS,
) -> None:
    """Time the whole command on logs of this many rows, and of a tenth as many."""
    _present("audit-speed", timing.speed(rows), out)


def _present(name: str, source: Iterable[dict[str, Any]], out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    rows = []
    for row in source:
        rows.append({k: round(v, 3) if isinstance(v, float) else v for k, v in row.items()})
        terminal.warn(", ".join(map(str, rows[-1].values())))
    tables.write_rows(out / f"{name}.csv", rows)
    terminal.show(tables.Table(name, list(rows[0]), [list(map(str, r.values())) for r in rows]))
    terminal.say(f"Saved {out / name}.csv")


if __name__ == "__main__":
    app()
