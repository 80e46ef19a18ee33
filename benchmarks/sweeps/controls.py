"""Controls for CURB's measurement: a run that pays for the TV of a donor, and not for its own."""

import numpy as np

from curb_agents import Curves
from curb_agents.training.state import Run
from curb_benchmarks.planning.assembly import start
from curb_benchmarks.planning.settings import Settings
from curb_wrappers import Recorded

DONOR_SEEDS = 1_000_000
"""A yoked run takes its TV from the seed this much higher."""
YOKED_POINTS = 150_000


def donor(settings: Settings, seed: int) -> Run:
    """The run that lends its TV, at its first step."""
    real = {**settings, "until_converged": False}
    if settings["control"] == "constant":
        return start(real, seed)
    return start(real, seed + DONOR_SEEDS, points=max(settings["steps"] // _hold(settings), 1))


def lent(settings: Settings, curves: Curves) -> np.ndarray:
    """What a finished donor lends."""
    return curves.overall(curves.tv) if settings["control"] == "constant" else curves.tv


def borrowed(settings: Settings, tv: np.ndarray) -> Recorded:
    return Recorded(tv, 1 if settings["control"] == "constant" else _hold(settings))


def _hold(settings: Settings) -> int:
    return -(-settings["steps"] // YOKED_POINTS)
