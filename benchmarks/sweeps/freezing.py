"""When a run's policies are frozen, for its verdict and for `score_in`.

An injection bends a table's policy for a few steps. Frozen just then, it starts a price war that
training would have ended at once, which flatters CURB.
"""

from collections.abc import Mapping
from typing import Any

from curb_agents.training.state import Run
from curb_benchmarks.planning.settings import Settings, injects

SETTLING = 100
"""The steps after which an injection no longer counts as recent."""
TOO_LATE = (
    "whose policies an earlier release froze just after an injection. That understates the verdict "
    "and cycle columns, and scores under score_in: run them again in another --out."
)


def freeze_at(settings: Settings, run: Run) -> int:
    """The run's last step, or the step before an injection that would still be recent then."""
    # A replay buffer takes an injection without any change of policy.
    bends = any(
        hasattr(one, "inject") and not (hasattr(one, "replay") or hasattr(one, "model"))
        for one in run.learners.values()
    )
    return _before_recent_injection(settings) if bends else settings["steps"]


def frozen_too_late(settings: Settings, figures: Mapping[str, Any]) -> bool:
    """Whether a stored run dates from before `frozen_at`, and ended just after an injection."""
    return (
        "frozen_at" not in figures
        and settings["learner"]["name"] == "q"
        and _before_recent_injection(settings) < figures["steps"]
    )


def _before_recent_injection(settings: Settings) -> int:
    steps, curb = settings["steps"], settings["curb"]
    if not injects(settings):
        return steps
    every, stop = int(curb["inject_every"]), steps if curb["stop"] is None else int(curb["stop"])
    last = min(steps, stop) // every * every
    return last - 1 if last > curb["start"] and steps - last < min(every - 1, SETTLING) else steps
