import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from curb_benchmarks.planning import experiment
from curb_benchmarks.sweeps import executors, sweep
from curb_benchmarks.sweeps.executors import WorkersLost
from curb_benchmarks.sweeps.store import Store
from curb_benchmarks.sweeps.sweep import Sweep


@pytest.fixture
def store(tmp_path):
    return Store.at(tmp_path, experiment.parse({"name": "s", "seeds": 6, "steps": 100}))


def test_workers_that_join_late_are_used(store, monkeypatch):
    counts, everyone = iter([0, 0]), threading.Barrier(6, timeout=20)

    def work(jobs, steps, real=sweep.work):
        everyone.wait()
        return real(jobs, steps)

    monkeypatch.setattr(sweep, "work", work)
    monkeypatch.setattr(sweep, "RECOUNT_EVERY", 0.01)
    with ThreadPoolExecutor(6) as pool:
        assert Sweep(store).run_on(pool, lambda: next(counts, 6)) == []


def test_a_scheduler_that_goes_away_is_named(store, tmp_path, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(sweep, "RECOUNT_EVERY", 0.05)
    options = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=0, processes=False, **options) as cluster:
        closing = threading.Timer(0.3, cluster.close)
        with pytest.raises(WorkersLost, match="is gone"):
            Sweep(store, lambda _: closing.start()).run(scheduler=cluster.scheduler_address)
        closing.join()


def test_a_killed_worker_is_not_blamed_on_the_disk():
    with pytest.raises(WorkersLost, match="fewer --jobs"), executors.processes(1) as (pool, _):
        pool.submit(os._exit, 9).result()


def test_windows_gets_at_most_61_processes(monkeypatch):
    class Pool(ThreadPoolExecutor):
        def __init__(self, workers, *_, **__):
            super().__init__(workers)

    monkeypatch.setattr(executors.futures, "ProcessPoolExecutor", Pool)
    monkeypatch.setattr(sys, "platform", "win32")
    with executors.processes(128) as (pool, count):
        assert pool._max_workers == count() == 61
