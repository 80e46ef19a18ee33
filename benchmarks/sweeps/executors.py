"""Where a sweep's jobs run. Each place is a `concurrent.futures` executor, with its size."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from typing import Any

from curb_benchmarks.text import Notify
from curb_envs import checks
from curb_jit import waiting

Pool = tuple[futures.Executor, Callable[[], int]]
"""An executor, and a function that counts its workers now."""
WINDOWS_WORKERS = 61
"""The most processes that a pool can wait for on Windows."""


class WorkersLost(BrokenExecutor):
    """The workers, or the way to them, went away in mid-sweep."""


@contextmanager
def threads(jobs: int) -> Iterator[Pool]:
    """For tables, whose kernel releases the GIL."""
    pool = futures.ThreadPoolExecutor(jobs)
    try:
        yield pool, lambda: jobs
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def processes(jobs: int) -> Iterator[Pool]:
    """For networks and for Python code, which hold the GIL."""
    jobs = min(jobs, WINDOWS_WORKERS) if sys.platform == "win32" else jobs
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    notices = context.Semaphore(0 if waiting.told.is_set() else 1)
    with futures.ProcessPoolExecutor(
        jobs, context, initializer=_prepare, initargs=(notices,)
    ) as pool:
        try:
            yield pool, lambda: jobs
        except BrokenExecutor as error:
            raise WorkersLost(
                "A worker process was killed, most often for lack of memory: use fewer --jobs."
            ) from error
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


@contextmanager
def cluster(address: str, notify: Notify = print) -> Iterator[Pool]:
    """A Dask cluster. Dask itself hands the job of a worker that dies to another."""
    checks.installed("distributed", "cluster", "--scheduler")
    from distributed import Client

    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {address!r}: start one with `dask scheduler`, and give "
            "the address that it prints."
        ) from error

    def count() -> int:
        if client.status != "running":
            raise CancelledError
        try:
            return sum(client.nthreads().values())
        except OSError as error:
            raise CancelledError from error

    with client:
        try:
            if not count():
                notify(f"{address} has no workers yet. The sweep starts when one joins.")
            yield client.get_executor(pure=False), count
        except Exception as error:
            if not isinstance(error, CancelledError) and client.status == "running":
                raise
            raise WorkersLost(
                f"The Dask scheduler at {address} is gone: start it again."
            ) from error


def _prepare(notices: Any) -> None:
    """Set a worker up. It says that it compiles only if one of the `notices` is left."""
    waiting.announce(lambda notice: notices.acquire(block=False) and print(notice, file=sys.stderr))
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()  # This returns even if the parent is killed.
        os._exit(1)
