"""`curb diagnose`"""

from pathlib import Path

from curb_cli import options
from curb_cli.options import argument, given, option


def diagnose(
    path: Path = argument(
        "The folder of a saved run or experiment, or a strategy file (JSON Lines, with "
        "the firms' policies on each line).",
        default=...,
    ),
    market: str | None = options.MARKET,
    firms: int | None = options.FIRMS,
    sets: list[str] | None = options.SETS,
    discount: float | None = option(
        "For a strategy file, the discount factor δ: the weight of next period's profit "
        "against this period's. 0.95 by default."
    ),
    show: int | None = option("Which seed, or which line of a strategy file, to draw."),
    out: Path | None = option("The folder for the figures and diagnosis.csv."),
) -> None:
    """Find out whether trained firms keep prices high by threatening to punish price cuts.

    A saved run knows its market. A strategy file is taken to be for the Bertrand market
    with the prices of Calvano et al. (2020), unless --market, --firms or --set say otherwise.
    """
    from curb_benchmarks import diagnoses
    from curb_benchmarks.output import terminal
    from curb_benchmarks.planning import experiment
    from curb_benchmarks.text import file_name, require_folder

    if diagnoses.is_stored(path):
        if extra := given(market=market, firms=firms, set=sets, discount=discount):
            raise ValueError(f"A stored run knows its settings: leave out --{next(iter(extra))}.")
        folder = path if path.is_dir() else path.parent
        require_folder(out := out or folder / "diagnosis")
        reports = diagnoses.diagnose_stored(folder, terminal.warn)
    else:
        require_folder(out := out or options.RESULTS / f"diagnosis-{file_name(path.stem)}")
        table = experiment.flag_tables(sets, market={"name": market, "n_firms": firms})["market"]
        env, chosen = diagnoses.market_for(table), given(discount=discount)
        reports = {path.stem: diagnoses.diagnose_file(path, env, **chosen)}
    diagnoses.present(out, reports, show)
