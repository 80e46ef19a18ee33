"""`curb run`"""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from curb_cli import options
from curb_cli.options import given


def run(
    file: Annotated[
        Path | None,
        typer.Argument(
            help="An experiment file in TOML. Without one, the options say what to train."
        ),
    ] = None,
    market: options.MarketName = None,
    firms: options.Firms = None,
    learner: Annotated[
        str | None, typer.Option(help="The firms' learning algorithm; q (Q-learning) by default.")
    ] = None,
    remedy: Annotated[
        list[str] | None,
        typer.Option(
            help="The intervention against collusion to try; curb by default. Can be repeated."
        ),
    ] = None,
    penalty: Annotated[
        float | None,
        typer.Option(
            help="λ, the weight of CURB's penalty on a firm that reacts to its rivals' "
            "defections, such as price cuts. 0.5 by default, or 0.2 with --recipe paper."
        ),
    ] = None,
    recipe: Annotated[
        str | None,
        typer.Option(
            help="How CURB makes the synthetic experience that it gives to learners. 'paper' is "
            "the authors' recipe, with λ in their units. Ours are 'nash' (the default), "
            "'median', 'literal', 'adaptive' and 'observed'. 'none' leaves only the "
            "penalty."
        ),
    ] = None,
    sets: options.Sets = None,
    seeds: options.Seeds = None,
    steps: options.Steps = None,
    out: options.Out = options.RESULTS,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Train firms with and without a remedy for collusion, or run an experiment file."""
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
