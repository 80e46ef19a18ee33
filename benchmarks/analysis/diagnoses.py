"""The full diagnosis of stored runs, and of strategies from outside.

A strategy file is JSON Lines: one object per line, with a `policy` and a `cycle`.
"""

import json
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from curb_agents import Diagnosis, diagnose
from curb_benchmarks.analysis.results import TOO_LATE, diagnose_run, frozen_too_late
from curb_benchmarks.planning.assembly import market_env
from curb_benchmarks.planning.own import is_own
from curb_benchmarks.sweeps.store import CONFIG, RESULT, Store, load_run, scoring_env
from curb_benchmarks.text import Notify, read_text
from curb_envs import MarketEnv, checks

MAX_FILE_BYTES = 200_000_000
PROFIT_TOLERANCE = 1e-3
Reports = Mapping[str, Mapping[int, Diagnosis]]
"""Diagnoses by condition or file, and then by seed or line."""


def diagnose_stored(path: Path, notify: Notify = print) -> Reports:
    """One run's folder, or every finished run of an experiment."""
    folder = path if path.is_dir() else path.parent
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
        env, bent = scoring_env(store.run_folder(condition, 0), condition.settings), 0
        gaps = Counter[str]()
        for seed in store.experiment.seeds_of(condition):
            try:
                if (saved := store.load(condition, seed)) and saved.figures:
                    report = diagnose_run(env, condition.settings, saved)
                    reports.setdefault(condition.name, {})[seed] = report
                    bent += frozen_too_late(condition.settings, saved.figures)
            except ValueError as error:
                gaps[str(error)] += 1
        for gap, count in gaps.items():
            notify(f"{condition.name!r} is not diagnosed in full, for {count:,} runs: {gap}")
        if bent:
            notify(f"{condition.name!r} has {bent:,} runs {TOO_LATE}")
    if not reports:
        raise ValueError(f"{folder} holds no run that can be diagnosed: finish its sweep.")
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


def diagnose_file(
    path: Path, env: MarketEnv, discount: float = 0.95, notify: Notify = print
) -> dict[int, Diagnosis]:
    """Each line's diagnosis, by line number. Play starts at the first joint action of `cycle`.

    `notify` is told if a line's own `profits` show that `env` is not the market it came from.
    """
    reports, doubtful = {}, []
    for number, line in enumerate(read_text(path, MAX_FILE_BYTES).split("\n"), start=1):
        if text := line.strip().lstrip("\ufeff"):
            try:
                entry = _entry(text)
                reports[number] = diagnose(env, entry["policy"], entry["cycle"][0], discount)
            except (ValueError, RecursionError) as error:
                raise ValueError(f"{path}, line {number}: {error}") from None
            if "profits" in entry and not _agree(entry["profits"], reports[number].profits):
                doubtful.append(number)
    if not reports:
        raise ValueError(f"{path} holds no strategies: give one JSON object per line.")
    if doubtful:
        notify(
            f"{len(doubtful)} lines, from line {doubtful[0]}, state other profits than their "
            "policies earn in this market: name their own with --market, --firms and --set."
        )
    return reports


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
