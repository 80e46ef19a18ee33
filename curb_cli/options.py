"""The options that subcommands share."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

RESULTS = Path("results")

# How much to train, and where: `run` and `reproduce`.
Seeds = Annotated[
    int | None,
    typer.Option(
        help="How many runs, each with its own random seed, to train for each condition that "
        "is compared."
    ),
]
Steps = Annotated[
    int | None, typer.Option(help="How many steps (market periods) each run trains for.")
]
Out = Annotated[
    Path,
    typer.Option(help="The folder for results. Each experiment gets a subfolder with its name."),
]
Jobs = Annotated[
    int | None,
    typer.Option(min=1, help="How many of this computer's cores to use; all by default."),
]
Scheduler = Annotated[
    str | None, typer.Option(help="To train on a cluster, the address of its Dask scheduler.")
]

# Which market: `run` and `diagnose`.
MarketName = Annotated[
    str | None, typer.Option(help="The market in which the firms compete; bertrand by default.")
]
Firms = Annotated[int | None, typer.Option(help="The number of firms; 2 by default.")]
Sets = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        help="Set a parameter as KEY=VALUE, such as mu=0.1 or learner.discount=0.9. Can be "
        "repeated.",
    ),
]

Folder = Annotated[
    Path, typer.Argument(help="A folder of results from `curb run` or `curb reproduce`.")
]


class ListsNames(TyperCommand):
    """A command whose help ends with the registries' names, which are imported only for that."""

    def format_help(self, *arguments: Any) -> None:
        from curb_agents.learners.registry import LEARNERS
        from curb_envs.registry import MARKETS
        from curb_wrappers.registry import REMEDIES

        lists: Any = {"Markets": MARKETS, "Learners": LEARNERS, "Remedies": REMEDIES}
        lines = [f"{title}: {', '.join(names)}." for title, names in lists.items()]
        lines.append("Any of the three can also be your own, as module:name.")
        self.epilog = "\n\n".join(lines)
        super().format_help(*arguments)


def given(**options: Any) -> dict[str, Any]:
    """The options that the user gave."""
    return {name: value for name, value in options.items() if value is not None}
