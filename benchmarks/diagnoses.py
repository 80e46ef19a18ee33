"""The full diagnosis of stored runs or of strategies from outside, as a table, a CSV and figures.

A strategy file is JSON Lines: one object per line, with a `policy` and a `cycle`.
"""

import json
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from curb_agents import Deviation, Diagnosis, Verdict, diagnose
from curb_agents.output import style
from curb_benchmarks.analysis.results import (
    TOO_LATE,
    diagnose_run,
    frozen_too_late,
    over_deviations,
)
from curb_benchmarks.output import figures, tables, terminal
from curb_benchmarks.output.tables import Table
from curb_benchmarks.planning.assembly import market_env
from curb_benchmarks.planning.own import is_own
from curb_benchmarks.sweeps.store import CONFIG, RESULT, Store, load_run, scoring_env
from curb_benchmarks.text import Notify, file_name, read_text
from curb_envs import MarketEnv, checks

MAX_FILE_BYTES = 200_000_000
PROFIT_TOLERANCE = 1e-3
Reports = Mapping[str, Mapping[int, Diagnosis]]
"""Diagnoses by condition or file, and then by seed or line."""


def diagnose_stored(folder: Path, notify: Notify = print) -> Reports:
    """One run's folder, or every finished run of an experiment."""
    if (folder / CONFIG).exists():
        if (found := load_run(folder)) is None:
            raise ValueError(f"{folder} holds no result: run its sweep again.")
        config, outcome = found
        report = diagnose_run(scoring_env(folder.resolve(), config), config, outcome)
        if frozen_too_late(config, outcome.figures or {}):
            notify(f"{folder} is one of the runs {TOO_LATE}")
        return {config["condition"]: {config["seed"]: report}}
    store, *others = Store.find(folder)
    if others:
        raise ValueError(f"{folder} holds several experiments: give one, such as {store.folder}.")
    reports: dict[str, dict[int, Diagnosis]] = {}
    for condition in store.experiment.conditions:
        if condition.inapplicable:
            continue
        env, too_late = scoring_env(store.run_folder(condition, 0), condition.settings), 0
        gaps = Counter[str]()
        for seed in store.experiment.seeds_of(condition):
            try:
                if (saved := store.load(condition, seed)) and saved.figures:
                    report = diagnose_run(env, condition.settings, saved)
                    reports.setdefault(condition.name, {})[seed] = report
                    too_late += frozen_too_late(condition.settings, saved.figures)
            except ValueError as error:
                gaps[str(error)] += 1
        for gap, count in gaps.items():
            notify(f"{condition.name!r} is not diagnosed in full, for {count:,} runs: {gap}")
        if too_late:
            notify(f"{condition.name!r} has {too_late:,} runs {TOO_LATE}")
    if not reports:
        raise ValueError(f"{folder} holds no run that can be diagnosed: run its sweep again.")
    return reports


def is_stored(path: Path) -> bool:
    """Whether a path names what a sweep stored, and not a strategy file."""
    return path.is_dir() or path.name in (RESULT, CONFIG)


def market_for(table: dict[str, Any]) -> MarketEnv:
    """The market of a strategy file. Bertrand has Calvano et al.'s grid, unless it is given one."""
    if is_own(table["name"]):
        raise ValueError(
            f"--market {table['name']} is code of your own, which only `curb run` imports: to "
            "diagnose strategies in that market, call curb_agents.diagnose with it from Python."
        )
    return market_env({"grid": "calvano", **table} if table["name"] == "bertrand" else table)


def diagnose_file(path: Path, env: MarketEnv, discount: float = 0.95) -> dict[int, Diagnosis]:
    """Each line's diagnosis, by line number. Play starts at the first joint action of `cycle`."""
    reports = {}
    for number, line in enumerate(read_text(path, MAX_FILE_BYTES).split("\n"), start=1):
        if text := line.strip().lstrip("\ufeff"):
            try:
                entry = _entry(text)
                reports[number] = diagnose(env, entry["policy"], entry["cycle"][0], discount)
                _require_own_market(entry, reports[number].profits)
            except (ValueError, RecursionError) as error:
                raise ValueError(f"{path}, line {number}: {error}") from None
    if not reports:
        raise ValueError(f"{path} holds no strategies: give one JSON object per line.")
    return reports


def _require_own_market(entry: dict[str, Any], found: np.ndarray) -> None:
    if "profits" in entry and not _agree(entry["profits"], found):
        raise ValueError(
            f"It states the profits {entry['profits']!r:.80}, but its policies earn {found} in "
            "this market: name their own with --market, --firms and --set. To judge them here all "
            'the same, remove "profits".'
        )


def _entry(text: str) -> dict[str, Any]:
    try:
        entry = json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{error.msg} at column {error.colno}. Put one whole JSON object on each line."
        ) from None
    if not isinstance(entry, dict) or not isinstance(entry.get("policy"), list):
        raise ValueError('There is no "policy": write {"policy": [table of firm 0, ...]}.')
    cycle = entry.setdefault("cycle", [None])
    if not isinstance(cycle, list) or not cycle or not isinstance(cycle[0], list | None):
        raise checks.invalid("cycle", cycle, "list joint actions, as [[9, 9]]")
    return entry


def _agree(stated: object, found: np.ndarray) -> bool:
    try:
        given = np.array(stated, float)
    except (TypeError, ValueError):
        return False
    return given.shape == found.shape and np.allclose(given, found, rtol=PROFIT_TOLERANCE)


