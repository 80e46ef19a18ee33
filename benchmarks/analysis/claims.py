"""Published claims, each judged by one rule against stored results."""

import math
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from curb_agents.diagnostics.intervals import Estimate, estimate, paired_difference
from curb_benchmarks import CLAIMS
from curb_benchmarks.analysis import results
from curb_benchmarks.analysis.results import Group, quantile
from curb_benchmarks.output.tables import Table
from curb_benchmarks.planning.experiment import Experiment
from curb_benchmarks.sweeps.store import Store
from curb_benchmarks.text import Notify


def verdict(found: Estimate, low: float, high: float) -> str:
    """A claim is a range. It holds if the interval lies inside it, and fails if outside."""
    if math.isnan(found.low):
        return "too few seeds"
    if low <= found.low and found.high <= high:
        return "holds"
    return "does not hold" if found.high < low or found.low > high else "partly"


def difference(first: Group, second: Group, column: str = "collusion_index") -> Estimate:
    """The difference between two conditions, paired by seed."""
    groups = first.having(column), second.having(column)
    by_seed = (dict(zip(g.column("seed"), g.column(column), strict=True)) for g in groups)
    return paired_difference(*by_seed)


def listed_claims() -> dict[str, list[dict[str, Any]]]:
    """The claims of every file in `claims/`, by experiment, the paper's first."""
    claims: dict[str, list[dict[str, Any]]] = {}
    for path in sorted(CLAIMS.glob("*.toml"), key=lambda path: (path.stem != "paper", path)):
        for name, listed in tomllib.loads(path.read_text("utf-8")).items():
            claims.setdefault(name, []).extend(listed)
    return claims


def judge(folder: Path, notify: Notify = print) -> list[Table]:
    """A table for each experiment in `folder` about which there are claims."""
    stores = {store.experiment.name: store for store in Store.find(folder)}
    names = list(listed_claims())
    if not stores.keys() & names:
        raise ValueError(f"{folder} holds none of {', '.join(names)}: run `curb reproduce` first.")
    return [
        table
        for store in (stores[name] for name in names if name in stores)
        for table in about(store.experiment, results.read(store, notify), notify)
    ]


def about(
    experiment: Experiment, groups: dict[str, Group], notify: Notify = print
) -> Iterator[Table]:
    """The judged claims about one experiment, if there are any."""
    if listed := listed_claims().get(experiment.name):
        rows = [
            _row(claim, groups)
            for claim in listed
            if {claim["of"], claim.get("minus", claim["of"])} <= groups.keys()
        ]
        if left_out := len(listed) - len(rows):
            notify(
                f"{left_out} claims about {experiment.name} lack finished runs, and are left out."
            )
        yield Table(experiment.title, ["Claim", "Paper", "Range", "Ours [95%]", "Verdict"], rows)


def _row(claim: dict[str, Any], groups: dict[str, Group]) -> list[str]:
    column, (low, high) = claim.get("column", "collusion_index"), claim["range"]
    values = groups[claim["of"]].having(column).column(column)
    if "minus" in claim:
        found = difference(groups[claim["of"]], groups[claim["minus"]], column)
    elif "quantile" in claim:
        found = quantile(values, claim["quantile"])
    else:
        found = estimate(values)
    span = f"{low:g} to {high:g}"
    if math.isinf(low) or math.isinf(high):
        span = f"≤ {high:g}" if math.isinf(low) else f"≥ {low:g}"
    ours = format(found, f".{claim.get('digits', 3)}f")
    return [claim["claim"], claim["paper"], span, ours, verdict(found, low, high)]
