"""Seeding and rewinding other people's random generators, the global ones among them."""

import random
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from gymnasium.spaces import Space

GLOBAL_LOCK = threading.RLock()
"""Held while the global generators, which a process has one set of, are put to a private use."""


def generators_among(parts: Iterable[Any]) -> list[Any]:
    """Those of NumPy, Python and torch, and those of spaces."""
    torch = sys.modules.get("torch")
    kinds = np.random.Generator, np.random.RandomState, random.Random
    kinds += (torch.Generator,) if torch else ()  # type: ignore[assignment]
    found = [each.np_random if isinstance(each, Space) else each for each in parts]
    return list({id(each): each for each in found if isinstance(each, kinds)}.values())


@contextmanager
def global_generators() -> Iterator[list[Any]]:
    """The global ones, for players that use them. Afterwards they are as they were."""
    torch = sys.modules.get("torch")
    found = [np.random, random, *([torch.default_generator] if torch else [])]
    with GLOBAL_LOCK:
        put_back = rewinder(found)
        try:
            yield found
        finally:
            put_back()


def reseed(generators: Sequence[Any], source: np.random.Generator) -> None:
    for each, seed in zip(
        generators, source.integers(2**32, size=len(generators)).tolist(), strict=True
    ):
        if isinstance(each, np.random.Generator):
            each.bit_generator.state = type(each.bit_generator)(seed).state
        else:
            getattr(each, "manual_seed", each.seed)(seed)


def rewinder(generators: Sequence[Any]) -> Callable[[], None]:
    """A function that takes generators back to where they are now."""
    steps: list[Callable[[], object]] = []
    for each in generators:
        if isinstance(each, np.random.Generator):
            steps.append(partial(setattr, each.bit_generator, "state", each.bit_generator.state))
        elif hasattr(each, "getstate"):
            steps.append(partial(each.setstate, each.getstate()))
        else:
            options = {"legacy": False} if hasattr(each, "rand") else {}
            steps.append(partial(each.set_state, each.get_state(**options)))

    def rewind() -> None:
        for step in steps:
            step()

    return rewind
