"""The `curb` command."""

import io
import json
import sys
import time
import tomllib
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from curb_benchmarks.analysis import claims as judging
from curb_benchmarks.analysis import inspection, results
from curb_benchmarks.analysis.strategies import diagnose_file
from curb_benchmarks.output import report as reporting
from curb_benchmarks.output import tables, terminal
from curb_benchmarks.planning import experiment, settings
from curb_benchmarks.planning.experiment import Experiment
from curb_benchmarks.speed import parts as timing
from curb_benchmarks.sweeps.executors import WorkersLost
from curb_benchmarks.sweeps.store import Store
from curb_benchmarks.sweeps.sweep import Sweep
from curb_benchmarks.text import digest, file_name
from curb_envs import checks

app = typer.Typer(
    help="Study and stop collusion between learning pricing agents.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)

RESULTS = Path("results")
Seeds = Annotated[int | None, typer.Option(help="Seeds per condition.")]
Steps = Annotated[int | None, typer.Option(help="Steps per run.")]
Out = Annotated[Path, typer.Option(help="Results go to OUT/NAME.")]
Jobs = Annotated[int | None, typer.Option(min=1, help="Local cores to use; all by default.")]
Scheduler = Annotated[str | None, typer.Option(help="The address of a Dask scheduler.")]
MarketName = Annotated[
    str | None, typer.Option(help="bertrand (default), cournot, noisy_cournot or platform.")
]
Firms = Annotated[int | None, typer.Option(help="The number of firms; 2 by default.")]
Sets = Annotated[
    list[str] | None, typer.Option("--set", help="A market parameter, as mu=0.1. Repeatable.")
]
Folder = Annotated[Path, typer.Argument(help="A folder of results.")]


@app.command()
def run(
    file: Annotated[Path | None, typer.Argument(help="An experiment in TOML.")] = None,
    market: MarketName = None,
    firms: Firms = None,
    penalty: Annotated[float | None, typer.Option(help="The weight λ; 0.5 by default.")] = None,
    recipe: Annotated[
        str | None,
        typer.Option(help="nash (default), median, literal, adaptive, observed or none."),
    ] = None,
    sets: Sets = None,
    seeds: Seeds = None,
    steps: Steps = None,
    out: Out = RESULTS,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Train plain and CURB Q-learners on one market, or run an experiment file."""
    if file is None:
        curb = _given(penalty=penalty, injection=recipe)
        chosen = _comparison(_market(market, firms, sets), curb, seeds, steps)
    elif flags := _given(market=market, firms=firms, penalty=penalty, recipe=recipe, set=sets):
        raise ValueError(f"--{next(iter(flags))} does not go with a file: set it in {file}.")
    else:
        chosen = experiment.load(file, seeds, steps)
    _sweep([chosen], out, jobs, scheduler)


@app.command(epilog=f"Names: {', '.join(experiment.built_in())}.")
def reproduce(
    names: Annotated[list[str] | None, typer.Argument(help="By default the paper's seven.")] = None,
    seeds: Seeds = None,
    steps: Steps = None,
    out: Out = RESULTS,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Run built-in experiments at full size. Run it again to resume."""
    chosen = dict.fromkeys(names or experiment.PAPER)
    _sweep([experiment.load_built_in(name, seeds, steps) for name in chosen], out, jobs, scheduler)


@app.command()
def report(folder: Folder) -> None:
    """Make one self-contained HTML page from stored results."""
    terminal.say(f"Saved {reporting.write_page(folder, terminal.warn)}")


@app.command()
def claims(folder: Folder) -> None:
    """Judge the paper's claims against stored results, as Markdown."""
    for table in judging.judge(folder, terminal.warn):
        terminal.say(f"### {table.title}\n\n{tables.markdown(table)}\n")


@app.command()
def diagnose(
    path: Annotated[Path, typer.Argument(help="A run's or experiment's folder, or JSON Lines.")],
    market: MarketName = None,
    firms: Firms = None,
    sets: Sets = None,
    discount: Annotated[float | None, typer.Option(help="δ; 0.95 by default.")] = None,
    show: Annotated[int | None, typer.Option(help="The seed or line to draw.")] = None,
    out: Annotated[Path | None, typer.Option(help="Where figures go.")] = None,
) -> None:
    """Find out whether punishment holds prices up.

    A strategy file is read as Bertrand on Calvano et al.'s grid, unless the options say otherwise.
    """
    reports: inspection.Reports
    if path.is_dir() or path.name in ("result.npz", "run_config.json"):
        if flags := _given(market=market, firms=firms, set=sets, discount=discount):
            raise ValueError(f"A stored run knows its settings: leave out --{next(iter(flags))}.")
        reports = inspection.diagnose_stored(path, terminal.warn)
        out = out or (path if path.is_dir() else path.parent) / "diagnosis"
    else:
        named = _market(market, firms, sets)
        if named["name"] == "bertrand":
            named.setdefault("grid", "calvano")
        env, options = settings.market_env(named), _given(discount=discount)
        reports = {path.stem: diagnose_file(path, env, notify=terminal.warn, **options)}
        out = out or RESULTS / f"diagnosis-{file_name(path.stem)}"
    for name, each in reports.items():
        if len(each) == 1:
            terminal.say(str(*each.values()))
        terminal.show(inspection.summarise(name, each))
    for saved in inspection.write(out, reports, show):
        terminal.say(f"Saved {saved}")


@app.command()
def speed(
    parts: Annotated[
        list[str] | None, typer.Argument(help="tabular, phases, scaling, diagnosis, deep; or all.")
    ] = None,
    peer: Annotated[
        str | None, typer.Option(help="A command to time too. It must print its steps last.")
    ] = None,
    strategies: Annotated[Path | None, typer.Option(help="A strategy file to diagnose.")] = None,
    repeats: Annotated[
        int | None, typer.Option(min=1, help="Timings to take the median of; 3 by default.")
    ] = None,
) -> None:
    """Time the engines. Leave the machine idle meanwhile."""
    measures = {
        "tabular": lambda: timing.tabular(repeats or 3, peer),
        "phases": lambda: timing.phases(repeats or 3),
        "scaling": timing.scaling,
        "diagnosis": lambda: timing.diagnosis(strategies),
        "deep": lambda: timing.deep(repeats or 3),
    }
    chosen = [checks.choice("part", part, [*measures, "all"]) for part in parts or ["all"]]
    chosen = list(measures) if "all" in chosen else chosen
    readers = {
        "peer": ["tabular"],
        "strategies": ["diagnosis"],
        "repeats": ["tabular", "phases", "deep"],
    }
    for flag in _given(peer=peer, strategies=strategies, repeats=repeats):
        if not set(readers[flag]) & set(chosen):
            terminal.warn(f"--{flag} has no effect here: it goes with {', '.join(readers[flag])}.")
    for part in chosen:
        terminal.show(measures[part]())


def main() -> None:
    """Run the command. Bad input ends with a message, not a traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # A terminal without λ is no error.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: terminal.warn(f"Warning: {message}")
            app()
    except (ValueError, ModuleNotFoundError) as error:
        terminal.warn(f"Error: {error}")
        sys.exit(2)
    except FileNotFoundError as error:
        terminal.warn(f"Error: {error.filename} does not exist: check the path.")
        sys.exit(2)
    except WorkersLost as error:
        terminal.warn(f"Error: {error} Finished runs are kept: run the same command to go on.")
        sys.exit(1)
    except OSError as error:
        terminal.warn(
            f"Error: {error}. Finished runs are kept: make room, check the folder's permissions "
            "or choose another --out, and run the same command to go on."
        )
        sys.exit(1)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _market(name: str | None, firms: int | None, sets: list[str] | None) -> dict[str, Any]:
    market = _given(name=name, n_firms=firms)
    for assignment in sets or ():
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise ValueError(f"--set {assignment!r} is not valid: write KEY=VALUE, as mu=0.1.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        if market.get(key, value) != value:
            terminal.warn(f"--set {assignment} replaces {key}={market[key]}: give only one.")
        market[key] = value
    return {"name": "bertrand", **market}


def _comparison(
    market: dict[str, Any], curb: dict[str, Any], seeds: int | None, steps: int | None
) -> Experiment:
    data: dict[str, Any] = {
        "market": market,
        "condition": [{"name": "plain"}, {"name": "CURB", "curb": curb}],
    }
    if market.get("n_firms") == 3:
        # The paper's settings for three firms, whose tables are fifteen times as large.
        data |= {"steps": 20_000_000, "learner": {"exploration_decay": 1.2e-6}}
    name = f"{market['name']}-{digest(json.dumps([data, seeds, steps], default=str))}"
    title = (
        f"{str(market['name']).replace('_', ' ').capitalize()}: Q-learning with and without CURB"
    )
    return experiment.parse({"name": name, "title": title, **data}, seeds, steps)


def _sweep(
    experiments: Sequence[Experiment], out: Path, jobs: int | None, scheduler: str | None
) -> None:
    failed = False
    for store in [Store.at(out, each) for each in experiments]:
        began, name = time.monotonic(), store.experiment.name
        sweep = Sweep(store, terminal.warn)
        count = len(sweep.pending)
        try:
            with terminal.progress(name, sweep.steps_left) as advance:
                failures = sweep.run(jobs, scheduler, advance)
        except KeyboardInterrupt:
            terminal.warn("Interrupted. Finished runs are kept: run the same command to go on.")
            raise typer.Exit(130) from None
        for condition, seed, error in failures:
            terminal.warn(f"{name}: {condition!r}, seed {seed} failed: {error!r}")
        failed |= bool(failures)
        if groups := results.read(store, terminal.warn):
            terminal.show(tables.overview(store.experiment.title, list(groups.values())))
            for path in [
                *reporting.write_files(store, groups, terminal.warn),
                store.folder / "summary.csv",
            ]:
                terminal.say(f"Saved {path}")
        terminal.say(f"Trained {count - len(failures):,} runs in {time.monotonic() - began:.0f} s.")
    if failed:
        raise typer.Exit(1)
