"""Timing pieces of work against one another, and against an earlier version of this project.

Every target is a ratio within one run.
"""

import itertools
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from curb_benchmarks.output.tables import Table
from curb_benchmarks.speed.workloads import WORKLOADS

STEPS = 3_000_000
WARM_UP = 200
"""The steps of a first run, which compiles what the timed ones need."""
Work = Callable[[], int]
"""Does something, and returns the number of steps that it took."""


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    value = action()
    return time.perf_counter() - began, value


def compare(
    title: str,
    works: Mapping[str, Work],
    references: list[str],
    repeats: int,
    before: Mapping[str, Work] | None = None,
) -> Table:
    """Median rates, and median ratios to the `references` and to the same works `before`."""
    rates: dict[str, list[float]] = {name: [] for name in works}
    earlier: dict[str, list[float]] = {name: [] for name in before or {}}
    # In rotation, so that a slow spell of the machine falls on all alike.
    for _, name in itertools.product(range(repeats), works):
        rates[name].append(_rate(works[name]))
        if before and name in before:
            earlier[name].append(_rate(before[name]))
    rows = [
        [name, f"{statistics.median(own):,.0f}", *(ratio(own, rates[r]) for r in references)]
        + [ratio(own, earlier[name]) if name in earlier else ""] * bool(before)
        for name, own in rates.items()
    ]
    columns = [*references, "before"] if before else references
    return Table(title, ["", "Steps a second", *(f"× {name}" for name in columns)], rows)


def shared(lengths: Mapping[str, int]) -> dict[str, partial[int]]:
    """These of the `WORKLOADS`, which an earlier version can run too, at these lengths."""
    return {name: partial(WORKLOADS[name], steps=length) for name, length in lengths.items()}


def warm_and_compare(
    title: str,
    works: Mapping[str, partial[int]],
    references: list[str],
    repeats: int,
    before: Path | None,
) -> Table:
    """Warm up the works that have `steps`, and time the shared ones in the version `before` too."""
    lengths = {name: work.keywords["steps"] for name, work in works.items() if name in WORKLOADS}
    with works_at(before, lengths) as earlier:
        for work in works.values():
            if "steps" in work.keywords:
                work(steps=WARM_UP)
        return compare(title, works, references, repeats, earlier)


def ratio(these: Sequence[float], those: Sequence[float]) -> str:
    """The median of the ratios within each round."""
    return f"{statistics.median(a / b for a, b in zip(these, those, strict=True)):,.2f}"


def _rate(work: Work) -> float:
    seconds, steps = timed(work)
    return steps / seconds


_PACKAGES = ("curb_envs", "curb_wrappers", "curb_agents", "curb_benchmarks")
_WHERE = f"from importlib.util import find_spec\nfor p in {_PACKAGES}: print(find_spec(p).origin)"


class Version(NamedTuple):
    """How to start a Python that imports one version."""

    python: list[str]
    environment: dict[str, str]


@contextmanager
def version_at(path: Path) -> Iterator[Version]:
    """The version in a checkout, a virtual environment, or a folder of installed packages."""
    path = path.resolve()
    pythons = [
        each for each in (path / "bin/python", path / "Scripts/python.exe") if each.is_file()
    ]
    with tempfile.TemporaryDirectory() as links:
        for package in ("curb_wrappers", "curb_benchmarks"):  # A checkout has no prefix on these.
            if (folder := path / package.removeprefix("curb_")).is_dir():
                try:
                    Path(links, package).symlink_to(folder, target_is_directory=True)
                except OSError:  # Windows, without the right to make links
                    shutil.copytree(folder, Path(links, package))
        version = Version(
            [str(pythons[0]) if pythons else sys.executable, "-P"],
            {**os.environ, "PYTHONPATH": os.pathsep.join([links, str(path)])},
        )
        # What is missing there would be taken from this version, and the ratios would all be 1.
        command = [*version.python, "-c", _WHERE]
        found = subprocess.run(command, env=version.environment, capture_output=True, check=False)
        homes = {Path(os.fsdecode(file)).parents[1] for file in found.stdout.splitlines()}
        if found.returncode or not (pythons or homes <= {path, Path(links)}):
            raise ValueError(
                f"--before {str(path)!r} holds no version of this project: name a checkout, or a "
                "virtual environment or folder that one is installed in."
            )
        yield version


def require_version(path: Path) -> None:
    with version_at(path):
        pass


@contextmanager
def works_at(path: Path | None, lengths: Mapping[str, int]) -> Iterator[dict[str, Work]]:
    """Workloads of these names and lengths, compiled and ready in the version at `path`, if any."""
    if path is None:
        yield {}
        return
    script, pipe = str(Path(__file__).with_name("workloads.py")), subprocess.PIPE
    with (
        version_at(path) as (python, environment),
        subprocess.Popen([*python, script], env=environment, stdin=pipe, stdout=pipe) as worker,
    ):

        def ask(name: str, length: int) -> int:
            assert worker.stdin and worker.stdout
            os.write(worker.stdin.fileno(), f"{length} {name}\n".encode())
            if not (answer := worker.stdout.readline()):
                raise ValueError(f"--before {str(path)!r} failed at {name!r}, as it says above.")
            return int(answer)

        for name in lengths:
            ask(name, WARM_UP)
        yield {name: partial(ask, name, length) for name, length in lengths.items()}
