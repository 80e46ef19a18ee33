"""Looking into a pile of wrappers."""

from collections.abc import Iterator
from typing import Any


def layers(env: Any) -> Iterator[Any]:
    """An environment and all that it wraps, through PettingZoo's and SuperSuit's wrappers."""
    while env is not None:
        yield env
        inner = getattr(env, "__dict__", {})
        env = inner.get("env", inner.get("aec_env"))


def runs_own(thing: Any, kind: type, *methods: str) -> bool:
    """Whether these methods of `thing` are those of `kind`, neither overridden nor replaced."""
    return all(
        getattr(getattr(thing, name, None), "__func__", None) is getattr(kind, name)
        for name in methods
    )
