"""Stored runs whose policies were not frozen as `curb_agents.training.freezing` has it."""

from collections.abc import Mapping
from typing import Any

from curb_agents.training.freezing import before_recent_injection
from curb_benchmarks.planning.settings import Settings, injects

TOO_LATE = (
    "whose policies an earlier release froze just after an injection. That understates the verdict "
    "and cycle columns, and scores under score_in: run them again in another --out."
)


def frozen_too_late(settings: Settings, figures: Mapping[str, Any]) -> bool:
    """Whether a stored run dates from before `frozen_at`, and ended just after an injection."""
    if "frozen_at" in figures or settings["learner"]["name"] != "q" or not injects(settings):
        return False
    steps, curb = settings["steps"], settings["curb"]
    term = curb["start"], steps if curb["stop"] is None else int(curb["stop"])
    return before_recent_injection(steps, int(curb["inject_every"]), *term) < figures["steps"]
