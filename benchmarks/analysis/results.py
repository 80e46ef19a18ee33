"""Stored runs, read back and diagnosed: one record per run, from which all output is made."""

import json
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from pettingzoo import ParallelEnv

from curb_agents import Curves, Deviation, Diagnosis, diagnose
from curb_agents.archives import DamagedFileError
from curb_agents.diagnostics.diagnosis import MARGIN
from curb_agents.diagnostics.estimates import Estimates
from curb_agents.diagnostics.intervals import Estimate
from curb_agents.diagnostics.policies import MAX_DISCOUNT
from curb_agents.diagnostics.trials import Trials
from curb_agents.training.freezing import before_recent_injection
from curb_benchmarks.planning.conditions import Condition
from curb_benchmarks.planning.settings import Settings, injects, recipe
from curb_benchmarks.sweeps.jobs import Outcome
from curb_benchmarks.sweeps.store import Store, scoring_env
from curb_benchmarks.text import Notify
from curb_envs import Market
from curb_jit import under

SCORED = ("collusion_index", "actions", "profits", "consumer_surplus")
QUICK_RETURN = 10
"""Play that is back on its cycle within this many periods of a deviation has `recovered`."""
TOO_LATE = (
    "whose policies an earlier release froze just after an injection. That understates the verdict "
    "and cycle columns, and scores under score_in: run them again in another --out."
)


class Record(NamedTuple):
    """A run: its row of summary.csv, its curves, and its actions when firm 0 is made to deviate.

    `gaps` say which of its columns are empty, and why.
    """

    row: dict[str, Any]
    curves: Curves
    response: np.ndarray | None
    gaps: Sequence[str] = ()


def quantile(values: np.ndarray, share: float) -> Estimate:
    """A sample quantile, with the interval between two order statistics."""
    from scipy.stats import quantile_test  # It is slow to import, and seldom needed.

    low, high = quantile_test(values, p=share).confidence_interval()
    ends = (math.nan, math.nan) if math.isnan(low + high) else (float(low), float(high))
    return Estimate(float(np.quantile(values, share)), *ends)


@dataclass(frozen=True)
class Group:
    """The finished runs of one condition, and the market that they are scored in."""

    condition: Condition
    market: Market
    records: list[Record]

    @property
    def name(self) -> str:
        return self.condition.name

    @property
    def label(self) -> str:
        return self.condition.credited(self.name)

    @property
    def setting(self) -> str:
        return self.condition.setting

    def column(self, name: str) -> np.ndarray:
        return np.array([record.row.get(name, math.nan) for record in self.records])

    def having(self, column: str) -> "Group":
        """The runs that have a value in a column, or all if none has."""
        kept = [r for r in self.records if (v := r.row.get(column)) is not None and v == v]
        return replace(self, records=kept or self.records)


def read(store: Store, notify: Notify = print) -> dict[str, Group]:
    """Every condition that has a finished run. `notify` is told of runs that are not there."""
    groups = {}
    missing = too_late = 0
    for condition in store.experiment.conditions:
        records: list[Record] = []
        for seed, outcome in _finished(store, condition):  # One at a time: policies can be large.
            if not records:
                env = scoring_env(store.run_folder(condition, 0), condition.settings)
            too_late += frozen_too_late(condition.settings, outcome.figures or {})
            records.append(_record(env, condition, seed, outcome))
        missing += len(store.experiment.seeds_of(condition)) - len(records)
        if records:
            groups[condition.name] = Group(condition, env.unwrapped.market, records)
    if missing:
        notify(f"{store.folder} has {missing:,} unfinished or damaged runs, which are left out.")
    if too_late:
        notify(f"{store.folder} has {too_late:,} runs {TOO_LATE}")
    gaps = Counter(gap for g in groups.values() for record in g.records for gap in record.gaps)
    for gap, count in gaps.items():
        notify(f"{count:,} runs {gap.rstrip('.')}.")
    return groups


def diagnose_run(env: ParallelEnv, settings: Settings, outcome: Outcome) -> Diagnosis:
    """A stored run's greedy policies, from where they were frozen; or its stored trials."""
    figures = outcome.figures
    if figures is None:
        raise ValueError("This run is unfinished: run its sweep again.")
    if trials := under("trials", outcome.arrays):
        return Diagnosis(Estimates(env, Trials(**trials), figures["discounts"]), MARGIN)
    if "policies" not in outcome.arrays:
        raise ValueError(figures.get("undiagnosed", "its policies were too many to store"))
    discount: Any = None if "learners" in settings else settings["learner"].get("discount")
    discount = figures["discounts"] if discount is None else min(discount, MAX_DISCOUNT)
    start = figures.get("position", figures["state"])
    return diagnose(env, outcome.arrays["policies"], start, discount)


