"""Remedies for any PettingZoo parallel environment: CURB, and some of our own."""

from importlib.metadata import version

from curb_wrappers.continuous import Continuous
from curb_wrappers.curb import CURB, find_curb
from curb_wrappers.curb.criteria import ActionCriterion, OffPath, RewardPercentile, StepCriterion
from curb_wrappers.curb.own_parts import Defection, Situation
from curb_wrappers.curb.penalty import Recorded
from curb_wrappers.delay import Delay
from curb_wrappers.price_rule import PriceRule
from curb_wrappers.regret_tax import RegretTax
from curb_wrappers.remedy import Needs, Remedy
from curb_wrappers.transition import Transition
from curb_wrappers.yardstick import Yardstick

__version__ = version("curb-marl")
__all__ = [
    "CURB",
    "ActionCriterion",
    "Continuous",
    "Defection",
    "Delay",
    "Needs",
    "OffPath",
    "PriceRule",
    "Recorded",
    "RegretTax",
    "Remedy",
    "RewardPercentile",
    "Situation",
    "StepCriterion",
    "Transition",
    "Yardstick",
    "find_curb",
]
