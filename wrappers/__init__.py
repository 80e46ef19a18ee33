"""Remedies for any PettingZoo parallel environment: CURB, and some of our own."""

from curb_wrappers.continuous import Continuous
from curb_wrappers.curb import CURB, find_curb
from curb_wrappers.curb.criteria import ActionCriterion, OffPath, RewardPercentile, StepCriterion
from curb_wrappers.curb.own_parts import Defection, Situation
from curb_wrappers.curb.penalty import Recorded
from curb_wrappers.delay import Delay
from curb_wrappers.regret_tax import RegretTax
from curb_wrappers.remedy import Needs, Remedy
from curb_wrappers.transition import Transition

__all__ = [
    "CURB",
    "ActionCriterion",
    "Continuous",
    "Defection",
    "Delay",
    "Needs",
    "OffPath",
    "Recorded",
    "RegretTax",
    "Remedy",
    "RewardPercentile",
    "Situation",
    "StepCriterion",
    "Transition",
    "find_curb",
]
