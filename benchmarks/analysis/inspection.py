"""The full diagnosis of stored runs."""

from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path

from curb_agents import Diagnosis
from curb_benchmarks.analysis.results import diagnose_run
from curb_benchmarks.sweeps.freezing import TOO_LATE, frozen_too_late
from curb_benchmarks.sweeps.store import CONFIG, RESULT, Store, load_run, scoring_env

Reports = Mapping[str, Mapping[int, Diagnosis]]
"""Diagnoses by condition or file, and then by seed or line."""


def diagnose_stored(path: Path, notify: Callable[[str], object] = print) -> Reports:
    """One run's folder, or every finished run of an experiment."""
    folder = path if path.is_dir() else path.parent
    if (folder / CONFIG).exists():
        found = load_run(folder)
        if found is None:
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
