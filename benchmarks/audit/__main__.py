"""`python -m curb_benchmarks.audit`: how often the audit is right, and what it costs.

`validate` counts how often it accuses sellers who only share a cost, and finds those who answer:
in changed versions of real logs, in simulated worlds and among trained learners.
`speed` takes the time and memory of the whole command, at one size and at ten times that.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import psutil
import typer
from scipy.special import ndtri

from curb_agents import QLearner, Verdict, diagnose, price_log, train
from curb_audit import Finding, Shape, audit
from curb_audit.pairs import FOUND, LEVEL
from curb_audit.result import PAIR_COLUMNS
from curb_benchmarks.audit import real_logs
from curb_benchmarks.audit.worlds import WORLDS, World, simulate, sticky
from curb_benchmarks.output import tables, terminal
from curb_envs import bertrand_v0

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
Out = Annotated[Path, typer.Option(help="Where the tables go.")]
RESULTS = Path("results/audit")
FIRST_SEED = 100_000
"""The method was developed on seeds below this."""
Row = dict[str, Any]
LAYOUTS = {
    # The sellers in a market, and the reports of one seller in a day.
    "daily panel, 5 sellers a market": (5, 1.0, World(sticky)),
    "daily panel, 20 sellers a market": (20, 1.0, World(sticky)),
    "log of changes, 5 sellers a market": (5, 0.34, World(sticky, per_day=24)),
}
DAYS = 1_000


@app.command()
def validate(
    markets: Annotated[int, typer.Option(min=0, max=4000, help="Markets for each world.")] = 96,
    runs: Annotated[int, typer.Option(min=0, help="Pairs of Q-learners.")] = 40,
    out: Out = RESULTS,
    prices: Annotated[Path | None, typer.Option(help="The folder of public price logs.")] = None,
    logs: Annotated[int, typer.Option(min=1, help="Logs without reactions, of each kind.")] = 40,
) -> None:
    """Audit logs whose truth is known. A size of 0 leaves a table out."""
    if prices:
        _present("audit-real", _real_rows(prices, range(FIRST_SEED, FIRST_SEED + logs)), out)
    if markets:
        _present("audit-worlds", _world_rows(markets, logs), out)
    if runs:
        _present("audit-learners", _learner_rows(runs), out)


@app.command()
def speed(
    rows: Annotated[int, typer.Option(min=50_000, help="The larger size.")] = 1_000_000,
    out: Out = RESULTS,
) -> None:
    """Time the whole command on logs of this many rows, and of a tenth as many."""
    _present("audit-speed", _speed_rows(rows), out)


def _present(name: str, source: Iterable[Row], out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    rows = []
    for row in source:
        rows.append({k: round(v, 3) if isinstance(v, float) else v for k, v in row.items()})
        terminal.warn(", ".join(map(str, rows[-1].values())))
    tables.write_rows(out / f"{name}.csv", rows)
    terminal.show(tables.Table.of(name, rows))
    terminal.say(f"Saved {out / name}.csv")


def _real_rows(folder: Path, seeds: range) -> Iterator[Row]:
    """For each real log: placebos, answers to half of the cuts, and answers just `detectable`."""
    with ProcessPoolExecutor() as pool:
        for name, log in real_logs.read_sources(folder).items():
            trials = pd.DataFrame(pool.map(partial(real_trial, log), seeds))
            yield {"log": name, "logs": len(seeds)} | trials.sum().to_dict()


def real_trial(log: pd.DataFrame, seed: int) -> dict[str, int]:
    """Counts for one placebo and the two logs that are planted in it."""
    rng = np.random.default_rng(seed)
    log = real_logs.placebo(log, rng)
    null, pairs = audit(log), real_logs.one_pair_in_each_market(log, rng)
    half = audit(real_logs.plant(log, dict.fromkeys(pairs, 0.5), rng))
    shares = real_logs.detectable_shares(null.findings, pairs)
    faint = audit(real_logs.plant(log, shares, rng))
    just = faint.findings.set_index(PAIR_COLUMNS).loc[list(shares)]
    planted = half.findings.set_index(PAIR_COLUMNS).reindex(pairs)
    markets, sellers = (null.summary[null.summary["scope"] == s] for s in ("market", "seller"))
    counts = {
        "placebos_found": null.summary["finding"][0] in FOUND,
        "placebos_respond": null.summary["finding"][0] == Finding.RESPONDS,
        "planted_found": half.summary["finding"][0] in FOUND,
        "planted_respond": half.summary["finding"][0] == Finding.RESPONDS,
        "planted_pairs": len(pairs),
        "found_by_holm": planted["p_corrected"] < LEVEL,
        "found_by_q": planted["q_value"] < LEVEL,
        "just_detectable": len(shares),
        "just_detected": just["p_corrected"] < LEVEL,
    }
    for name, rows in (("pairs", null.findings), ("markets", markets), ("sellers", sellers)):
        counts[f"placebo_{name}"] = rows["p_value"].notna()
        counts[f"{name}_rejected"] = rows["p_value"] < LEVEL
        counts[f"{name}_found"] = rows["finding"].isin(FOUND)
    return {name: int(np.sum(count)) for name, count in counts.items()}


def _world_rows(markets: int, logs: int) -> Iterator[Row]:
    """For each world, `logs` without reactions, and fewer for the rest: this many `markets`."""
    with ProcessPoolExecutor() as pool:
        for number, (name, world) in enumerate(WORLDS.items()):
            # A chain makes one decision for all markets, so only another log is more evidence.
            count = max(round(markets / world.markets), 1) * (3 if world.national else 1)
            seeds = range(FIRST_SEED * (number + 1), FIRST_SEED * (number + 2))
            for given, cost in (("cost", "cost"), ("no cost", "none")):
                run = partial(_audit_world, world, cost)
                null = pool.map(partial(run, 0.0), seeds[: logs if cost == "cost" else count])
                true = pool.map(partial(run, 0.5), seeds[-((count + 1) // 2) :])
                about = {"world": name, "tuned_on": world.tuned_on, "true_cost": world.true_cost}
                yield about | {"given": given} | _score(*map(pd.concat, (null, true)))


def _audit_world(world: World, cost: str, answers: float, seed: int) -> pd.DataFrame:
    result = audit(simulate(world, seed, answers), cost=cost)
    return result.findings.assign(seed=seed, opening=result.summary["finding"][0])


def _score(null: pd.DataFrame, true: pd.DataFrame) -> Row:
    true = true[(true["mover"] == "A") & (true["responder"] == "B")]
    openings = null.drop_duplicates("seed")["opening"]
    return {
        "logs": len(openings),
        "logs_respond": int((openings == Finding.RESPONDS).sum()),
        "logs_move_together": int((openings == Finding.MOVES_TOGETHER).sum()),
        "pairs": len(null),
        "uncontrolled": _uncontrolled(null),
        "rejected": float((null["p_value"] < LEVEL).mean()),
        "accused": int((null["finding"] == Finding.RESPONDS).sum()),
        "answering": len(true),
        "responds": float((true["finding"] == Finding.RESPONDS).mean()),
        "moves_together": float((true["finding"] == Finding.MOVES_TOGETHER).mean()),
    }


def _uncontrolled(pairs: pd.DataFrame) -> float:
    """The share that a plain comparison of the two rates of cutting would reject."""
    cuts, quiet = pairs["cuts"], pairs["periods"] - pairs["cuts"]
    pooled = (pairs["after_cut"] * cuts + pairs["otherwise"] * quiet) / pairs["periods"]
    spread = np.sqrt(pooled * (1 - pooled) * (1 / cuts + 1 / quiet))
    return float((pairs["after_cut"] - pairs["otherwise"] > ndtri(1 - LEVEL) * spread).mean())


def _learner_rows(runs: int, periods: int = 20_000) -> Iterator[Row]:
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
    for name, findings in sorted(logs.items()):
        answering = [each[each["finding"] == Finding.RESPONDS] for each in findings]
        depths = pd.concat(each["depth"] for each in answering).dropna()
        yield {
            "firms": name,
            "logs": len(findings),
            "responds": sum(len(each) > 0 for each in answering),
            "deeper_then_returns": sum((e["shape"] == Shape.PUNISHES).any() for e in answering),
            "median_depth": float(depths.median()),
        }


def _speed_rows(rows: int) -> Iterator[Row]:
    """The log grows by its markets, and in the last layout by its length."""
    sizes = rows // 10, rows
    for name, (sellers, rate, world) in LAYOUTS.items():
        counts = [max(round(size / rate / sellers / DAYS), 1) for size in sizes]
        logs = (simulate(world._replace(markets=n), 0, 0.5, DAYS, sellers) for n in counts)
        yield from _compare(name, logs)
    logs = (simulate(World(sticky, markets=20), 0, 0.5, size // 100, 5) for size in sizes)
    yield from _compare("daily panel, ten times as long", logs)


def _compare(name: str, logs: Iterable[pd.DataFrame]) -> Iterator[Row]:
    first = None
    for log in logs:
        with tempfile.TemporaryDirectory() as folder:
            log.to_csv(Path(folder, "log.csv"), index=False)
            cost = _measure(Path(folder, "log.csv"))
        first = first or cost
        ratios = {f"{key}_ratio": cost[key] / first[key] for key in cost}
        yield {"log": name, "rows": len(log)} | cost | ratios


def _measure(file: Path) -> dict[str, float]:
    """Memory is the most that the command and its workers hold together, read 5 times a second."""
    command = [sys.executable, "-m", "curb_cli", "audit", str(file), f"--out={file.parent}/out"]
    messages, peak = file.with_name("messages"), 0
    before, began = os.times(), time.perf_counter()
    with messages.open("wb") as sink, subprocess.Popen(command, stdout=sink, stderr=sink) as run:
        while run.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                parent = psutil.Process(run.pid)
                processes = [parent, *parent.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in processes))
            time.sleep(0.2)
    seconds, after = time.perf_counter() - began, os.times()
    if run.returncode:
        raise RuntimeError(f"curb audit failed: {messages.read_text(errors='replace')[-2000:]}")
    cpu = sum(after[2:4]) - sum(before[2:4])
    return {"seconds": seconds, "cpu_seconds": cpu, "megabytes": peak / 2**20}


if __name__ == "__main__":
    app()