def over_deviations(
    report: Diagnosis, figure: Callable[[Deviation], Any], firm: int | None = None
) -> np.ndarray:
    """A mean over one firm's deviations, or all, each by how often its occasion arises."""
    chosen = [k for k, each in enumerate(report.deviations) if firm in (None, each.firm)]
    figures = [figure(report.deviations[k]) for k in chosen]
    return np.average(figures, axis=0, weights=report.deviation_shares[chosen])


def _finished(store: Store, condition: Condition) -> Iterator[tuple[int, Outcome]]:
    for seed in store.experiment.seeds_of(condition):
        with suppress(DamagedFileError):
            if (outcome := store.load(condition, seed)) and outcome.figures:
                yield seed, outcome


def _naming_columns(condition: Condition) -> dict[str, Any]:
    columns: dict[str, Any] = {"condition": condition.name}
    if condition.setting:
        columns |= {"setting": condition.setting, "treatment": condition.treatment}
    for key, value in condition.swept.items():
        key = "swept_steps" if key == "steps" else key  # `steps` is how many were played.
        columns[key] = json.dumps(value) if isinstance(value, list | dict) else value
    return columns


def _record(env: ParallelEnv, condition: Condition, seed: int, outcome: Outcome) -> Record:
    settings, figures, arrays = condition.settings, outcome.figures or {}, outcome.arrays
    curves = Curves(**under("curves", arrays))
    final = {**figures, **arrays}
    report, response, gaps = None, None, []
    analysed: dict[str, Any] = {}
    try:
        report = diagnose_run(env, settings, outcome)
        analysed, response = _analysed(report)
    except ValueError as error:
        lost = " or score, and are left out of means" if settings["score_in"] else ""
        gaps.append(f"have no verdict{lost}: {error}")
    if settings["score_in"]:
        # Training figures are another market's, so they never stand in for a missing score.
        final |= {key: getattr(report, key, np.nan * np.asarray(final[key])) for key in SCORED}
    row = {
        **_naming_columns(condition),
        "seed": seed,
        "collusion_index": final["collusion_index"],
        **{f"action_{firm}": value for firm, value in enumerate(final["actions"].tolist())},
        **{f"profit_{firm}": value for firm, value in enumerate(final["profits"].tolist())},
        "consumer_surplus": final["consumer_surplus"],
        "action_gap": float(np.ptp(final["actions"])),
        "tv": float(arrays["tv"].mean()),
        "penalty": float(arrays["penalty"].mean()),
        "training_collusion_index": figures["collusion_index"],
        "training_consumer_surplus": figures["consumer_surplus"],
        "overall_profit": float(curves.overall(curves.profits).mean()),
        "overall_penalty": float(curves.overall(curves.penalty).mean()),
        "grid_nash": env.unwrapped.market.grid_nash_range[1],
        **{name: figures[name] for name in ("steps", "converged_at", "engine")},
        "injection": recipe(settings),
        "needs": condition.needs,
        **analysed,
    }
    for key, value in figures.get("measures", {}).items():
        row[f"measured_{key}" if key in row else key] = value
    if "unmeasured" in figures:
        gaps.append(f"lack the columns of {settings['measure']}: {figures['unmeasured']}")
    return Record(row, curves, response, gaps)


def _analysed(report: Diagnosis) -> tuple[dict[str, Any], np.ndarray]:
    """A diagnosis as columns, and the mean path after firm 0 deviates."""
    response = report.cut(0).values
    back = over_deviations(report, lambda d: d.length is not None and d.length <= QUICK_RETURN, 0)
    columns = {
        "verdict": str(report.verdict),
        "diagnosed_by": report.method,
        "cycle_collusion_index": report.collusion_index,
        "cycle_length": len(report.cycle) or None,
        "deterred_share": report.deterred_share,
        "policy_tv": float(report.tv.mean()) if report.method == "exact" else None,
        "rival_response": float((response[2, 1:] - report.actions[1:]).mean()),
        "recovered": float(back),
    }
    return columns, response


def frozen_too_late(settings: Settings, figures: Mapping[str, Any]) -> bool:
    """Whether a stored run dates from before `frozen_at`, and ended just after an injection."""
    if "frozen_at" in figures or settings["learner"]["name"] != "q" or not injects(settings):
        return False
    steps, curb = settings["steps"], settings["curb"]
    term = curb["start"], steps if curb["stop"] is None else int(curb["stop"])
    return before_recent_injection(steps, int(curb["inject_every"]), *term) < figures["steps"]
