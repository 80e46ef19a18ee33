"""`curb run`"""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from curb_cli import options
from curb_cli.options import given


def run(
    file: Annotated[Path | None, typer.Argument(help="An experiment in TOML.")] = None,
    market: options.MarketName = None,
    firms: options.Firms = None,
    learner: Annotated[str | None, typer.Option(help="A learner's name; q by default.")] = None,
    remedy: Annotated[
        list[str] | None, typer.Option(help="A remedy's name; curb by default. Repeatable.")
    ] = None,
    penalty: Annotated[
        float | None, typer.Option(help="CURB's weight λ; 0.5 by default, and 0.2 for the paper's.")
    ] = None,
    recipe: Annotated[
        str | None,
        typer.Option(
            help="CURB's injection: paper, which is the authors' with λ in their units; our nash "
            "(default), median, literal, adaptive or observed; or none."
        ),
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

    where, curb = {"name": market, "n_firms": firms}, {"penalty": penalty, "injection": recipe}
    plan = partial(flags.comparison, where, learner, remedy, curb, sets, seeds, steps)
    if file is not None:
        named = given(market=market, firms=firms, learner=learner, remedy=remedy, set=sets)
        for flag in named | given(penalty=penalty, recipe=recipe):
            raise ValueError(f"--{flag} does not go with a file: set it in {file}.")
        plan = partial(experiment.load, file, seeds, steps)
    raise typer.Exit(launch(lambda: [plan()], out, jobs, scheduler))
