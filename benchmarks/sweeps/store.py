"""An experiment's folder of results.

experiment.json                         the conditions, seeds and figures
runs/CONDITION/market.npz               a user's own market, which is then read without their code
runs/CONDITION/seed-N/run_config.json   every parameter of one run
runs/CONDITION/seed-N/result.npz        its figures, curves and policies
runs/CONDITION/seed-N/checkpoint.npz    only while it is unfinished
runs/CONDITION/seed-N/transcript.jsonl  the requests and replies of language models
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, Self

import filelock
import numpy as np
from pettingzoo import ParallelEnv

from curb_agents import archives
from curb_agents.archives import FORMAT_VERSION, DamagedFileError
from curb_agents.training.run import CHECKPOINT_VERSION
from curb_benchmarks.planning import assembly, own, settings
from curb_benchmarks.planning.conditions import Condition
from curb_benchmarks.planning.experiment import Experiment, Figure
from curb_benchmarks.sweeps.differences import changed, difference, follow_renames
from curb_benchmarks.sweeps.jobs import Outcome
from curb_benchmarks.sweeps.migrations import change_since_0_3, from_0_3, markets_from_0_3
from curb_benchmarks.text import file_name
from curb_envs import Benchmark, Market, Outcomes
from curb_jit import Arrays

MANIFEST, CONFIG, LOCK = "experiment.json", "run_config.json", ".lock"
RESULT, CHECKPOINT, TRANSCRIPT = "result.npz", "checkpoint.npz", "transcript.jsonl"
MANIFEST_VERSION, CONFIG_VERSION = 4, 2
"""Earlier versions of both have the settings that `from_0_3` restates. In a manifest of version 1,
a condition had only a treatment, a setting and settings; in 2, no `swept`."""
VERSIONS = {RESULT: FORMAT_VERSION, CHECKPOINT: CHECKPOINT_VERSION}
MARKET_VERSION = 2
"""Version 1 had a table in every market, and equally likely shocks."""
_WITHOUT_FORMULA = (
    "markets",
    "chances",
    "shock_chances",
    "has_surplus",
    "profit_range",
    "grid_nash_range",
)
"""All else that results need of a market without a table."""
_GROUPS: dict[str, Any] = {"Benchmark": Benchmark, "Outcomes": Outcomes}


class Store:
    """Every write replaces a whole file, so a sweep that is killed leaves none half written."""

    def __init__(self, folder: Path, experiment: Experiment) -> None:
        self.folder, self.experiment = folder, experiment

    @classmethod
    def at(cls, out: Path, experiment: Experiment) -> Self:
        """The experiment's place under `out`: new, or holding results of the same settings."""
        return cls._beside_stored(out / file_name(experiment.name), experiment)

    @classmethod
    def _beside_stored(cls, folder: Path, experiment: Experiment) -> Self:
        if (folder / MANIFEST).exists():
            stored, experiment = follow_renames(cls.open(folder).experiment, experiment)
            if found := difference(stored, experiment):
                raise ValueError(
                    f"{folder} holds results of other settings {found} "
                    "choose another --out, or remove that folder."
                )
        elif folder.is_dir() and any(not path.name.startswith(".") for path in folder.iterdir()):
            raise ValueError(f"{folder} holds files of something else: choose another --out.")
        return cls(folder, experiment)

    @classmethod
    def open(cls, folder: Path) -> Self:
        stored = read_json(folder / MANIFEST, MANIFEST_VERSION)
        try:
            experiment = Experiment(
                stored["name"],
                stored["title"],
                range(stored["first_seed"], stored["first_seed"] + stored["seeds"]),
                [_condition(folder, row, stored["format_version"]) for row in stored["conditions"]],
                [Figure(**figure) for figure in stored["figures"]],
            )
        except (KeyError, TypeError) as error:
            raise DamagedFileError(f"{folder / MANIFEST} is damaged: restore it.") from error
        return cls(folder, experiment)

    @classmethod
    def find(cls, folder: Path) -> list[Self]:
        """The experiment in a folder, or those in its subfolders."""
        manifests = list(folder.glob(MANIFEST)) or sorted(folder.glob(f"*/{MANIFEST}"))
        if not manifests:
            raise ValueError(f"{folder} holds no results: give the --out of a `curb` command.")
        return [cls.open(manifest.parent) for manifest in manifests]

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other commands out, and check that none has written other settings here since."""
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            held = filelock.FileLock(self.folder / LOCK).acquire(blocking=False)
        except filelock.Timeout:
            raise ValueError(
                f"Another command is writing to {self.folder}: wait, or choose another --out."
            ) from None
        with held:
            self._beside_stored(self.folder, self.experiment)
            yield

    def own_markets(self) -> dict[Path, Market]:
        """The user's own markets by their files. One that has changed under its runs is refused."""
        found = {}
        for condition in self.experiment.conditions:
            for key in ("market", "score_in"):
                if (table := condition.settings.get(key)) and own.is_own(table["name"]):
                    path = self.run_folder(condition, 0).parent / f"{key}.npz"
                    found[path] = _unchanged(path, table)
        return found

    def create(self) -> None:
        own_markets = self.own_markets()
        self.folder.mkdir(parents=True, exist_ok=True)
        seeds = self.experiment.seeds
        described = {**asdict(self.experiment), "seeds": len(seeds), "first_seed": seeds.start}
        _write_json(self.folder / MANIFEST, described, MANIFEST_VERSION)
        for path, market in own_markets.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            archives.save(path, "market", *_packed(market), MARKET_VERSION)

    def run_folder(self, condition: Condition, seed: int) -> Path:
        return _folder_of(self.folder, condition) / f"seed-{seed}"

    def save(self, condition: Condition, seed: int, outcome: Outcome) -> None:
        folder = self.run_folder(condition, seed)
        folder.mkdir(parents=True, exist_ok=True)
        config = {"condition": condition.name, "seed": seed, "packages": outcome.packages}
        _write_json(folder / CONFIG, {**config, **condition.settings}, CONFIG_VERSION)
        name = CHECKPOINT if outcome.figures is None else RESULT
        header = {"steps": outcome.steps, "figures": outcome.figures}
        archives.save(folder / name, "run", header, outcome.arrays, VERSIONS[name])
        if name == RESULT:
            (folder / CHECKPOINT).unlink(missing_ok=True)

    def load(self, condition: Condition, seed: int) -> Outcome | None:
        """A run's result or checkpoint, if it has either. Raises `DamagedFileError`."""
        folder = self.run_folder(condition, seed)
        if (found := load_run(folder)) is None:
            return None
        config, outcome = found
        if config["format_version"] < CONFIG_VERSION:
            # Only the manifest knew whether a user's own learner took injection.
            without = settings.recipe(condition.settings) != settings.recipe(config)
            config = from_0_3(config, _market_name(folder.parent, config), without)
        if config["seed"] != seed or changed(config, condition.settings):
            raise ValueError(f"{folder} holds a run of other settings: move it away.")
        return outcome

    def require_extensible(self, condition: Condition) -> None:
        """Refuse to train beside runs of an earlier release that no setting can restate."""
        folder = _folder_of(self.folder, condition)
        for path in folder.glob(f"*/{CONFIG}"):
            with suppress(DamagedFileError):
                if read_json(path, CONFIG_VERSION)["format_version"] == CONFIG_VERSION:
                    continue
                if not (change := change_since_0_3(condition.settings)):
                    return
                raise ValueError(
                    f"{folder} holds runs of an earlier release, in which {change}: choose another "
                    "--out, or remove that folder."
                )

    def discard(self, condition: Condition, seed: int) -> None:
        for name in (RESULT, CHECKPOINT):
            (self.run_folder(condition, seed) / name).unlink(missing_ok=True)


