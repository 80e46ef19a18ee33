"""The experiment that the flags of `curb run` describe."""

import json
import tomllib
import warnings
from typing import Any

from curb_benchmarks.planning import experiment
from curb_benchmarks.planning.experiment import Experiment
from curb_benchmarks.text import digest


def market_table(name: str | None, firms: int | None, sets: list[str] | None) -> dict[str, Any]:
    market = {
        key: value for key, value in (("name", name), ("n_firms", firms)) if value is not None
    }
    for assignment in sets or ():
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise ValueError(f"--set {assignment!r} is not valid: write KEY=VALUE, as mu=0.1.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        if market.get(key, value) != value:
            warnings.warn(
                f"--set {assignment} replaces {key}={market[key]}: give only one.", stacklevel=2
            )
        market[key] = value
    return {"name": "bertrand", **market}


def comparison(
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
