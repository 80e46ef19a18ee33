"""`curb diagnose`"""

from pathlib import Path
from typing import Annotated

import typer

from curb_cli import options
from curb_cli.options import given


def diagnose(
    path: Annotated[Path, typer.Argument(help="A run's or experiment's folder, or JSON Lines.")],
    market: options.MarketName = None,
    firms: options.Firms = None,
    sets: options.Sets = None,
    discount: Annotated[float | None, typer.Option(help="δ; 0.95 by default.")] = None,
    show: Annotated[int | None, typer.Option(help="The seed or line to draw.")] = None,
    out: Annotated[Path | None, typer.Option(help="Where figures go.")] = None,
) -> None:
    """Find out whether punishment holds prices up.

    A strategy file is read as Bertrand on Calvano et al.'s grid, unless the options say otherwise.
    """
    from curb_benchmarks.analysis import diagnoses
    from curb_benchmarks.output import terminal
    from curb_benchmarks.output.diagnoses import present
    from curb_benchmarks.planning import flags
    from curb_benchmarks.text import file_name, require_folder

    if diagnoses.is_stored(path):
        if extra := given(market=market, firms=firms, set=sets, discount=discount):
            raise ValueError(f"A stored run knows its settings: leave out --{next(iter(extra))}.")
        require_folder(out := out or (path if path.is_dir() else path.parent) / "diagnosis")
        reports = diagnoses.diagnose_stored(path, terminal.warn)
    else:
        require_folder(out := out or options.RESULTS / f"diagnosis-{file_name(path.stem)}")
        table = flags.tables(sets, market={"name": market, "n_firms": firms})["market"]
        env, chosen = diagnoses.market_for(table), given(discount=discount)
        reports = {path.stem: diagnoses.diagnose_file(path, env, notify=terminal.warn, **chosen)}
    present(out, reports, show)
