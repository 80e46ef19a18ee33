"""Running a library's own training loop one step at a time.

Stable-Baselines3 calls the environment; `train` calls the learner. To join them, the loop runs in
a greenlet, which only ever runs while its caller waits, so that a seed decides everything.
"""

import random
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from greenlet import getcurrent, greenlet
from numpy.random.mtrand import get_bit_generator, set_bit_generator

from curb_agents.generators import GLOBAL_LOCK
from curb_agents.learners.dqn.networks import one_thread

_HOME = "curb-sb3"


def _exclusive() -> AbstractContextManager[Any]:
    """Keep other threads from the global generators."""
    # A model's own thread only ever runs while its caller holds the lock for it.
    return nullcontext() if threading.current_thread().name.startswith(_HOME) else GLOBAL_LOCK


class PrivateRandomness:
    """One model's own copy of the global generators that Stable-Baselines3 seeds and draws from."""

    def __init__(self) -> None:
        # NumPy's state is slow to copy, so its generator is exchanged whole.
        self._numpy = np.random.MT19937(0)
        self._python, self._torch = random.getstate(), torch.get_rng_state()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        with _exclusive():
            python, tensors = random.getstate(), torch.get_rng_state()
            numpy, state = get_bit_generator(), np.random.get_state(legacy=False)  # noqa: NPY002
            random.setstate(self._python)
            torch.set_rng_state(self._torch)
            set_bit_generator(self._numpy)
            try:
                yield
            finally:
                self._python, self._torch = random.getstate(), torch.get_rng_state()
                random.setstate(python)
                torch.set_rng_state(tensors)
                set_bit_generator(numpy)
                if state["has_gauss"]:  # The exchange drops the spare of a pair of normal draws.
                    np.random.set_state(state)  # noqa: NPY002


class Turns:
    """A function that pauses in `ask`, and goes on at each `answer`.

    Args:
        own_thread: Needed where callers may be in different threads, as a greenlet cannot leave
            its own. Each turn then waits for the scheduler twice.
    """

    def __init__(self, own_thread: bool = False) -> None:
        self.question: Any = None
        self.randomness = PrivateRandomness()
        self._own_thread = own_thread
        self._loop: greenlet | None = None
        self._home: ThreadPoolExecutor | None = None

    def __getstate__(self) -> dict[str, Any]:
        # A paused loop cannot be saved. The model starts another, as it does after `stop`.
        return {**vars(self), "question": None, "_loop": None, "_home": None}

    @property
    def running(self) -> bool:
        return bool(self._loop)

    def start(self, loop: Callable[[], object]) -> None:
        """Run `loop` up to its first question."""
        if self._own_thread:
            self._home = self._home or ThreadPoolExecutor(1, _HOME)
        self._loop = self._at_home(greenlet, loop)
        self._at_home(self._turn, greenlet.switch)

    def ask(self, question: Any) -> Any:
        """From inside the loop: hand over `question`, and pause until it is answered."""
        if getcurrent() is not self._loop:
            raise RuntimeError("This model's environment is a seat in `train`: set another first.")
        self.question = question
        return getcurrent().parent.switch()

    def answer(self, answer: Any) -> None:
        """Run the loop up to its next question or its end. Its exception is raised here."""
        self._at_home(self._turn, greenlet.switch, answer)

    def stop(self) -> None:
        """End the loop at its current or next question."""
        if self._loop:
            self._at_home(self._turn, greenlet.throw)
        if self._home:
            self._home.shutdown()
        self._loop = self._home = self.question = None

    def _at_home(self, call: Callable[..., Any], *arguments: Any) -> Any:
        with _exclusive():
            return self._home.submit(call, *arguments).result() if self._home else call(*arguments)

    def _turn(self, resume: Callable[..., object], *answer: Any) -> None:
        assert self._loop is not None
        self._loop.parent, self.question = getcurrent(), None
        # The caller may be acting under `no_grad`, and the model must learn all the same.
        with self.randomness.in_use(), one_thread(), torch.inference_mode(False):
            resume(self._loop, *answer)
