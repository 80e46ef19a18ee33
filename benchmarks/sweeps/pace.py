"""How a condition's runs are handed out, and how long they have left."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from curb_agents.engines import choice
from curb_benchmarks.planning import assembly, own
from curb_benchmarks.planning.settings import Settings

WHOLE = 2**62
"""The stride of a run that cannot be checkpointed."""


class Pace(NamedTuple):
    """Runs of one pace cost about the same per step, and may share a job.

    Attributes:
        batch: The most runs in a job.
        stride: The steps between checkpoints.
        threads: Whether training releases the GIL, so that it needs no process of its own.
    """

    learner: str
    batch: int
    stride: int
    threads: bool


def pace_of(settings: Settings) -> Pace:
    run, kind = assembly.start(settings, seed=0), assembly.learner_kind(settings)
    engine, name = choice.select(run), settings["learner"]["name"]
    run.close()
    # An inherited `snapshot` would miss what a subclass adds, and a wrapper's state is unknown.
    saves = not own.is_own(name) or {"snapshot", "restore"} <= vars(kind).keys()
    wrapped = settings.get("remedy") or choice.obstacle_in(run.env)
    resumes = engine is not choice.PYTHON or (saves and not wrapped)
    return Pace(
        name,
        getattr(kind, "batch", 1) if engine.batches else 1,
        getattr(kind, "checkpoint_every", 1_000_000) if resumes else WHOLE,
        engine is not choice.PYTHON and not engine.batches,
    )


class Forecast:
    """The time that steps of each pace have taken, compilation left out."""

    def __init__(self) -> None:
        self._steps: Counter[Pace] = Counter()
        self._seconds: dict[Pace, float] = {}

    def note(self, pace: Pace, steps: int, seconds: float) -> None:
        self._steps[pace] += steps
        self._seconds[pace] = self._seconds.get(pace, 0.0) + seconds

    def seconds(self, left: Iterable[tuple[Pace, float]]) -> tuple[float, bool]:
        """One worker's time for these steps, and whether none is untimed or of unknown number."""
        times = [
            steps * self._seconds[pace] / self._steps[pace] if self._steps[pace] else math.nan
            for pace, steps in left
            if steps
        ]
        known = [time for time in times if not math.isnan(time)]
        return sum(known), len(known) == len(times)
