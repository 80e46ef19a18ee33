"""The tests of all pairs, in this process or in several. The figures are the same either way."""

import multiprocessing
import signal
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from curb_audit.events.sellers import Seller
from curb_audit.statistics.design import Setting
from curb_audit.statistics.pairs import PairTest, Responder

WORTH_WORKERS = 3_000_000
"""Prices, each counted once for every rival, below which starting workers takes too long."""


class Task(NamedTuple):
    """One of a market's `sellers` against all the others. `same` says who is in lockstep."""

    sellers: list[Seller]
    responder: int
    same: np.ndarray
    setting: Setting

    @property
    def movers(self) -> list[int]:
        return [mover for mover in range(len(self.sellers)) if mover != self.responder]

    def known(self, mover: int) -> list[Seller]:
        """Who is no third party: a seller in lockstep with the mover makes the same cuts."""
        return [
            self.sellers[i] for i in sorted({self.responder, *np.flatnonzero(self.same[mover])})
        ]

    def run(self) -> list[PairTest]:
        responder = Responder(self.sellers[self.responder], self.setting)
        return [responder.test(self.sellers[mover], self.known(mover)) for mover in self.movers]


def run_all(tasks: list[Task], jobs: int) -> Iterator[list[PairTest]]:
    work = sum(len(t.movers) * max(len(t.sellers[t.responder].rows), 500) for t in tasks)
    if jobs == 1 or work < WORTH_WORKERS:
        yield from map(Task.run, tasks)
        return
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start)
    try:
        yield from pool.map(Task.run, tasks, chunksize=5)
    finally:
        pool.shutdown(cancel_futures=True)


def _start() -> None:
    threadpool_limits(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends the pool.
