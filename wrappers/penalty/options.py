"""The penalty's arguments, checked, and the meter that they describe."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from curb_envs import Market
from curb_envs.markets.market import SIDES
from curb_envs.support import checks
from curb_envs.support.jit import records
from curb_wrappers.payoffs import Payoffs
from curb_wrappers.penalty.criteria import ActionCriterion, StepCriterion, make_judge
from curb_wrappers.penalty.divergences import DIVERGENCES, OWN_DIVERGENCE, RECORDED, Recorded
from curb_wrappers.penalty.meter import Meter, Settings
from curb_wrappers.penalty.window import make_window
from curb_wrappers.scope import Term

MAX_WINDOW = 1_000_000
LOGIT_BERTRAND = ("bertrand", "pdp", "dpdp")
"""The markets in which the authors' rewards, and so their λ, are raw profit."""


@dataclass
class Penalty:
    """See `CURB` for the arguments. `weights` are in reward units, and 0 for who does not adopt."""

    weights: np.ndarray
    window: int
    criterion: Any
    divergence: Any
    direction_filter: bool
    sides: list[str]

    def __post_init__(self) -> None:
        self.window = checks.integer("window", self.window, at_least=2, at_most=MAX_WINDOW)
        self.direction_filter = checks.flag("direction_filter", self.direction_filter)

    @property
    def own_parts(self) -> list[str]:
        own_criterion = isinstance(self.criterion, ActionCriterion | StepCriterion)
        return ["criterion"] * own_criterion + ["divergence"] * callable(self.divergence)

    def make_meter(self, payoffs: Payoffs, adopts: np.ndarray, term: Term) -> Meter:
        n_firms, series = len(adopts), Recorded(0.0)
        if isinstance(self.divergence, Recorded):
            kind, series = RECORDED, self.divergence
        elif callable(self.divergence):
            kind = OWN_DIVERGENCE
        else:
            kind = DIVERGENCES[checks.choice("divergence", self.divergence, DIVERGENCES)]
        window = make_window(self.window, payoffs.shape, self.sides)
        firms = records(n_firms, adopts=np.bool_, weight=float, tv=float, penalty=float)
        firms["adopts"], firms["weight"] = adopts, self.weights
        return Meter(
            Settings(kind, self.direction_filter, series.hold, term),
            window,
            make_judge(self.criterion, window, payoffs),
            series.table(n_firms),
            firms,
            records(1, steps=np.int64, period=np.int64, since_injection=np.int64),
        )


def weights_of(penalty: Any, units: str, adopts: np.ndarray, market: Market | None) -> np.ndarray:
    """Each agent's λ in reward units."""
    weights = adopts * checks.numbers("penalty", penalty, len(adopts), at_least=0)
    if checks.choice("penalty_units", units, ("reward", "profit", "paper")) == "paper":
        units = "profit" if market and market.name in LOGIT_BERTRAND else "reward"
    if units == "reward":
        return weights
    if market is None:
        raise ValueError("penalty_units='profit' needs a built-in market: use 'reward'.")
    return weights / market.reward_scale


def sides_of(
    aggressive: str | Sequence[str] | None, count: int, market: Market | None
) -> list[str]:
    """Each agent's aggressive end of its actions."""
    if aggressive is None:
        if market is None:
            raise ValueError(
                "CURB cannot tell which actions of this environment are aggressive: pass "
                "aggressive='low' (as for prices) or aggressive='high' (as for quantities)."
            )
        aggressive = market.aggressive
    sides = checks.one_each("aggressive", aggressive, count)
    return [checks.choice("aggressive side", side, SIDES) for side in sides]
