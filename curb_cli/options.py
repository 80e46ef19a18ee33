"""The options that subcommands share."""

from pathlib import Path
from typing import Any

import typer
from typer.core import TyperCommand


def option(text: str, *names: str, default: Any = None, **settings: Any) -> Any:
    return typer.Option(default, *names, help=text, **settings)


def argument(text: str, default: Any = None, **settings: Any) -> Any:
    """A positional argument. With `...` for its default, it is required."""
    return typer.Argument(default, help=text, **settings)


RESULTS = Path("results")
FOLDER = argument("A folder of results from `curb run` or `curb reproduce`.", default=...)

# How much to train, and where: `run` and `reproduce`.
SEEDS = option("How many runs, each with its own random seed, to train for each condition.")
STEPS = option("How many steps (market periods) each run trains for.")
OUT = option("The folder for results. Each experiment gets its own subfolder.", default=RESULTS)
JOBS = option("How many of this computer's cores to use; all by default.", min=1)
SCHEDULER = option("To train on a cluster, the address of its Dask scheduler.")

# Which market: `run` and `diagnose`.
MARKET = option("The market in which the firms compete; bertrand by default.")
FIRMS = option("The number of firms; 2 by default.")
SETS = option(
    "Set a parameter as KEY=VALUE, such as mu=0.1 or learner.discount=0.9. Can be repeated.",
    "--set",
)


class ListsNames(TyperCommand):
    """A command whose help ends with the registries' names, which are imported only for that."""

    def format_help(self, *arguments: Any) -> None:
        from curb_agents.learners.registry import learner_choices
        from curb_envs.registry import MARKETS
        from curb_wrappers.registry import REMEDIES

        lists: Any = {"Markets": MARKETS, "Learners": learner_choices(), "Remedies": REMEDIES}
        lines = [f"{title}: {', '.join(names)}." for title, names in lists.items()]
        lines.append("Any of the three can also be your own, as module:name.")
        self.epilog = "\n\n".join(lines)
        super().format_help(*arguments)


def given(**options: Any) -> dict[str, Any]:
    """The options that the user gave."""
    return {name: value for name, value in options.items() if value is not None}
