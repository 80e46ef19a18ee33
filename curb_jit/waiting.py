"""numba's compilation, which a first run waits for: told to the user, and kept out of timings."""

import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager

from numba.core import event

NOTICE = "Compiling kernels. That can take half a minute, and is kept for later runs."
told = threading.Event()
"""Set once this process has given the notice."""


class _Announcer(event.Listener):
    def __init__(self, notify: Callable[[str], object]) -> None:
        self._notify = notify
        told.clear()

    def on_start(self, _: event.Event) -> None:
        if not told.is_set():  # numba compiles under a lock, so no other thread is here.
            told.set()
            self._notify(NOTICE)

    def on_end(self, _: event.Event) -> None:
        """Nothing more to say."""


class _Waits(threading.local, event.Listener):
    """The seconds that this thread has held numba's compiler, or queued for it."""

    depth, seconds = 0, 0.0

    def on_start(self, _: event.Event) -> None:
        self.depth += 1
        if self.depth == 1:
            self.seconds -= time.perf_counter()

    def on_end(self, _: event.Event) -> None:
        if self.depth == 1:
            self.seconds += time.perf_counter()
        self.depth = max(self.depth - 1, 0)


_waits = _Waits()
event.register("numba:compiler_lock", _waits)


def clock_without_compiling() -> float:
    """Seconds on a clock that stands still while this thread waits for compiled code."""
    return time.perf_counter() - _waits.seconds


def announce(notify: Callable[[str], object]) -> None:
    """Tell `notify`, once, if this process has to compile. Code found on disk does not count."""
    event.register("numba:compile", _Announcer(notify))


def announced(notify: Callable[[str], object]) -> AbstractContextManager[object]:
    """The same, for as long as a block runs."""
    return event.install_listener("numba:compile", _Announcer(notify))
