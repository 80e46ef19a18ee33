"""The time and memory of the whole `curb` command."""

import math
import shlex
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from curb_benchmarks.output.tables import Table
from curb_benchmarks.speed.timing import STEPS, Version, ratio, this_version, timed, version_at

# A process starts with its parent's peak memory on its record, so a small one stands between.
PEAK_OF = """
import subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
try:
    from resource import RUSAGE_CHILDREN, getrusage
except ImportError:  # Windows
    print("nan")
else:
    print(getrusage(RUSAGE_CHILDREN).ru_maxrss)
"""


def start(repeats: int, before: Path | None = None) -> Table:
    """How long one waits for help, and for the first run ever, which compiles."""
    rows = []
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        versions = [this_version(), *([stack.enter_context(version_at(before))] if before else [])]

        def seconds(version: Version, arguments: list[str]) -> float:
            home = Path(tempfile.mkdtemp(dir=folder))
            out = [f"--out={home}/out"] if "run" in arguments else []
            return timed(partial(_run_curb, [*arguments, *out], home, version, measured=False))[0]

        for version in versions:
            seconds(version, ["--help"])  # Python compiles its modules too, but pip does that.
        for name, arguments, rounds in (
            ("curb --help", ["--help"], repeats),
            ("the first curb run", ["run", *_size(20, STEPS)], max(repeats // 3, 1)),
        ):
            taken = [[seconds(each, arguments) for each in versions] for _ in range(rounds)]
            times = list(zip(*taken, strict=True))
            rows.append([name, *(f"{statistics.median(each):.2f}" for each in times)])
            rows[-1] += [ratio(times[1], times[0])] if before else []
    header = ["", "Seconds", *(["Before", "× as fast as before"] if before else [])]
    return Table("Starting", header, rows)


def scaling() -> Table:
    """The whole `curb run` command, at its usual size and at ten times the seeds or steps."""
    sizes = {
        "start-up alone": (2, 1_000),
        "usual size": (20, STEPS),
        "10 times the seeds": (200, STEPS),
        "10 times the steps": (20, 10 * STEPS),
    }
    with tempfile.TemporaryDirectory() as folder:
        _run_curb(["run", *_size(2, 1_000), f"--out={folder}/compiling"])
        found = {
            name: timed(partial(_run_curb, ["run", *_size(*size), f"--out={folder}/{place}"]))
            for place, (name, size) in enumerate(sizes.items())
        }
    rows = [
        [name, f"{seconds:.1f}"]
        + (
            ["not measured"] * 2
            if math.isnan(peak)
            else [f"{peak:.0f}", ratio([peak], [found["usual size"][1]])]
        )
        for name, (seconds, peak) in found.items()
    ]
    return Table("curb run", ["", "Seconds", "Peak MB", "× usual memory"], rows)


def _size(seeds: int, steps: int) -> list[str]:
    return [f"--seeds={seeds}", f"--steps={steps}"]


def _run_curb(
    arguments: list[str],
    cache: Path | None = None,
    version: Version | None = None,
    measured: bool = True,
) -> float:
    """Run the command, and return its peak memory in MB, or NaN where that is not `measured`."""
    python, environment = version or this_version()
    command = [*python, "-m", "curb_benchmarks", *arguments]
    done = subprocess.run(
        [sys.executable, "-c", PEAK_OF, *command] if measured else command,
        env=environment | ({"NUMBA_CACHE_DIR": str(cache)} if cache else {}),
        capture_output=True,
        check=False,
    )
    if done.returncode:
        raise RuntimeError(f"{shlex.join(command)} failed: run it alone to see why.")
    per_megabyte = 2**20 if sys.platform == "darwin" else 2**10
    return float(done.stdout) / per_megabyte if measured else math.nan
