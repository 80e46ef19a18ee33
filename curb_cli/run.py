"""`curb run`"""

from pathlib import Path

import typer

from curb_cli import options
from curb_cli.options import argument, given, option


def run(
    file: Path | None = argument(
        "An experiment file in TOML. Without one, the options say what to train."
    ),
    market: str | None = options.MARKET,
    firms: int | None = options.FIRMS,
    learner: str | None = option("The firms' learning algorithm; q (Q-learning) by default."),
    remedy: list[str] | None = option(
        "The intervention against collusion to try; curb by default. Repeat it to compare "
        "several. To combine them, use a file."
    ),
    penalty: float | None = option(
        "λ, the weight of CURB's penalty on a firm that reacts to its rivals' "
        "defections, such as price cuts. 0.5 by default, or 0.2 with --recipe paper."
    ),
    recipe: str | None = option(
        "How CURB makes the synthetic experience that it gives to learners. By default it is "
        "the authors' recipe, 'paper'. Ours are 'nash', 'median', 'literal', 'adaptive' and "
        "'observed'. 'none' leaves only the penalty."
    ),
    sets: list[str] | None = options.SETS,
    seeds: int | None = options.SEEDS,
    steps: int | None = options.STEPS,
    out: Path = options.OUT,
    jobs: int | None = options.JOBS,
    scheduler: str | None = options.SCHEDULER,
) -> None:
    """Train firms with and without a remedy for collusion, or run an experiment file."""
    from curb_benchmarks.launch import launch
    from curb_benchmarks.planning import experiment

    def plan() -> list[experiment.Experiment]:
        if file is None:
            where = {"name": market, "n_firms": firms}
            curb = {"penalty": penalty, "injection": recipe}
            return [experiment.comparison(where, learner, remedy, curb, sets, seeds, steps)]
        flags = given(market=market, firms=firms, learner=learner, remedy=remedy, set=sets)
        flags |= given(penalty=penalty, recipe=recipe)
        if flags:
            raise ValueError(f"--{next(iter(flags))} does not go with a file: set it in {file}.")
        return [experiment.load(file, seeds, steps)]

    raise typer.Exit(launch(plan, out, jobs, scheduler))
