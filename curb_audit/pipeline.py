"""The audit from end to end."""

from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from curb_audit.events.clock import choose_clock
from curb_audit.events.sellers import build_arenas, check_rivals
from curb_audit.reading import read_log
from curb_audit.reading.options import Source
from curb_audit.result import Audit
from curb_audit.statistics.findings import Progress, by_product, judge, leaders


def audit(
    source: Source, *, jobs: int = 1, progress: Progress | None = None, **options: Any
) -> Audit:
    """Test whether each seller of a price log answers its rivals' cuts.

    Args:
        source: A CSV, Excel or Parquet file, or a pandas data frame.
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
    check_rivals(log)
    clock = choose_clock(log, options.get("period"))
    arenas = build_arenas(log, clock)
    tell("Reading", 1, 1)

    count, products = len({arena.product for arena in arenas}), []
    tell("Checking controls", 0, count)
    # The matrices are small: more threads would be slower, and could round differently.
    with threadpool_limits(1):
        for product in by_product(arenas, log, clock):
            products.append(product)
            tell("Checking controls", len(products), count)
        findings, traces = judge(products, jobs, tell)
    inputs = [
        Path(s).resolve() for s in (source, options.get("sellers")) if isinstance(s, str | Path)
    ]
    return Audit(findings, leaders(arenas, clock), log, clock, products, traces, inputs)
