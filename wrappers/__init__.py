"""CURB for any PettingZoo parallel environment with discrete actions."""

from curb_wrappers.criteria import ActionCriterion, OffPath, RewardPercentile, StepCriterion
from curb_wrappers.divergences import Recorded
from curb_wrappers.recipes import Defection, Situation
from curb_wrappers.transition import Transition
from curb_wrappers.wrapper import CURB, find_curb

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
