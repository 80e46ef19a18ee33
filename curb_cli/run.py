"""`curb run`"""

from pathlib import Path
from typing import Annotated

import typer

from curb_cli import options
from curb_cli.options import given


def run(
    file: Annotated[Path | None, typer.Argument(help="An experiment in TOML.")] = None,
    market: options.MarketName = None,
    firms: options.Firms = None,
    penalty: Annotated[float | None, typer.Option(help="The weight λ; 0.5 by default.")] = None,
    recipe: Annotated[
        str | None,
        typer.Option(help="nash (default), median, literal, adaptive, observed or none."),
    ] = None,
    sets: options.Sets = None,
    seeds: options.Seeds = None,
    steps: options.Steps = None,
    out: options.Out = options.RESULTS,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Train learners with and without a remedy on one market, or run an experiment file."""
    from curb_benchmarks.launch import launch
    from curb_benchmarks.planning import experiment, flags

    if file is None:
        curb = given(penalty=penalty, injection=recipe)
        chosen = flags.comparison(flags.market_table(market, firms, sets), curb, seeds, steps)
    elif extra := given(market=market, firms=firms, penalty=penalty, recipe=recipe, set=sets):
        raise ValueError(f"--{next(iter(extra))} does not go with a file: set it in {file}.")
    else:
        chosen = experiment.load(file, seeds, steps)
    raise typer.Exit(launch([chosen], out, jobs, scheduler))
