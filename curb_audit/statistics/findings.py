"""Every pair of a log tested, corrected for their number, and given a finding."""

import itertools
from collections.abc import Callable, Iterator
from enum import StrEnum

import numpy as np
import pandas as pd

from curb_audit.events import patterns
from curb_audit.events.clock import Clock
from curb_audit.events.sellers import Arena
from curb_audit.reading import Log
from curb_audit.statistics.pairs import LEVEL, PairTest, Responder, holm
from curb_audit.statistics.paths import Path, response_path
from curb_audit.statistics.validity import NONE, Product
from curb_audit.statistics.workers import Task, run_all

Progress = Callable[[str, int, int], None]
"""Is told the stage of an audit, how much of it is done, and how much there is."""
FEWEST_PATHS = 4
"""Where few pairs have a finding, those nearest to one get a path too."""


class Finding(StrEnum):
    RESPONDS = "responds"
    MOVES_TOGETHER = "moves together"
    NO_EVIDENCE = "no evidence"
    TOO_LITTLE = "too little data"


class Flag(StrEnum):
    CYCLES = "price cycles"
    NATIONAL = "national pricing"
    LOCKSTEP = "lockstep"


def by_product(arenas: list[Arena], log: Log, clock: Clock) -> Iterator[Product]:
    for _, group in itertools.groupby(arenas, key=lambda arena: arena.product):
        yield Product(list(group), log, clock)


def judge(
    products: list[Product], jobs: int, progress: Progress
) -> tuple[pd.DataFrame, dict[int, Path]]:
    """The findings, and the response paths by their row in the findings."""
    tasks, pairs, rows = [], [], []
    for product in products:
        for arena in product.arenas:
            cycles, clock = patterns.has_cycles(arena), product.clock
            same, close = (patterns.lockstep(arena, span) for span in (clock.slack, clock.step))
            for place, seller in enumerate(arena.sellers):
                task = Task(arena.sellers, place, same, product.setting(arena, seller))
                tasks.append(task)
                pairs += [(task, mover) for mover in task.movers]
                rows += [
                    _describe(product, arena, task, mover, cycles, close) for mover in task.movers
                ]
    tests: list[PairTest] = []
    for batch in run_all(tasks, jobs):
        tests += batch
        progress("Testing pairs", len(tests), len(pairs))

    about = pd.DataFrame(rows)
    table = pd.concat([about.iloc[:, :4], pd.DataFrame(tests), about.iloc[:, 4:]], axis=1)
    corrected = holm(table["p_value"].to_numpy())
    found = corrected < LEVEL
    verdicts = np.select(
        [np.isnan(corrected), ~found, table["control"] == NONE],
        [Finding.TOO_LITTLE, Finding.NO_EVIDENCE, Finding.MOVES_TOGETHER],
        Finding.RESPONDS,
    )
    table.insert(table.columns.get_loc("p_value") + 1, "p_corrected", corrected)
    table.insert(4, "finding", verdicts.tolist())

    paths = {}
    wanted = table["p_value"].dropna().nsmallest(max(found.sum(), FEWEST_PATHS)).index
    for done, row in enumerate(wanted, 1):
        task, mover = pairs[row]
        responder = Responder(task.sellers[task.responder], task.setting)
        if path := response_path(responder, task.sellers[mover], task.known(mover)):
            paths[row] = path
        progress("Tracing paths", done, len(wanted))
    table["shape"] = [str(paths[row].shape) if row in paths else "" for row in table.index]
    for name in ("depth", "remaining"):
        table[name] = pd.Series(
            {row: getattr(path, name) for row, path in paths.items()}, dtype=float
        )
    return table, paths


def _describe(
    product: Product, arena: Arena, task: Task, place: int, cycles: bool, close: np.ndarray
) -> dict[str, str]:
    mover, responder = task.sellers[place], task.sellers[task.responder]
    control, why_not = product.control(mover, responder, task.setting)
    flags = {
        Flag.CYCLES: cycles,
        Flag.NATIONAL: mover in product.national or responder in product.national,
        Flag.LOCKSTEP: close[place, task.responder],
    }
    return {
        "market": arena.market,
        "product": arena.product,
        "mover": mover.name,
        "responder": responder.name,
        "control": control,
        "why_no_control": why_not,
        "flags": "; ".join(flag for flag, raised in flags.items() if raised),
    }


def leaders(arenas: list[Arena], clock: Clock) -> pd.DataFrame:
    """Who opens each market's rounds of rises."""
    return pd.DataFrame(
        {
            "market": arena.market,
            "product": arena.product,
            "seller": seller.name,
            "cuts": len(seller.cuts),
            "rises": len(seller.rises),
            "rounds_led": led,
            "rounds_tied": found.tied,
            "rounds": found.rounds,
        }
        for arena in arenas
        for found in [patterns.leadership(arena, clock)]
        for seller, led in zip(arena.sellers, found.led, strict=True)
    )
