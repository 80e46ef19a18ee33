"""Seeding and rewinding other people's random generators, the global ones among them."""

import pickle
import random
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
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
    """Give each a new stream. Those that were in step stay so, as their owners may rely on it."""
    seeds: dict[Any, int] = {}
    for each, drawn in zip(generators, source.integers(2**32, size=len(generators)), strict=True):
        is_global = isinstance(each, ModuleType) or hasattr(each, "manual_seed")
        seed = seeds.setdefault(
            id(each) if is_global else pickle.dumps(_state_of(each)), int(drawn)
        )
        if isinstance(each, np.random.Generator):
            each.bit_generator.state = type(each.bit_generator)(seed).state
        else:
            getattr(each, "manual_seed", each.seed)(seed)


def rewinder(generators: Sequence[Any]) -> Callable[[], None]:
    """A function that takes generators back to where they are now."""
    states = list(map(_state_of, generators))

    def rewind() -> None:
        for each, state in zip(generators, states, strict=True):
            if isinstance(each, np.random.Generator):
                each.bit_generator.state = state
            else:
                (getattr(each, "setstate", None) or each.set_state)(state)

    return rewind


def _state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if hasattr(generator, "getstate"):
        return generator.getstate()
    return (
        generator.get_state(legacy=False) if hasattr(generator, "rand") else generator.get_state()
    )
