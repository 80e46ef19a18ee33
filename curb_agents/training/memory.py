"""How much memory runs would take, and the refusal of more than there is."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from curb_agents.training.run import Run

OBJECT_BYTES = 20_000
"""About what a result or an environment takes beside its arrays."""
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLarge(ValueError, MemoryError):
    """Work that is refused because it would run out of memory."""


def require_memory(what: str, size: int, limit: float, remedy: str) -> None:
    """Refuse `size` bytes beyond `limit`. Call this before allocating them."""
    if size > limit:
        raise TooLarge(
            f"{what} would take {size / 2**30:,.1f} GiB; the limit is "
            f"{round(limit / 2**30, 1):,g} GiB. {remedy}"
        )


def memory_left() -> float:
    """The bytes that the machine, its container and `ulimit -v` leave to this process."""
    if sys.platform == "win32":
        return math.inf
    import resource

    page, mapped, resident = os.sysconf("SC_PAGE_SIZE"), 0, 0
    with suppress(OSError):
        mapped, resident = (page * int(n) for n in Path("/proc/self/statm").read_text().split()[:2])
    limits = [page * os.sysconf("SC_PHYS_PAGES") - resident]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()) - resident)
    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(limit - mapped)
    return min(limits)


def run_bytes(run: Run, other: Run | None = None) -> tuple[int, int]:
    """The bytes that a run's result will keep, and those that it takes besides while it trains.

    An array that the `other` run's learners hold too, such as a user's data, is not counted.
    """
    own, shared = (_nbytes(_holdings(each)) if each else {} for each in (run, other))
    learners = sum(own[key] for key in own.keys() - shared.keys())
    # The curves are made from the recording, and are about as large.
    recording = sum(_nbytes([run.recording]).values())
    # A batch works on a copy of its networks.
    batched = [each for each in run.learners.values() if hasattr(each, "own_engine")]
    networks = sum(each.network.state.nbytes for each in batched)
    playing = sum(_nbytes([run.market and run.market_env.game, run.remedies.core]).values())
    return OBJECT_BYTES + recording + networks + learners, recording + networks + playing


def _holdings(run: Run) -> list[Any]:
    """The attributes of each learner, and of a Stable-Baselines3 model's buffers."""
    holders = list(run.learners.values())
    for model in [getattr(each, "model", None) for each in holders]:
        holders += [getattr(model, name, None) for name in ("replay_buffer", "rollout_buffer")]
    return [getattr(each, "__dict__", None) for each in holders]


def _nbytes(parts: list[Any]) -> dict[int, int]:
    """The size of each array in nested tuples, lists and dicts, by its `id`."""
    sizes = {}
    for part in parts:
        if id(part) not in sizes:
            sizes[id(part)] = part.nbytes if isinstance(part, np.ndarray) else 0
            if isinstance(part, tuple | list | dict):
                parts += part.values() if isinstance(part, dict) else part
    return sizes
