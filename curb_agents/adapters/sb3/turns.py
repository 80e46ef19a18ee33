"""Running a library's own training loop one step at a time.

Stable-Baselines3 calls the environment; `train` calls the learner. To join them, the loop runs in
a thread that only ever runs while its caller waits, so that a seed decides everything.
"""

import queue
import random
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch


class _Stopped(BaseException):
    """Unwinds the loop. Not an Exception, so that the loop cannot catch it by accident."""


class PrivateRandomness:
    """One model's own copy of the global generators that Stable-Baselines3 seeds and draws from."""

    def __init__(self) -> None:
        self._state = self._get()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        outside = self._get()
        self._set(self._state)
        try:
            yield
        finally:
            self._state = self._get()
            self._set(outside)

    @staticmethod
    def _get() -> tuple[Any, ...]:
        return random.getstate(), np.random.get_state(), torch.get_rng_state()  # noqa: NPY002

    @staticmethod
    def _set(state: tuple[Any, ...]) -> None:
        random.setstate(state[0])
        np.random.set_state(state[1])  # noqa: NPY002
        torch.set_rng_state(state[2])


class Turns:
    """A function that pauses in `ask`, and goes on at each `answer`."""

    def __init__(self, randomness: PrivateRandomness) -> None:
        self.question: Any = None
        self._randomness = randomness
        self._thread: threading.Thread | None = None
        self._to_loop: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._to_caller: queue.SimpleQueue[Any] = queue.SimpleQueue()

    @property
    def running(self) -> bool:
        return self._thread is not None

    def start(self, loop: Callable[[], object]) -> None:
        """Run `loop` up to its first question."""
        self._thread = threading.Thread(target=self._run, args=[loop], name="curb-sb3", daemon=True)
        with self._randomness.in_use():
            self._thread.start()
            self._wait()

    def ask(self, question: Any) -> Any:
        """From inside the loop: hand over `question`, and pause until it is answered."""
        if threading.current_thread() is not self._thread:
            raise RuntimeError("This model's environment is a seat in `train`: set another first.")
        self._to_caller.put(question)
        answer = self._to_loop.get()
        if answer is _Stopped:
            raise _Stopped
        return answer

    def answer(self, answer: Any) -> None:
        """Run the loop up to its next question or its end. Its exception is raised here."""
        with self._randomness.in_use():
            self._to_loop.put(answer)
            self._wait()

    def stop(self) -> None:
        """End the loop at its current or next question, and wait for its thread."""
        if self._thread is not None:
            self._to_loop.put(_Stopped)
            if self._thread.is_alive():
                self._thread.join()
            self._thread = self.question = None
            self._to_loop, self._to_caller = queue.SimpleQueue(), queue.SimpleQueue()

    def _wait(self) -> None:
        try:
            self.question = self._to_caller.get()
            if isinstance(self.question, BaseException):
                raise self.question
        except _Stopped:
            self.stop()
        except BaseException:
            self.stop()
            raise

    def _run(self, loop: Callable[[], object]) -> None:
        try:
            loop()
        except BaseException as error:
            self._to_caller.put(error)
        else:
            self._to_caller.put(_Stopped())
