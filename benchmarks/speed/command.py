"""The time and memory of the whole `curb` command."""

import math
import os
import shlex
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from curb_benchmarks.output.tables import Table
from curb_benchmarks.speed.timing import STEPS, timed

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


def scaling() -> Table:
    """The whole `curb run` command, at its usual size and at ten times the seeds or steps."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        cache = Path(folder, "cache")
        for place, (name, seeds, steps) in enumerate(
            [
                ("first ever, compiling", 20, STEPS),
                ("start-up alone", 2, 1_000),
                ("usual size", 20, STEPS),
                ("10 times the seeds", 200, STEPS),
                ("10 times the steps", 20, 10 * STEPS),
            ]
        ):
            before = set(cache.rglob("*.nbc"))
            options = [f"--seeds={seeds}", f"--steps={steps}", f"--out={folder}/{place}"]
            seconds, megabytes = timed(partial(_run_curb, ["run", *options], cache))
            compiled = len(set(cache.rglob("*.nbc")) - before)
            peak = "not measured" if math.isnan(megabytes) else f"{megabytes:.0f}"
            rows.append([name, f"{seconds:.1f}", peak, str(compiled)])
    return Table("curb run", ["", "Seconds", "Peak MB", "Functions compiled"], rows)


def _run_curb(arguments: list[str], cache: Path) -> float:
    """Run the command, and return its peak memory in MB, or NaN where the system does not tell."""
    command = [sys.executable, "-m", "curb_cli", *arguments]
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
    done = subprocess.run(
        [sys.executable, "-c", PEAK_OF, *command], env=environment, capture_output=True, check=False
    )
    if done.returncode:
        raise RuntimeError(f"{shlex.join(command)} failed: run it alone to see why.")
    return float(done.stdout) / (2**20 if sys.platform == "darwin" else 2**10)
