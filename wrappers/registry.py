"""The remedies by name. Experiment files, the command, the seats and the engines read this."""

from curb_wrappers.curb import CURB
from curb_wrappers.delay import Delay
from curb_wrappers.price_rule import PriceRule
from curb_wrappers.regret_tax import RegretTax
from curb_wrappers.remedy import Remedy
from curb_wrappers.yardstick import Yardstick

REMEDIES: dict[str, type[Remedy]] = {
    "curb": CURB,
    "regret_tax": RegretTax,
    "delay": Delay,
    "price_rule": PriceRule,
    "yardstick": Yardstick,
}
"""Where several are asked for, they are applied in this order, innermost first."""