def _folder_of(folder: Path, condition: Condition) -> Path:
    return folder / "runs" / file_name(condition.stored_as or condition.name)


def _condition(folder: Path, stored: dict[str, Any], version: int) -> Condition:
    """A condition of the manifest in `folder`."""
    if version == MANIFEST_VERSION:
        return Condition(**stored)
    condition = Condition(**{key: stored[key] for key in stored if key != "penalty_only"})
    if not condition.settings:
        return condition
    market = _market_name(_folder_of(folder, condition), condition.settings)
    restated = from_0_3(
        markets_from_0_3(condition.settings), market, stored.get("penalty_only", False)
    )
    return replace(condition, settings=restated)


def _market_name(folder: Path, given: dict[str, Any]) -> str:
    """A user's own market has its name in its file, in the condition's `folder`."""
    path = folder / "market.npz"
    return _load_market(path).name if given["curb"] and path.exists() else given["market"]["name"]


def _unchanged(path: Path, table: dict[str, Any]) -> Market:
    market = assembly.market_env(table).market
    with suppress(DamagedFileError):
        if any(path.parent.glob("seed-*")) and not _same_market(_load_market(path), market):
            raise ValueError(
                f"{table['name']} now gives another market than the one in {path.parent}: "
                "choose another --out, or remove that folder."
            )
    return market


