"""Stored runs, read back and diagnosed: one record per run, from which all output is made."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from curb_agents import Curves, Diagnosis, diagnose
from curb_agents.archives import DamagedFileError
from curb_agents.diagnostics.diagnosis import diagnosable
from curb_benchmarks.planning.settings import Settings, market_env
from curb_benchmarks.sweeps.freezing import TOO_LATE, frozen_too_late
from curb_benchmarks.sweeps.jobs import Outcome
from curb_benchmarks.sweeps.store import Store
from curb_envs import Market, MarketEnv
from curb_envs.support.arrays import under

SCORED = ("collusion_index", "actions", "profits", "consumer_surplus")
QUICK_RETURN = 10
"""Play that is back on its cycle within this many periods of a deviation has `recovered`."""


class Record(NamedTuple):
    """A run: its row of summary.csv, its curves, and its actions when firm 0 is made to deviate."""

    row: dict[str, Any]
    curves: Curves
    response: np.ndarray | None


class Estimate(NamedTuple):
    """A mean with its 95% interval."""

    mean: float
    low: float
    high: float

    def __format__(self, spec: str) -> str:
        mean, low, high = (format(value, f"z{spec or '.2f'}") for value in self)
        return mean if math.isnan(self.low) else f"{mean} [{low}, {high}]"


def estimate(values: Sequence[float] | np.ndarray) -> Estimate:
    """Student's interval over seeds."""
    mean, count = float(np.mean(values)), len(values)
    if count < 2:
        return Estimate(mean, math.nan, math.nan)
    half = float(stats.t.ppf(0.975, count - 1) * np.std(values, ddof=1) / math.sqrt(count))
    return Estimate(mean, mean - half, mean + half)


@dataclass(frozen=True)
class Group:
    """The finished runs of one condition, and the market that they are scored in."""

    name: str
    setting: str
    treatment: str
    market: Market
    records: list[Record]

    def column(self, name: str) -> np.ndarray:
        return np.array([record.row.get(name, math.nan) for record in self.records])


def read(store: Store, notify: Callable[[str], object] = print) -> dict[str, Group]:
    """Every condition that has a finished run. `notify` is told of runs that are not there."""
    groups, missing, bent = {}, 0, 0
    for condition in store.experiment.conditions:
        env, records = scoring_env(condition.settings), []
        names = {"condition": condition.name}
        if condition.setting:
            names |= {"setting": condition.setting, "treatment": condition.treatment}
        for seed in store.experiment.seeds:
            try:
                outcome = store.load(condition, seed)
            except DamagedFileError:
                outcome = None
            if outcome is None or outcome.figures is None:
                missing += 1
            else:
                bent += frozen_too_late(condition.settings, outcome.figures)
                records.append(_record({**names, "seed": seed}, env, condition.settings, outcome))
        if records:
            groups[condition.name] = Group(
                condition.name, condition.setting, condition.treatment, env.market, records
            )
    if missing:
        notify(f"{store.folder} has {missing:,} unfinished or damaged runs, which are left out.")
    if bent:
        notify(f"{store.folder} has {bent:,} runs {TOO_LATE}")
    return groups


def scoring_env(settings: Settings) -> MarketEnv:
    return market_env(settings["score_in"] or settings["market"])


def diagnose_run(env: MarketEnv, settings: Settings, outcome: Outcome) -> Diagnosis:
    """A stored run's greedy policies, from the state in which its training ended."""
    if outcome.figures is None or "policies" not in outcome.arrays:
        raise ValueError(
            "This run is unfinished, or has too many states for its policies to be stored: "
            "finish its sweep, or diagnose the result of `train`."
        )
    discount = min(settings["learner"]["discount"], 0.9999)
    return diagnose(env, outcome.arrays["policies"], outcome.figures["state"], discount)


def _record(row: dict[str, Any], env: MarketEnv, settings: Settings, outcome: Outcome) -> Record:
    figures, arrays = outcome.figures or {}, outcome.arrays
    curves = Curves(**under("curves", arrays))
    final = {**figures, **arrays}
    report, response = None, None
    if diagnosable(env) and "policies" in arrays:
        report = diagnose_run(env, settings, outcome)
        if settings["score_in"]:
            final |= vars(report)
    if settings["score_in"] and report is None:
        # Only an earlier release stored such a run. Its training figures are another market's.
        final |= {name: np.nan * np.asarray(final[name]) for name in SCORED}
    row |= {
        "collusion_index": final["collusion_index"],
        **{f"action_{firm}": value for firm, value in enumerate(final["actions"].tolist())},
        **{f"profit_{firm}": value for firm, value in enumerate(final["profits"].tolist())},
        "consumer_surplus": final["consumer_surplus"],
        "action_gap": float(np.ptp(final["actions"])),
        "tv": float(arrays["tv"].mean()),
        "penalty": float(arrays["penalty"].mean()),
        "training_collusion_index": figures["collusion_index"],
        "overall_profit": float(curves.overall(curves.profits).mean()),
        "overall_penalty": float(curves.overall(curves.penalty).mean()),
        "grid_nash": env.market.grid_nash_range[1],
        **{name: figures[name] for name in ("steps", "converged_at", "engine")},
    }
    if report is not None:
        forced = [deviation for deviation in report.deviations if deviation.firm == 0]
        response = np.mean([deviation.values for deviation in forced], axis=0)
        row |= {
            "verdict": str(report.verdict),
            "cycle_collusion_index": report.collusion_index,
            "cycle_length": len(report.cycle),
            "deterred_share": report.deterred_share,
            "policy_tv": float(report.tv.mean()),
            "rival_response": float((response[2, 1:] - report.actions[1:]).mean()),
            "recovered": float(
                np.mean([d.length is not None and d.length <= QUICK_RETURN for d in forced])
            ),
        }
    return Record(row, curves, response)
