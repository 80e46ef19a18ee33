"""A yardstick: paying each firm for doing better than its rivals. It is ours, not the paper's."""

from typing import NamedTuple

import numpy as np
from pettingzoo import ParallelEnv

from curb_envs import checks
from curb_jit import Arrays, jit, records
from curb_wrappers import rules
from curb_wrappers.payoffs import Payoffs, first_of, regimes_apart, rows_per_regime
from curb_wrappers.remedy import Needs, Remedy
from curb_wrappers.rules import ABSENT, Period
from curb_wrappers.stack import Remedies, no_event

RATE = 1e-4
"""How fast a firm's trailing mean follows its profit, once it has 10,000 periods behind it."""


class Accounts(NamedTuple):
    """The yardstick as arrays.

    Attributes:
        rewards: Stage rewards by joint action and firm, if known, for actions that nobody played.
        per_regime: Their rows from one regime to the next.
        regime: One number: that of the actions which are imagined.
        firms: Per firm: the money that a reward of 1 is `worth`, its `periods` so far, its
            `trailing` mean profit, this period's `gain` over that, and the `transfer` to it.
            Where a market switches, the firms follow again for each further regime's `trailing`.
    """

    strength: float
    rewards: np.ndarray
    per_regime: int
    regime: np.ndarray
    firms: np.ndarray


@jit
def _owed(own: float, rival: float) -> float:
    """The difference of two gains, if one firm gains while the other loses."""
    return own - rival if own * rival < 0 else 0.0


@rules.observe.case(Accounts)
def _observe(accounts: Accounts, period: Period, n_firms: int) -> None:
    firms, first = accounts.firms, first_of(period.regime, n_firms, len(accounts.firms))
    for j in range(n_firms):
        past = firms[first + j]
        firm, profit = firms[j], period.rewards[j] * firms[j].worth
        firm.gain = 0.0
        if period.actions[j] != ABSENT:
            past.periods += 1
            past.trailing += max(RATE, 1 / past.periods) * (profit - past.trailing)
            firm.gain = profit - past.trailing
    for j in range(n_firms):
        owed = 0.0
        for rival in range(n_firms):
            owed += _owed(firms[j].gain, firms[rival].gain)
        firms[j].transfer = accounts.strength * owed / (n_firms - 1)


@rules.shape.case(Accounts)
def _shape(accounts: Accounts, firm: int, reward: float) -> float:
    return reward + accounts.firms[firm].transfer / accounts.firms[firm].worth


@rules.imagine.case(Accounts)
def _imagine(accounts: Accounts, regime: int) -> None:
    accounts.regime[0] = regime


@rules.shape_imagined.case(Accounts)
def _shape_imagined(accounts: Accounts, firm: int, joint: int, reward: float) -> float:
    if len(accounts.rewards) == 0:
        return reward
    regime, n_firms, owed = accounts.regime[0], accounts.rewards.shape[1], 0.0
    firms = accounts.firms[first_of(regime, n_firms, len(accounts.firms)) :]
    rewards = accounts.rewards[regime * accounts.per_regime + joint]
    gain = rewards[firm] * firms[firm].worth - firms[firm].trailing
    for rival in range(n_firms):
        owed += _owed(gain, rewards[rival] * firms[rival].worth - firms[rival].trailing)
    return reward + accounts.strength * owed / (n_firms - 1) / firms[firm].worth


rules.steps_to_event.case(Accounts)(no_event)


class Yardstick(Remedy):
    """Make a firm whose profit falls pay a rival whose profit rises. This is ours, not the paper's.

    A firm's gain is its profit less its own trailing mean. Wherever one firm gains and another
    loses, the loser pays the gainer `strength` times the difference, over the number of rivals. So
    undercutting is rewarded, and a cut that hurts both firms is not. It needs only the profits that
    were observed, and the transfers sum to zero in every period. It changes the stage game, and so
    can push prices somewhat below Nash. Infos gain `transfer`, in money, and keep `profit`.

    Args:
        env: Any parallel environment with discrete actions. Outside a market, rewards are money.
        strength: The weight of the comparison.

    Example:
        >>> from curb_envs import cournot_v0
        >>> env = Yardstick(cournot_v0.parallel_env(grid=[50, 60]), strength=1)
        >>> _ = env.reset(seed=0)
        >>> _ = env.step({"firm_0": 0, "firm_1": 0})
        >>> infos = env.step({"firm_0": 1, "firm_1": 0})[4]
        >>> [(info["profit"], round(info["transfer"])) for info in infos.values()]
        [(5400.0, 450), (4500.0, -450)]
    """

    key = "yardstick"
    needs = Needs("rewards", payoffs=False)

    def __init__(self, env: ParallelEnv, strength: float = 4.0) -> None:
        super().__init__(env)
        self._strength = checks.number("strength", strength, at_least=0, at_most=1e6)
        self._payoffs = Payoffs(None, self.base, self.spaces)
        self.warm_up = 2
        self.install()

    @property
    def strength(self) -> float:
        """It is fixed at wrapping."""
        return self._strength

    def make_core(self) -> Accounts:
        n_firms, known = len(self.spaces), self._payoffs.tabulated
        count = n_firms * regimes_apart(self)
        firms = records(count, worth=float, periods=int, trailing=float, gain=float, transfer=float)
        firms["worth"] = np.resize(self._market.market.reward_scale if self._market else 1.0, count)
        tables = self._payoffs.by_regime("Yardstick") if known else np.zeros(0)
        rewards = tables.reshape(-1, n_firms).copy()
        per_regime = rows_per_regime(rewards, self._payoffs.shape)
        return Accounts(self._strength, rewards, per_regime, np.zeros(1, np.int64), firms)

    def check_stack(self, stack: Remedies) -> None:
        self._imagines = bool(stack.injecting)
        if self._imagines and self._payoffs.known:
            self._payoffs.rewards("Yardstick, beside an injection,", "pass injection=None")
        elif self._imagines:
            raise checks.NotApplicable(
                "Yardstick does not know what rivals would earn here, so it cannot make its "
                "transfers in synthetic transitions: describe the game as a Market, or pass "
                "injection=None to make no such transitions."
            )

    def check_period(self, period: Period) -> None:
        if not np.isfinite(period.rewards).all():
            raise ValueError(f"The rewards are {period.rewards}: Yardstick needs finite ones.")
        if self._imagines and not self._payoffs.pays(period.rewards):
            raise ValueError(
                f"A wrapper inside Yardstick turns the market's rewards into {period.rewards}, so "
                "its transfers in synthetic transitions would be in other units: remove that "
                "wrapper, or pass injection=None."
            )

    def infos(self, firm: int) -> dict[str, float]:
        return {"transfer": self.core.firms.item(firm)[-1]}

    def figures(self, core: Accounts) -> Arrays:
        return {"transfer": core.firms["transfer"][..., : len(self.spaces)]}

    def arrays(self) -> Arrays:
        return {"firms": self.core.firms}