def scoring_env(run_folder: Path, given: dict[str, Any]) -> ParallelEnv:
    """Where a stored run's policies are played. It imports nothing of a user's own."""
    key = "score_in" if given.get("score_in") else "market"
    is_own = own.is_own(given[key]["name"])
    stored = _load_market(run_folder.parent / f"{key}.npz") if is_own else None
    env = assembly.market_env(given[key], stored)
    return env if key == "score_in" else assembly.as_played(env, given)


def load_run(folder: Path) -> tuple[dict[str, Any], Outcome] | None:
    """The configuration and the result or checkpoint in a run's folder."""
    for name, version in VERSIONS.items():
        if (folder / name).exists():
            header, arrays = archives.load(folder / name, "run", version)
            config = read_json(folder / CONFIG, CONFIG_VERSION)
            if not {"condition", "seed", "packages", "steps", "market", "learner"} <= config.keys():
                raise DamagedFileError(f"{folder / CONFIG} is damaged: restore it.")
            if config["format_version"] < CONFIG_VERSION:
                config = markets_from_0_3(config)
            return config, Outcome(header["steps"], header["figures"], arrays, config["packages"])
    return None


def read_json(path: Path, newest: int) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        version = content["format_version"]
    except (FileNotFoundError, KeyError, TypeError, ValueError) as error:
        raise DamagedFileError(f"{path} is missing or damaged: restore it.") from error
    archives.require_version(path, version, newest)
    return content


def _write_json(path: Path, content: dict[str, Any], version: int) -> None:
    with archives.replacing(path) as file:
        file.write(json.dumps({"format_version": version, **content}, indent=2).encode())


def _load_market(path: Path) -> Market:
    if not path.exists():
        raise DamagedFileError(f"{path} is missing: run the experiment again to write it.")
    header, arrays = archives.load(path, "market", MARKET_VERSION)
    return _market_from(header["market"], arrays)


def _market_from(packed: dict[str, Any], arrays: Arrays) -> Market:
    parts = {name: _unpack(value, arrays) for name, value in packed.items()}
    if parts["outcomes"] is None:  # It cannot be played without the user's code, only read.
        vars(market := object.__new__(Market)).update(parts)
        return market
    if len((outcomes := parts["outcomes"]).profits) > 1 and outcomes.next_regime is None:
        parts["outcomes"] = outcomes._replace(next_regime=0)  # As release 0.3 took it.
    return Market(**parts)


def _same_market(first: Market, second: Market) -> bool:
    """Whether two markets agree, up to the rounding in which machines differ."""
    one, other = (_packed(market)[1] for market in (first, second))
    return one.keys() == other.keys() and all(
        one[key].shape == other[key].shape and np.allclose(one[key], other[key], equal_nan=True)
        for key in one
    )


def _packed(market: Market) -> tuple[dict[str, Any], Arrays]:
    arrays: Arrays = {}
    return _pack(market, arrays), arrays


def _pack(value: Any, arrays: Arrays) -> Any:
    if isinstance(value, Market):
        names = [each.name for each in fields(Market)]
        names += [] if value.outcomes else _WITHOUT_FORMULA
        return {"market": {name: _pack(getattr(value, name), arrays) for name in names}}
    if isinstance(value, np.ndarray):
        arrays[key := f"array_{len(arrays)}"] = value
        return {"array": key}
    if isinstance(value, tuple | list):
        return {"group": type(value).__name__, "items": [_pack(each, arrays) for each in value]}
    return value.item() if isinstance(value, np.generic) else value


def _unpack(value: Any, arrays: Arrays) -> Any:
    if not isinstance(value, dict):
        return value
    if "market" in value:
        return _market_from(value["market"], arrays)
    if "array" in value:
        return arrays[value["array"]]
    items = tuple(_unpack(each, arrays) for each in value["items"])
    return _GROUPS[value["group"]](*items) if value["group"] in _GROUPS else items
