"""The experiment that the flags of `curb run` describe."""

import json
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from curb_benchmarks.planning import experiment, settings
from curb_benchmarks.planning.conditions import Table
from curb_benchmarks.planning.experiment import Experiment
from curb_benchmarks.planning.own import is_own
from curb_benchmarks.text import digest
from curb_envs import checks
from curb_wrappers.registry import REMEDIES

PAPER_MARKETS, PAPER_LEARNERS = ("bertrand", "cournot"), ("q", "dqn")


def tables(sets: Sequence[str] | None, **flags: Table) -> dict[str, Table]:
    """Flags by table, and over them each `--set TABLE.KEY=VALUE`. The usual table is `market`."""
    found = {
        name: {k: v for k, v in given.items() if v is not None} for name, given in flags.items()
    }
    for assignment in sets or ():
        place, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise ValueError(f"--set {assignment!r} is not valid: write KEY=VALUE, as mu=0.1.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        name, _, key = place.rpartition(".")
        table = found[checks.choice("table for --set", name or "market", found)]
        if table.get(key, value) != value:
            checks.warn(f"--set {assignment} replaces {key}={table[key]}: give only one.")
        table[key] = value
    return {**found, "market": {**settings.ALWAYS["market"], **found["market"]}}


def comparison(
    market: Table,
    learner: str | None,
    remedies: Sequence[str] | None,
    curb: Table,
    sets: Sequence[str] | None,
    seeds: int | None,
    steps: int | None,
) -> Experiment:
    """One learner on one market: plain, and under each of `remedies`, by default CURB.

    In the paper's own settings, our default CURB has the paper's beside it.
    """
    names = list(dict.fromkeys(remedies or ["curb"]))
    keys = ["remedy" if is_own(n) else checks.choice("remedy", n, REMEDIES) for n in names]
    if "curb" not in keys and any(value is not None for value in curb.values()):
        raise ValueError("--penalty and --recipe are CURB's: add --remedy curb, or leave them out.")
    if curb.get("injection") == "paper":
        curb = {**curb, "preset": "paper"}
    of_remedies = {key: curb if key == "curb" else {} for key in keys}
    given = tables(sets, market=market, learner={"name": learner}, **of_remedies)
    rows = [
        {"name": settings.label(name), key: given[key] | ({"name": name} if is_own(name) else {})}
        for name, key in zip(names, keys, strict=True)
    ]
    data: dict[str, Any] = {"market": given["market"], "condition": [{"name": "plain"}, *rows]}
    usual = settings.ALWAYS["learner"]["name"]
    if (learner := given["learner"].pop("name", usual)) != usual:
        data["learner"] = {"name": learner}
    elif given["market"].get("n_firms") == 3:
        # The paper's settings for three firms, whose tables are fifteen times as large.
        data |= {"steps": 20_000_000, "learner": {"exploration_decay": 1.2e-6}}
    if given["learner"]:
        data["learner"] = data.get("learner", {}) | given["learner"]

    where = str(given["market"]["name"]).rpartition(":")[2]
    who = "Q-learning" if learner == usual else str(learner).rpartition(":")[2]
    what = " or ".join(map(settings.label, names))
    place = where if is_own(given["market"]["name"]) else where.replace("_", " ").capitalize()
    described = {
        "name": f"{where}-{digest(json.dumps([data, seeds, steps], default=str))}",
        "title": f"{place}: {who} with and without {what}",
    }
    in_paper = given["market"]["name"] in PAPER_MARKETS and learner in PAPER_LEARNERS
    # Added after the name is made, so that the folder of an earlier release gains the row.
    if not (remedies or given["curb"]) and in_paper:
        data["condition"].insert(1, {"name": "paper's CURB λ=0.2", "curb": "paper"})
    return experiment.parse(described | data, seeds, steps, Path.cwd())
