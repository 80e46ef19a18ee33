"""How much memory runs would take, and the refusal of more than there is."""

import gc
import math
import os
import sys
from contextlib import suppress
from pathlib import Path
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

import numpy as np

from curb_agents.training.run import Run
from curb_jit import is_compiled

_CODE = (type, ModuleType, FunctionType, BuiltinFunctionType)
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


def run_bytes(run: Run, shared: object = None) -> tuple[int, int]:
    """What a run's result will keep, and what more it takes in training, less what is `shared`."""
    seen: dict[int, object] = {}
    _bytes_in(shared, seen)
    # The curves are made from the recording, and are about as large.
    recording = _bytes_in(run.recording, seen)
    kept = recording + _bytes_in(run.learners, seen)
    # A batch works on a copy of its networks.
    networks = _bytes_in([getattr(each, "network", None) for each in run.learners.values()], {})
    return kept, recording + networks + _bytes_in(run, seen)


def _bytes_in(thing: Any, seen: dict[int, object]) -> int:
    """The size of all that `thing` refers to, less code and what is `seen`, to which it adds."""
    size, waiting, torch = 0, [thing], sys.modules.get("torch")
    while waiting:
        kind = type(part := waiting.pop())
        if id(part) in seen or issubclass(kind, _CODE) or is_compiled(part):
            continue
        seen[id(part)] = part
        size += sys.getsizeof(part, 0)
        # The data of an array or a tensor counts for its owner, which a view only refers to.
        if issubclass(kind, np.ndarray):
            waiting.append(part.base)
        elif torch and issubclass(kind, torch.Tensor):
            waiting += [part.untyped_storage()] if part.is_cpu and not part.is_sparse else []
        else:
            waiting += gc.get_referents(part)
    return size
