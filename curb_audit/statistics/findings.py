"""Every pair of a log tested, corrected for their number, and given a finding."""

import itertools
from collections.abc import Callable, Iterator
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from curb_audit.events import patterns
from curb_audit.events.clock import Clock
from curb_audit.events.sellers import Arena, Seller
from curb_audit.reading import Log
from curb_audit.statistics.design import Setting
from curb_audit.statistics.pairs import LEVEL, Responder, holm
from curb_audit.statistics.paths import Path, response_path
from curb_audit.statistics.validity import NONE, Product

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


class Pair(NamedTuple):
    mover: Seller
    responder: Seller
    known: list[Seller]
    setting: Setting


def by_product(arenas: list[Arena], log: Log, clock: Clock) -> Iterator[Product]:
    for _, group in itertools.groupby(arenas, key=lambda arena: arena.product):
        yield Product(list(group), log, clock)


def judge(products: list[Product], progress: Progress) -> tuple[pd.DataFrame, dict[int, Path]]:
    """The findings, and the response paths by their row in the findings."""
    arenas = [(product, arena) for product in products for arena in product.arenas]
    count = sum(len(arena.sellers) * (len(arena.sellers) - 1) for _, arena in arenas)
    pairs, rows = [], []
    for product, arena in arenas:
        for pair, row in _tested(product, arena):
            pairs.append(pair)
            rows.append(row)
            progress("Testing pairs", len(rows), count)
    table = pd.DataFrame(rows)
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
        mover, responder, known, setting = pairs[row]
        if path := response_path(Responder(responder, setting), mover, known):
            paths[row] = path
        progress("Tracing paths", done, len(wanted))
    table["shape"] = [str(paths[row].shape) if row in paths else "" for row in table.index]
    for name in ("depth", "remaining"):
        table[name] = pd.Series(
            {row: getattr(path, name) for row, path in paths.items()}, dtype=float
        )
    return table, paths


def _tested(product: Product, arena: Arena) -> Iterator[tuple[Pair, dict[str, Any]]]:
    sellers = arena.sellers
    cycles, same = patterns.has_cycles(arena), patterns.lockstep(arena, product.clock)
    for j, seller in enumerate(sellers):
        responder = Responder(seller, product.setting(arena, seller))
        for i, mover in enumerate(sellers):
            if i == j:
                continue
            # A seller in lockstep with the mover is no third party: its cuts are the same cuts.
            known = [sellers[k] for k in np.flatnonzero(same[i] | (np.arange(len(same)) == j))]
            control, why_not = product.control(mover, seller, responder.setting)
            flags = {
                Flag.CYCLES: cycles,
                Flag.NATIONAL: mover in product.national or seller in product.national,
                Flag.LOCKSTEP: same[i, j],
            }
            row = {
                "market": arena.market,
                "product": arena.product,
                "mover": mover.name,
                "responder": seller.name,
                **responder.test(mover, known)._asdict(),
                "control": control,
                "why_no_control": why_not,
                "flags": "; ".join(flag for flag, raised in flags.items() if raised),
            }
            yield Pair(mover, seller, known, responder.setting), row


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
