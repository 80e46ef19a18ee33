"""Where a sweep's jobs run. Each place is a `concurrent.futures` executor, with its size."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

Pool = tuple[Executor, int]


@contextmanager
def threads(jobs: int) -> Iterator[Pool]:
    """For tables, whose kernel releases the GIL."""
    pool = ThreadPoolExecutor(jobs)
    try:
        yield pool, jobs
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def processes(jobs: int) -> Iterator[Pool]:
    """For networks, whose many small operations hold the GIL."""
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(jobs, context, initializer=_follow_parent) as pool:
        try:
            yield pool, jobs
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


@contextmanager
def cluster(address: str) -> Iterator[Pool]:
    """A Dask cluster. Dask itself hands the job of a worker that dies to another."""
    try:
        from distributed import Client
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "--scheduler needs Dask, which is in the `cluster` extra: run pip install '.[cluster]' "
            "in the curb-marl checkout."
        ) from error
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {address!r}: start one with `dask scheduler`, and give "
            "the address that it prints."
        ) from error
    with client:
        yield client.get_executor(pure=False), max(sum(client.nthreads().values()), 2)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end when it does, even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
