"""Rules on prices, of the kind that regulators impose. They are not the paper's."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pettingzoo import ParallelEnv

from curb_envs import checks
from curb_jit import Arrays, in_python, jit, records
from curb_wrappers import rules
from curb_wrappers.payoffs import Payoffs
from curb_wrappers.remedy import Needs, Remedy
from curb_wrappers.rules import Period
from curb_wrappers.stack import always_repeatable, no_event

MAX_PERIODS = 1_000_000


class Limits(NamedTuple):
    """A price rule as arrays. With `rise_every` 1 and `hold_cuts` 0, a firm may always rise.

    Attributes:
        caps: Each firm's highest action.
        firms: Per firm: its `last` action in force, and the periods for which it is still `held`.
        phase: One number: the periods of the episode so far, modulo `rise_every`.
    """

    rise_every: int
    hold_cuts: int
    caps: np.ndarray
    firms: np.ndarray
    phase: np.ndarray


# A diagnosis runs these two uncompiled, on arrays, so they have no branches.


@jit
def granted(limits: Limits, asked: Any, last: Any, held: Any, phase: Any) -> Any:
    """The action in force under the rules on timing."""
    may_not_rise = (held > 0) | (phase != limits.rise_every - 1)
    return asked - may_not_rise * np.maximum(asked - last, 0)


@jit
def held_after(limits: Limits, played: Any, last: Any, held: Any) -> Any:
    return np.maximum(np.maximum(held - 1, 0), (played < last) * limits.hold_cuts)


@rules.begin.case(Limits)
def _begin(limits: Limits, state: int, actions: np.ndarray) -> None:
    limits.phase[0] = 0
    for firm in range(len(actions)):
        limits.firms[firm]["last"], limits.firms[firm]["held"] = actions[firm], 0


@rules.allow.case(Limits)
def _allow(limits: Limits, firm: int, action: int) -> int:
    own = limits.firms[firm]
    return granted(limits, min(action, limits.caps[firm]), own.last, own.held, limits.phase[0])


@rules.observe.case(Limits)
def _observe(limits: Limits, period: Period, n_firms: int) -> None:
    limits.phase[0] = limits.phase[0] + 1 if limits.phase[0] + 1 < limits.rise_every else 0
    for firm in range(n_firms):
        own = limits.firms[firm]
        own.held = held_after(limits, period.actions[firm], own.last, own.held)
        own.last = period.actions[firm]


rules.steps_to_event.case(Limits)(no_event)
rules.repeatable_steps.case(Limits)(always_repeatable)  # A firm may always keep its price.


@rules.observe_repeats.case(Limits)
def _observe_repeats(limits: Limits, steps: int) -> None:
    if steps:
        limits.phase[0] = (limits.phase[0] + steps) % limits.rise_every
        for own in limits.firms:
            own.held = max(own.held - steps, 0)


class PriceRule(Remedy):
    """Stand between the price that a firm asks for and the price that it gets.

    Profits, observations, other remedies and the `price` in the infos follow the price in force,
    while a learner learns about the action that it asked for. Firms are not shown the rule's
    clock. It starts again with each episode, from the prices that the market starts with. What
    other remedies imagine, such as CURB's synthetic transitions, is the market without the rule.

    Args:
        env: A market in prices.
        rise_every: k: a rise takes effect only in periods k, 2k and so on. In the others, the old
            price stands. A cut always takes effect.
        hold_cuts: For this many periods after a cut, the firm cannot rise.
        cap: The highest price, for all firms or one each. A firm that asks for more gets the
            highest price of its grid that is not above it.

    Example:
        >>> from curb_envs import bertrand_v0
        >>> env = PriceRule(bertrand_v0.parallel_env(grid=[1.4, 1.6, 1.8]), rise_every=3)
        >>> _ = env.reset(options={"start": (1, 1)})
        >>> [env.step({"firm_0": a, "firm_1": 1})[4]["firm_0"]["price"] for a in (0, 2, 2)]
        [1.4, 1.4, 1.8]
    """

    key = "price_rule"
    needs = Needs("prices", payoffs=False)

    def __init__(
        self,
        env: ParallelEnv,
        rise_every: int | None = None,
        hold_cuts: int | None = None,
        cap: float | Sequence[float] | None = None,
    ) -> None:
        super().__init__(env)
        given = {"rise_every": rise_every, "hold_cuts": hold_cuts, "cap": cap}
        self.description = ", ".join(f"{k}={v}" for k, v in given.items() if v is not None)
        if not Payoffs(None, self.base, self.spaces).from_market:
            raise checks.NotApplicable(
                f"PriceRule cannot tell which prices the actions of {type(self.base).__name__} "
                "stand for: wrap a MarketEnv, with any wrapper that changes actions outside."
            )
        market = self.unwrapped.market
        if market.aggressive != "low" or market.action_name in ("quantity", "bid"):
            raise checks.NotApplicable(
                f"In {market.name}, a firm chooses a {market.action_name}, not a price that it "
                "cuts to compete: use PriceRule on a market in prices, such as bertrand_v0."
            )
        if not self.description:
            raise ValueError("PriceRule has no rule: give rise_every=, hold_cuts= or cap=.")
        rise_every, hold_cuts = 1 if rise_every is None else rise_every, hold_cuts or 0
        self._timing = (
            checks.integer("rise_every", rise_every, at_least=1, at_most=MAX_PERIODS),
            checks.integer("hold_cuts", hold_cuts, at_most=MAX_PERIODS),
        )
        if market.movers is not None and math.gcd(self._timing[0], len(market.movers)) > 1:
            raise checks.NotApplicable(
                f"With rise_every={rise_every}, it is always the same firm's turn when a rise is "
                "allowed, so its rival could never raise its price: use a number that shares no "
                f"factor with {len(market.movers)}."
            )
        if rise_every > (self.unwrapped.max_cycles or MAX_PERIODS):
            checks.warn(f"rise_every={rise_every} is longer than an episode, so no price can rise.")
        caps = checks.one_each("cap", cap, market.n_firms)
        self._caps = np.array([_highest(*each) for each in zip(market.grids, caps, strict=True)])
        self.install()

    @property
    def restraints(self) -> dict[str, Any]:
        """For rivals that follow a rule."""
        rise_every, hold_cuts = self._timing
        highest = tuple(self._caps.tolist())
        return {"highest": highest, "rise_every": rise_every, "hold_cuts": hold_cuts}

    def allow_real(self, firm: int, action: float) -> float:
        limits, real = self.core, self.unwrapped.real
        last, held = limits.firms.item(firm)
        last = last if real is None else real[firm]
        asked = min(action, limits.caps[firm])
        return float(in_python(granted)(limits, asked, last, held, limits.phase[0]))

    def make_core(self) -> Limits:
        firms = records(len(self._caps), last=int, held=int)
        return Limits(*self._timing, self._caps, firms, np.zeros(1, np.int64))

    def arrays(self) -> Arrays:
        return {"firms": self.core.firms, "phase": self.core.phase}


def _highest(grid: np.ndarray, cap: Any) -> int:
    """The highest action whose price is at most `cap`, but for rounding."""
    if (np.diff(grid) <= 0).any():
        raise checks.NotApplicable(f"The prices {grid} do not ascend: sort them for PriceRule.")
    if cap is None:
        return len(grid) - 1
    price = checks.number("cap", cap)
    if not (count := int((grid <= price + 1e-9 * abs(price)).sum())):
        raise checks.invalid("cap", cap, f"use the grid's lowest price, {grid[0]:.6g}, or more")
    return count - 1