def present(folder: Path, reports: Reports, shown: int | None = None) -> None:
    """Print the diagnoses, and write their files."""
    paths = write(folder, reports, shown)
    for name, each in reports.items():
        if shown is not None and shown not in each:
            terminal.warn(f"{name!r} has no seed or line {shown}, so its {min(each)} is drawn.")
        if len(each) == 1:
            terminal.say(str(*each.values()))
        terminal.show(summarise(name, each))
    for saved in paths:
        terminal.say(f"Saved {saved}")


def summarise(name: str, reports: Mapping[int, Diagnosis]) -> Table:
    """Figures are averaged within a run, over deviators and the cycle, and then over runs."""
    every = list(reports.values())
    lengths = np.bincount([min(len(report.cycle), 3) for report in every], minlength=4)
    paths = np.mean([over_deviations(report, _deviator_and_rivals) for report in every], axis=0)
    lost = np.mean([over_deviations(report, lambda d: d.lost) for report in every])
    action = every[0].market.action_name
    found = {
        "Strategy profiles": len(every),
        "Collusion index, mean": f"{np.mean([report.collusion_index for report in every]):z.4f}",
        "Cycles of length 1, 2, and 3 or more": ", ".join(map(str, lengths[1:])),
        **({"Play that stays random": lengths[0]} if lengths[0] else {}),
        "Judged by simulation": sum(report.method != "exact" for report in every),
        "Equilibria on the path": (
            sum(report.is_equilibrium for report in every)
            if all(report.method == "exact" for report in every)
            else "not checked"
        ),
        "Equilibria in all states": (
            sum(each.is_subgame_perfect for each in every)
            if all(map(_has_one_cycle, every))
            else "not checked"
        ),
        "Share of deviations that lose money": f"{lost:.4f}",
        **{
            f"{who} mean {action}, periods 1 to 6": ", ".join(f"{value:.3f}" for value in path[1:7])
            for who, path in zip(("Deviator's", "Rivals'"), paths.T, strict=True)
        },
        **{f"Verdict: {v}": sum(report.verdict is v for report in every) for v in Verdict},
    }
    return Table(name, ["Figure", "Value"], [[key, str(value)] for key, value in found.items()])


def write(folder: Path, reports: Reports, shown: int | None = None) -> list[Path]:
    """Write diagnosis.csv and the figures. Policies are drawn for the seed or line `shown`."""
    if shown is not None and not any(shown in each for each in reports.values()):
        name, each = next(iter(reports.items()))
        raise ValueError(f"{name!r} has no seed or line {shown}: try --show {min(each)}.")
    rows = [_row(name, *item) for name, each in reports.items() for item in each.items()]
    _require_free(folder, rows)
    folder.mkdir(parents=True, exist_ok=True)
    tables.write_rows(folder / "diagnosis.csv", rows)
    panels, paths = [], []
    for name, each in reports.items():
        number = shown if shown is not None and shown in each else min(each)
        forced = [report.cut(0).values for report in each.values()]
        panels.append((name, each[number].market, np.array(forced)))
        if _has_one_cycle(shown_one := each[number]):
            figure = figures.policies(f"{name}, no. {number}: {shown_one.verdict}", shown_one)
            paths.append(style.save(figure, folder, f"policies-{file_name(name)}"))
    figure = figures.responses("Firm 0 is forced to defect in period 1", panels)
    return [style.save(figure, folder, "response"), *paths]


def _require_free(folder: Path, rows: list[dict[str, Any]]) -> None:
    """Refuse to write over anything but this same diagnosis, perhaps of fewer runs."""
    table = folder / "diagnosis.csv"
    if table.exists():
        taken = [] if tables.holds_only(table, rows) else [table]
    else:
        taken = [*folder.glob("response.p*"), *folder.glob("policies-*.p*")]
    if taken:
        raise ValueError(f"{taken[0]} holds other results: choose another --out, or remove it.")


def _has_one_cycle(report: Diagnosis) -> bool:
    """Whether the joint action alone decides play, so that every state can be checked and drawn."""
    market = report.market
    plain = market.deterministic and market.shows_actions and market.movers is None
    return plain and report.method == "exact" and report.covers_all_states


def _deviator_and_rivals(deviation: Deviation) -> np.ndarray:
    values, firm = deviation.values, deviation.firm
    return np.column_stack([values[:, firm], np.delete(values, firm, 1).mean(axis=1)])


def _row(name: str, number: int, report: Diagnosis) -> dict[str, Any]:
    whole, exact = _has_one_cycle(report), report.method == "exact"
    left = report.value_left.tolist() if whole else []
    return {
        "name": name,
        "number": number,
        "verdict": str(report.verdict),
        "collusion_index": report.collusion_index,
        "surplus_change": report.surplus_change,
        "cycle_length": len(report.cycle) or None,
        "deterred_share": report.deterred_share,
        "punishment_depth": float(over_deviations(report, lambda d: d.depth)),
        "is_equilibrium": report.is_equilibrium if exact else None,
        "is_subgame_perfect": report.is_subgame_perfect if whole else None,
        **{f"value_left_{firm}": value for firm, value in enumerate(left)},
        **{f"tv_{firm}": value for firm, value in enumerate(report.tv.tolist() if exact else [])},
        "method": report.method,
    }
