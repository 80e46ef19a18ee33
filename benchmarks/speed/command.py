"""The time and memory of the whole `curb` command."""

import math
import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from statistics import median

from curb_benchmarks.output.tables import Table
from curb_benchmarks.speed.timing import STEPS, Version, ratio, timed, version_at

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
    # Without the flag, release 0.3 would train a third row.
    commands = {"curb --help": ["--help"], "the first curb run": ["run", "--remedy=curb"]}
    rows = []
    with version_at(before) if before else nullcontext() as earlier:
        versions = [None, earlier] if earlier else [None]
        for version in versions:
            _run_curb(["--help"], version)  # Python compiles its modules too, but pip does that.
        for name, arguments in commands.items():
            runs = [partial(_run_curb, arguments, each, first=True) for each in versions]
            rounds = [[timed(run)[0] for run in runs] for _ in range(repeats)]
            now, then = [times[0] for times in rounds], [times[-1] for times in rounds]
            rows.append({"": name, "Seconds": f"{median(now):.2f}"})
            if earlier:
                rows[-1] |= {"Before": f"{median(then):.2f}", "× as long": ratio(now, then)}
    return Table.of("Starting", rows)


def scaling() -> Table:
    """The whole `curb run` command, at its usual size and at ten times the seeds or steps."""
    sizes = {
        "start-up alone": ["--seeds=2", "--steps=1000"],
        "usual size": [],
        "10 times the seeds": ["--seeds=200"],
        "10 times the steps": [f"--steps={10 * STEPS}"],
    }
    _run_curb(["run", *sizes["start-up alone"]])  # This one may compile.
    found = {name: timed(partial(_run_curb, ["run", *size])) for name, size in sizes.items()}
    rows = []
    for name, (seconds, peak) in found.items():
        rows.append({"": name, "Seconds": f"{seconds:.1f}", "Peak MB": "not measured"})
        if not math.isnan(peak):
            usual = ratio([peak], [found["usual size"][1]])
            rows[-1] |= {"Peak MB": f"{peak:.0f}", "× usual memory": usual}
    return Table.of("curb run", rows)


def _run_curb(arguments: list[str], version: Version | None = None, first: bool = False) -> float:
    """Run the command, and return its peak memory in MB, or else NaN.

    A `first` run has no compiled code to load, and only its time counts.
    """
    python, environment = version or ([sys.executable], dict(os.environ))
    command = [*python, "-m", "curb_cli", *arguments]
    with tempfile.TemporaryDirectory() as folder:
        command += [f"--out={folder}/out"] if "run" in arguments else []
        if not first:
            return peak_of(command, environment)
        _run(command, environment | {"NUMBA_CACHE_DIR": folder})
    return math.nan


def peak_of(command: list[str], environment: dict[str, str] | None = None) -> float:
    """Run a command, and return its peak memory in MB."""
    peak = float(_run(command, environment, [sys.executable, "-c", PEAK_OF]))
    return peak / 2 ** (20 if sys.platform == "darwin" else 10)


def _run(
    command: list[str], environment: dict[str, str] | None, under: Sequence[str] = ()
) -> bytes:
    done = subprocess.run([*under, *command], env=environment, capture_output=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{shlex.join(command)} failed: run it alone to see why.")
    return done.stdout
