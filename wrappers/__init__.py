"""CURB for any PettingZoo parallel environment with discrete actions."""

from curb_wrappers.curb import CURB, find_curb
from curb_wrappers.injection.recipes import Defection, Situation
from curb_wrappers.penalty.criteria import ActionCriterion, OffPath, RewardPercentile, StepCriterion
from curb_wrappers.penalty.divergences import Recorded
from curb_wrappers.transition import Transition

__all__ = [
    "CURB",
    "ActionCriterion",
    "Defection",
    "OffPath",
    "Recorded",
    "RewardPercentile",
    "Situation",
    "StepCriterion",
    "Transition",
    "find_curb",
]
