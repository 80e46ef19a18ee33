"""`curb reproduce`"""

from pathlib import Path

import typer

from curb_benchmarks import PAPER, built_in
from curb_cli import options
from curb_cli.options import argument

NAMES = f"Names: {', '.join(built_in())}."


def reproduce(
    names: list[str] | None = argument(
        "The experiments to run, from the names below. By default, the seven from the CURB paper."
    ),
    seeds: int | None = options.SEEDS,
    steps: int | None = options.STEPS,
    out: Path = options.OUT,
    jobs: int | None = options.JOBS,
    scheduler: str | None = options.SCHEDULER,
) -> None:
    """Run built-in experiments at full size. If interrupted, repeat the command to resume."""
    from curb_benchmarks.launch import launch
    from curb_benchmarks.planning.experiment import Experiment, load_built_in

    def plan() -> list[Experiment]:
        return [load_built_in(name, seeds, steps) for name in dict.fromkeys(names or PAPER)]

    raise typer.Exit(launch(plan, out, jobs, scheduler, judged=True))
