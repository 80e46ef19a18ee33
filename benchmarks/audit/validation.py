"""How often the audit accuses sellers who only share a cost, and finds those who answer."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from curb_agents import QLearner, Verdict, diagnose, price_log, train
from curb_audit import Finding, Shape, audit
from curb_audit.statistics.pairs import LEVEL
from curb_benchmarks.audit.worlds import WORLDS, simulate
from curb_envs import bertrand_v0

FIRST_SEED = 100_000
"""The method was developed on seeds below this."""
MOST_REJECTED, FEWEST_FOUND = 0.08, 0.8
Row = dict[str, Any]


def worlds(markets: int) -> Iterator[Row]:
    """For each world and control, logs of about this many markets in all, of each kind."""
    for number, (name, world) in enumerate(WORLDS.items()):
        # A chain makes one decision for all markets, so only another log is more evidence.
        count = max(round(markets / world.markets), 1) * (3 if world.national else 1)
        seeds = [FIRST_SEED * (number + 1) + place for place in range(count)]
        idle = [simulate(world, seed) for seed in seeds]
        planted = [simulate(world, seed + 500, answers=0.5) for seed in seeds[: (count + 1) // 2]]
        for given, cost in (("cost", "cost"), ("other markets", "none")):
            null, true = (
                pd.concat(audit(log, cost=cost).findings for log in logs)
                for logs in (idle, planted)
            )
            yield {"world": name, "tuned_on": world.tuned_on, "given": given} | _score(null, true)


def _score(null: pd.DataFrame, true: pd.DataFrame) -> Row:
    true = true[(true["mover"] == "A") & (true["responder"] == "B")]
    rejected, found = (float((each["p_value"] < LEVEL).mean()) for each in (null, true))
    responds = float((true["finding"] == Finding.RESPONDS).mean())
    return {
        "pairs": len(null),
        "uncontrolled": _uncontrolled(null),
        "rejected": rejected,
        "accused": float((null["finding"] == Finding.RESPONDS).mean()),
        "valid_control": float((null["control"] != "none").mean()),
        "flagged": float((null["flags"] != "").mean()),
        "answering": len(true),
        "found": found,
        "responds": responds,
        "meets": rejected <= MOST_REJECTED and responds >= FEWEST_FOUND,
    }


def _uncontrolled(pairs: pd.DataFrame) -> float:
    """The share that a plain comparison of the two rates of cutting would reject."""
    cuts, quiet = pairs["cuts"], pairs["periods"] - pairs["cuts"]
    pooled = (pairs["after_cut"] * cuts + pairs["otherwise"] * quiet) / pairs["periods"]
    spread = np.sqrt(pooled * (1 - pooled) * (1 / cuts + 1 / quiet))
    return float((pairs["after_cut"] - pairs["otherwise"] > ndtri(1 - LEVEL) * spread).mean())


def learners(runs: int, periods: int = 20_000) -> Iterator[Row]:
    """The shapes that the audit gives to firms of each kind, counted by log.

    Fixed rules differ only in their exploration, so they get a quarter as many logs.
    """
    env = bertrand_v0.parallel_env()
    market, top = env.market, env.market.nearest(env.market.monopoly)[0]

    def table(rule: Callable[[int, tuple[int, ...]], int], firm: int) -> Callable[[int], int]:
        return [rule(firm, joint) for joint in np.ndindex(market.shape)].__getitem__

    best = [table(market.best_response, firm) for firm in (0, 1)]
    fixed = {
        "static best responders": best,
        "a best responder and a fixed high price": [lambda state: top, best[1]],
        "a price matcher and a fixed high price": [lambda state: top, table(lambda _, j: j[0], 1)],
    }
    logs: dict[str, list[pd.DataFrame]] = {}
    for seed in range(FIRST_SEED, FIRST_SEED + runs):
        result = train(env, QLearner, 3_000_000, seed=seed)
        report = diagnose(env, result)
        kind = f"Q-learners, {report.verdict}"
        if report.verdict is Verdict.PUNISHMENT:
            kind += ", at one price" if len(report.cycle) == 1 else ", in a cycle"
        for name, policies in ({kind: result} | (fixed if seed % 4 == 0 else {})).items():
            log = pd.DataFrame(price_log(env, policies, periods, cost=1.0, seed=seed))
            logs.setdefault(name, []).append(audit(log).findings)
    for name, tables in sorted(logs.items()):
        answering = [each[each["finding"] == Finding.RESPONDS] for each in tables]
        depths = pd.concat(each["depth"] for each in answering).dropna()
        yield {
            "firms": name,
            "logs": len(tables),
            "responds": sum(len(each) > 0 for each in answering),
            "deeper_then_returns": sum((e["shape"] == Shape.PUNISHES).any() for e in answering),
            "median_depth": float(depths.median()) if len(depths) else np.nan,
        }
