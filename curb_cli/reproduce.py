"""`curb reproduce`"""

from typing import Annotated, Any

import typer

from curb_benchmarks import PAPER, built_in
from curb_cli import options

NAMES = f"Names: {', '.join(built_in())}."


def reproduce(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            help="The experiments to run, from the names below. By default, the seven from the "
            "CURB paper."
        ),
    ] = None,
    seeds: options.Seeds = None,
    steps: options.Steps = None,
    out: options.Out = options.RESULTS,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Run built-in experiments at full size. If interrupted, repeat the command to resume."""
    from curb_benchmarks.launch import launch
    from curb_benchmarks.planning.experiment import load_built_in

    def plan() -> list[Any]:
        return [load_built_in(name, seeds, steps) for name in dict.fromkeys(names or PAPER)]

    raise typer.Exit(launch(plan, out, jobs, scheduler, judged=True))
