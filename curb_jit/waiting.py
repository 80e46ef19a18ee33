"""numba's compilation, which a first run waits for, as it is told to the user."""

import threading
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


def announce(notify: Callable[[str], object]) -> None:
    """Tell `notify`, once, if this process has to compile. Code found on disk does not count."""
    event.register("numba:compile", _Announcer(notify))


def announced(notify: Callable[[str], object]) -> AbstractContextManager[object]:
    """The same, for as long as a block runs."""
    return event.install_listener("numba:compile", _Announcer(notify))
