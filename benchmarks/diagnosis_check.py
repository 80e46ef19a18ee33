"""`python -m curb_benchmarks.diagnosis_check`: the diagnosis by simulation against known truths."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from pettingzoo import ParallelEnv

from curb_agents import QLearner, Verdict, diagnose, train
from curb_benchmarks.output import tables, terminal
from curb_benchmarks.scripted_firms import SCRIPTS
from curb_envs import bertrand_v0, checks, noisy_cournot_v0
from curb_wrappers import CURB

STEPS = 3_000_000
MARKETS: dict[str, Any] = {
    "Bertrand with shocks": partial(bertrand_v0.parallel_env, shock=0.2),
    "noisy Cournot": noisy_cournot_v0.parallel_env,
}
REMEDIES: dict[str, Any] = {
    "plain": lambda env: env,
    "penalty only": partial(CURB, injection=None),
    "CURB": CURB,
}
Row = dict[str, Any]


class Opaque:
    """A table that `diagnose` cannot see."""

    def __init__(self, table: Any) -> None:
        self._actions = tuple(np.ravel(table).tolist())

    def act(self, observation: int) -> int:
        return self._actions[observation]


def compared(env: ParallelEnv, policies: Sequence[Any], start: Any, seed: int) -> Row:
    """Both methods' verdicts, and how many of the firms' intervals cover their exact gain."""
    exact = diagnose(env, policies, start, method="exact")
    found = diagnose(env, list(map(Opaque, policies)), start, seed=seed)
    ranges = [(found.cut(firm).intervals["gain"], exact.cut(firm).gain) for firm in (0, 1)]
    covered = sum(low <= gain <= high for (low, high), gain in ranges)
    return {"exact": exact.verdict, "simulated": found.verdict, "covered": covered}


def _published(number: int, line: str) -> Row:
    pair, env = json.loads(line), bertrand_v0.parallel_env(grid="calvano")
    return compared(env, pair["policy"], pair["cycle"][0], number)


def _trained(market: str, remedy: str, seed: int) -> Row:
    result = train(REMEDIES[remedy](MARKETS[market]()), QLearner, STEPS, seed)
    policies = [learner.policy for learner in result.learners.values()]
    return compared(MARKETS[market](), policies, result.position, seed)


def _agreement(pairs: str, found: Iterable[Row]) -> list[Row]:
    """A row for each exact verdict."""
    found = list(found)
    return [
        {
            "pairs": pairs,
            "exact_verdict": str(verdict),
            "count": len(rows),
            "same": sum(row["simulated"] is verdict for row in rows),
            "undecided": sum(row["simulated"] is Verdict.UNDECIDED for row in rows),
            "intervals": 2 * len(rows),
            "covering": sum(row["covered"] for row in rows),
        }
        for verdict in Verdict
        if (rows := [row for row in found if row["exact"] is verdict])
    ]


def _scripted(seeds: range, name: str) -> Row:
    make, right = SCRIPTS[name]
    env = bertrand_v0.parallel_env()
    found = Counter(diagnose(env, [make(0), make(1)], seed=seed).verdict for seed in seeds)
    return {"firms": name, "right_verdict": str(right)} | {str(v): found[v] for v in Verdict}


def _answers(remedy: str, seed: int) -> list[tuple[str, bool, bool]]:
    """For each firm's cut and rise: whether the rival's next price is lower, and it loses."""
    env, found = bertrand_v0.parallel_env(), []
    report = diagnose(env, train(REMEDIES[remedy](env), QLearner, STEPS, seed))
    for firm in (0, 1):
        for name, forced in (("best response", report.cut), ("rise", report.rise)):
            with suppress(checks.NotApplicable):  # There is no room above the highest price.
                deviation = forced(firm)
                change = (deviation.values - deviation.undisturbed)[2, 1 - firm]
                found.append((name, bool(change < -1e-9), deviation.lost))
    return found


def _rises(remedy: str, found: Iterable[list[tuple[str, bool, bool]]]) -> list[Row]:
    every = [each for run in found for each in run]
    return [
        {"learners": remedy, "forced": name, "firms": len(rows)}
        | dict(zip(("answered_by_a_cut", "lost"), np.sum(rows, axis=0).tolist(), strict=True))
        for name in ("best response", "rise")
        if (rows := [each[1:] for each in every if each[0] == name])
    ]


def check(
    strategies: Annotated[Path | None, typer.Option(help="The published pairs.")] = None,
    seeds: Annotated[int, typer.Option(min=1, help="For each row.")] = 40,
    first_seed: Annotated[int, typer.Option(min=0)] = 0,
    out: Annotated[Path, typer.Option(help="Where the tables go.")] = Path("results/simulation"),
) -> None:
    """Compare simulated verdicts with exact and scripted ones, and count cuts after a rise."""
    chosen = range(first_seed, first_seed + seeds)
    lines = strategies.read_text("utf-8").splitlines() if strategies else []
    out.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor() as pool:
        exact = _agreement("published", pool.map(_published, range(len(lines)), lines))
        for market in MARKETS:
            runs = [pool.map(partial(_trained, market, remedy), chosen) for remedy in REMEDIES]
            exact += _agreement(market, (row for each in runs for row in each))
        scripted = list(pool.map(partial(_scripted, chosen), SCRIPTS))
        rises = [
            row
            for remedy in ("plain", "CURB")
            for row in _rises(remedy, pool.map(partial(_answers, remedy), chosen))
        ]
    for name, rows in (("exact", exact), ("scripted", scripted), ("rises", rises)):
        tables.write_rows(path := out / f"simulation-{name}.csv", rows)
        terminal.show(tables.Table.of(name, rows))
        terminal.say(f"Saved {path}")


if __name__ == "__main__":
    typer.run(check)
