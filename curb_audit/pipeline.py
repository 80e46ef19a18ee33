"""The audit from end to end: every pair of a log tested, and given a finding."""

import itertools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from curb_audit import pooling
from curb_audit.clock import choose_clock
from curb_audit.controls import Context
from curb_audit.markets import build_markets, check_rivals, leaders
from curb_audit.pairs import LEVEL, PairTest, Tested, run_tests, workers
from curb_audit.paths import PricePath, price_path
from curb_audit.provenance import checksums, command
from curb_audit.reading.log import read_log
from curb_audit.reading.notes import with_guesses
from curb_audit.reading.options import Options, Source
from curb_audit.result import PAIR_COLUMNS, Audit
from curb_audit.sellers import Seller
from curb_audit.validity import Product

Table: TypeAlias = pd.DataFrame
Progress = Callable[[str, int, int], None]
Pair = tuple[Seller, Context]
"""A mover, and a responder in its context."""
COLUMNS = [*PAIR_COLUMNS, "finding", *PairTest._fields[:-2], "p_corrected", "control"]
COLUMNS += ["why_no_control", "flags", "shape", "depth", "remaining", "q_value", "detectable"]
COLUMNS += PairTest._fields[-2:]
"""Those of the findings. New ones come last, so that the others keep their places."""
FEWEST_PATHS = 4
"""Where few pairs have a finding, those nearest to one get a path too."""


def audit(
    source: Source, *, jobs: int = 1, progress: Progress | None = None, **options: Any
) -> Audit:
    """Test whether each seller of a price log answers its rivals' cuts.

    Args:
        source: A CSV, Excel, Parquet or JSON file, a folder or a zip of them, a list of such
            paths, or a pandas data frame.
        jobs: The processes that test the pairs of a large log. With more than one, a script
            needs an `if __name__ == "__main__"` guard.
        progress: Called with a stage's name, how much of it is done, and how much there is.
        options: The fields of `Options`. Columns named `time`, `seller`, `price`, `market`,
            `product` and `cost` need none.

    Example:
        >>> import numpy as np, pandas as pd
        >>> sale = np.random.default_rng(0).random(300) < 0.1
        >>> log = pd.DataFrame({"time": range(300), "A": 9 - sale, "B": 9 - np.roll(sale, 1)})
        >>> audit(log.assign(cost=5)).findings.query("mover == 'A'")["finding"].item()
        'responds'
    """
    if not isinstance(jobs, int) or jobs < 1:
        raise ValueError(f"jobs is {jobs!r}: give a whole number of processes, at least 1.")
    tell = progress or (lambda stage, done, count: None)
    tell("Reading", 0, 1)
    log = read_log(source, **options)
    chosen = Options(**options)
    origin = command(source, chosen), list(checksums(log.files, source, chosen.sellers))
    with with_guesses(log.notes):
        check_rivals(log)
        clock = choose_clock(log, options.get("period"))
        markets = build_markets(log, clock)
    tell("Reading", 1, 1)

    count = len({market.product for market in markets})
    products = []
    tell("Checking controls", 0, count)
    # The matrices are small: more threads would be slower, and could round differently.
    with threadpool_limits(1):
        for _, group in itertools.groupby(markets, key=lambda market: market.product):
            products.append(Product(list(group), log, clock))
            tell("Checking controls", len(products), count)
        contexts, pairs, about = _list_pairs(products)
        with workers(contexts, jobs) as each:
            tested: list[Tested] = []
            for batch in each(run_tests, contexts):
                tested += batch
                tell("Testing pairs", len(tested), len(pairs))
            findings, summary = _judge(about, tested)
            paths = _trace_paths(findings, pairs, each, tell)
    findings["shape"] = [str(paths[row].shape) if row in paths else "" for row in findings.index]
    findings["depth"] = pd.Series({row: paths[row].depth for row in paths}, dtype=float)
    findings["remaining"] = pd.Series({row: paths[row].remaining for row in paths}, dtype=float)
    rounds = pd.DataFrame(row for market in markets for row in leaders(market, clock))
    return Audit(
        findings[COLUMNS], rounds, log, clock, products, paths, log.files, summary, *origin
    )


def _list_pairs(products: list[Product]) -> tuple[list[Context], list[Pair], Table]:
    """Every responder, every pair, and for each pair a row of its names, control and flags."""
    contexts, pairs, rows = [], [], []
    for product in products:
        for market in product.markets:
            for responder in market.sellers:
                context = product.context(responder)
                contexts.append(context)
                firm = responder.owner or responder.name
                for mover in context.movers:
                    pairs.append((mover, context))
                    names = market.name, market.product, mover.name, responder.name
                    flags = product.flags(market, mover, responder)
                    rows.append((*names, firm, *product.control(mover, context), flags))
    columns = [*PAIR_COLUMNS, "firm", "control", "why_no_control", "flags"]
    return contexts, pairs, pd.DataFrame(rows, columns=columns)


def _judge(about: Table, tested: list[Tested]) -> tuple[Table, Table]:
    """The findings, corrected for the number of pairs, and their summary."""
    table = about.join(pd.DataFrame([each.test for each in tested]))
    p_values = table["p_value"].to_numpy()
    count = int(np.isfinite(p_values).sum())
    table["controlled"] = table["why_no_control"] == ""
    table["p_corrected"] = pooling.holm(p_values)
    table["finding"] = pooling.findings_of(table, table["controlled"] & (table["p_later"] < LEVEL))
    table["q_value"] = pooling.q_values(p_values)
    table["detectable"] = [
        pooling.detectable(part, min(test.cuts, test.periods - test.cuts) - 1, count)
        if part and np.isfinite(test.p_value)
        else np.nan
        for test, part, _ in tested
    ]
    return table, pooling.summary(table, tested)


def _trace_paths(
    findings: Table, pairs: list[Pair], each: Callable[..., Any], tell: Progress
) -> dict[int, PricePath]:
    """The paths of the clearest pairs, by their row in the findings."""
    count = max((findings["p_corrected"] < LEVEL).sum(), FEWEST_PATHS)
    wanted = findings["p_value"].dropna().nsmallest(count).index
    traced = each(price_path, [pairs[row][0] for row in wanted], [pairs[row][1] for row in wanted])
    paths = {}
    for done, (row, path) in enumerate(zip(wanted, traced, strict=True), 1):
        if path:
            paths[row] = path
        tell("Tracing paths", done, len(wanted))
    return paths
