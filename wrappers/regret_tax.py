"""The regret tax. It is ours, not the paper's."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pettingzoo import ParallelEnv

from curb_envs import checks
from curb_envs.markets.searching import alternatives
from curb_envs.play.env import Step
from curb_envs.play.game import strides_of
from curb_jit import Arrays, index, jit, records
from curb_wrappers import rules
from curb_wrappers.payoffs import PayoffModel, Payoffs, joint_number, learn_rewards
from curb_wrappers.remedy import Needs, Remedy, StepEffects, apply_core
from curb_wrappers.rules import ABSENT, Period
from curb_wrappers.scope import Term, adopters, in_force, make_term, steps_to_switch
from curb_wrappers.stack import Remedies, always_repeatable


class Tax(NamedTuple):
    """The tax as arrays. Its tables have a row for each joint action in each regime.

    Attributes:
        means: Expected rewards; where it `learns`, means over the `visits`, or NaN before any.
        regrets: Where it does not learn, what each firm's best response would add to them.
        firms: Per firm: its `n_actions`, whether it `adopts`, and this period's `stage` reward,
            its `regret`, and what it is `paid` in its place.
        clock: One record: `steps` since seeding, the `first` row of the regime, and the `row`.
    """

    scale: float
    offset: float
    floor: float
    term: Term
    learns: bool
    per_regime: int
    means: np.ndarray
    visits: np.ndarray
    regrets: np.ndarray
    strides: np.ndarray
    firms: np.ndarray
    clock: np.ndarray


@jit
def _regret(tax: Tax, firm: int, row: int, action: int, mean: float) -> float:
    """How far `mean`, the reward of the firm's `action` in `row`, is below its best in sight."""
    if not tax.learns:
        return tax.regrets[index(row), firm]
    best, stride = mean, tax.strides[firm]
    for other in range(tax.firms[firm].n_actions):
        reward = tax.means[index(row + (other - action) * stride), firm]
        best = reward if reward > best else best  # Passes over NaNs.
    return best - mean


@jit
def _pay(tax: Tax, regret: float) -> float:
    return max(tax.offset - tax.scale * regret, tax.floor)


@jit
def _applies(tax: Tax, firm: int) -> bool:
    return tax.firms[firm].adopts and in_force(tax.term, tax.clock[0].steps)


@rules.observe.case(Tax)
def _observe(tax: Tax, period: Period, n_firms: int) -> None:
    clock, joint = tax.clock[0], joint_number(tax.strides, period.actions[:n_firms])
    clock.first = period.regime * tax.per_regime
    clock.row = row = clock.first + joint
    if tax.learns and joint != ABSENT:
        learn_rewards(tax.means, tax.visits, row, period.rewards)
    for firm in range(n_firms):
        tax.firms[firm].regret = 0.0
        if joint != ABSENT:
            mean = tax.means[index(row), firm]
            tax.firms[firm].regret = _regret(tax, firm, row, period.actions[firm], mean)
    _levy(tax, period, n_firms, joint != ABSENT)


@jit
def _levy(tax: Tax, period: Period, n_firms: int, defined: bool) -> None:
    """Count a step, and set what each firm is paid for its regret, if that is `defined`."""
    tax.clock[0].steps += 1
    for firm in range(n_firms):
        entry = tax.firms[firm]
        entry.stage = entry.paid = 0.0
        if defined and _applies(tax, firm):
            entry.stage, entry.paid = period.rewards[firm], _pay(tax, entry.regret)


@rules.shape.case(Tax)
def _shape(tax: Tax, firm: int, reward: float) -> float:
    # What another remedy took off the stage reward stays off, and is not scaled.
    return reward - tax.firms[firm].stage + tax.firms[firm].paid


@rules.imagine.case(Tax)
def _imagine(tax: Tax, regime: int) -> None:
    tax.clock[0].first = regime * tax.per_regime


@rules.shape_imagined.case(Tax)
def _shape_imagined(tax: Tax, firm: int, joint: int, reward: float) -> float:
    if not _applies(tax, firm):
        return reward
    row, action = tax.clock[0].first + joint, joint // tax.strides[firm] % tax.firms[firm].n_actions
    mean = reward if np.isnan(tax.means[row, firm]) else tax.means[row, firm]
    return reward - mean + _pay(tax, _regret(tax, firm, row, action, mean))


@rules.steps_to_event.case(Tax)
def _steps_to_event(tax: Tax) -> int:
    return steps_to_switch(tax.term, tax.clock[0].steps)


# A market without chance repeats its rewards, so even learned means stay.
rules.repeatable_steps.case(Tax)(always_repeatable)


@rules.observe_repeats.case(Tax)
def _observe_repeats(tax: Tax, steps: int) -> None:
    tax.clock[0].steps += steps
    if tax.learns:
        tax.visits[tax.clock[0].row] += steps


@rules.is_usual.case(Tax)
def _is_usual(tax: Tax) -> bool:
    return not tax.learns


@rules.assert_shapes.case(Tax)
def _assert_shapes(tax: Tax, n_firms: int) -> None:
    assert tax.regrets.shape[1] == n_firms and tax.means.shape[1] == n_firms


class RegretTax(Remedy):
    """Pay each firm for best responding, and for nothing else. This is ours, not the paper's.

    A firm receives `offset − scale · regret`, where regret is what its best response to the rivals'
    actions would have added to its expected reward. It no longer gains from its rivals' high prices
    or loses from their punishment. Only rewards change, so it reaches any learner unmodified. It
    pushes firms toward a pure equilibrium of the stage game, where CURB only removes the threat.
    Infos gain `regret` and `tax`, and keep `profit`.

    Args:
        env: Any parallel environment with discrete actions.
        scale: The weight of regret.
        offset: The reward of a best response.
        floor: The least reward. Where agents can end an episode, rewards below 0 teach them to.
            With a steep scale, as in `RegretTax(env, 1000, 1, floor=0)`, little but a best
            response is paid, which suits large tables.
        payoffs: The stage game, or `"learned"` for the mean rewards seen so far. By default, a
            built-in market's own, and learned elsewhere.
        firms: The agents, by name or number, that are taxed. All by default.
        start: The tax only watches for this many steps.
        stop: The tax only watches after this many steps.

    Example:
        >>> from curb_envs import bertrand_v0
        >>> env = RegretTax(bertrand_v0.parallel_env(), scale=1, offset=0)
        >>> _ = env.reset(seed=0)
        >>> nash, monopoly = (env.step(dict.fromkeys(env.agents, a))[1] for a in (1, 13))
        >>> nash["firm_0"], round(monopoly["firm_0"], 2)
        (0.0, -0.22)
    """

    key = "regret_tax"

    def __init__(
        self,
        env: ParallelEnv,
        scale: float = 5.0,
        offset: float = 0.66,
        *,
        floor: float | None = None,
        payoffs: PayoffModel | str | None = None,
        firms: Sequence[Any] | None = None,
        start: int = 0,
        stop: int | None = None,
    ) -> None:
        super().__init__(env)
        self._scale = checks.number("scale", scale, above=0)
        self._offset = checks.number("offset", offset)
        self._floor = -math.inf
        if floor is not None:
            self._floor = checks.number("floor", floor, below=self._offset)
        self._adopts, self._term = adopters(firms, list(self.spaces)), make_term(start, stop)
        learned = isinstance(payoffs, str) and bool(checks.choice("payoffs", payoffs, ["learned"]))
        self._payoffs = Payoffs(None if learned else payoffs, self.base, self.spaces)
        self._learns = learned or not self._payoffs.known
        self.needs = Needs("rewards", payoffs=not self._learns)
        self.warm_up = max(self._term.start + 1, self._learns * math.prod(self._payoffs.shape))
        self._told: set[str] = set()
        self.install()

    @property
    def scale(self) -> float:
        """Like the other settings, it is fixed at wrapping."""
        return self._scale

    @property
    def offset(self) -> float:
        return self._offset

    def make_core(self) -> Tax:
        shape, n_firms = self._payoffs.shape, len(self.spaces)
        market = self.unwrapped.market if self._payoffs.from_market else None
        n_regimes = market.n_regimes if market else 1
        if self._learns:
            unseen = self._payoffs.unseen("Use fewer agents or actions.")
            means, regrets = np.tile(unseen, (n_regimes, 1)), np.zeros((0, n_firms))
        elif market and not market.outcomes:
            means = regrets = np.zeros((0, n_firms))  # `judge` asks the formula.
        else:
            means = self._payoffs.rewards("RegretTax")[None]
            if market:
                means = market.outcomes.mean_over_shocks(market.outcomes.profits)
                means = means / market.reward_scale
            own = np.moveaxis(means, -1, 0)
            regrets = np.stack([r.max(1 + j, keepdims=True) - r for j, r in enumerate(own)], -1)
        firms = records(n_firms, n_actions=int, adopts=bool, stage=float, regret=float, paid=float)
        firms["n_actions"], firms["adopts"] = shape, self._adopts
        return Tax(
            self._scale,
            self._offset,
            self._floor,
            self._term,
            self._learns,
            math.prod(shape) if market else 0,
            means.reshape(-1, n_firms).copy(),
            np.zeros(len(means) * self._learns, np.int64),
            regrets.reshape(-1, n_firms).copy(),
            strides_of(shape),
            firms,
            records(1, steps=np.int64, first=np.int64, row=np.int64),
        )

    def check_stack(self, stack: Remedies) -> None:
        if stack.injecting and not self._learns:
            self._payoffs.rewards("Taxing synthetic transitions", "pass injection=None")

    def judge(self, period: Period, effects: StepEffects) -> None:
        """Off the table, regret is that of the best action on the grid, by the market's formula."""
        env = self.unwrapped
        if (
            self._learns
            or not self._payoffs.from_market
            or (env.real is None and env.market.outcomes)
        ):
            super().judge(period, effects)
            return
        market, played = env.market, period.actions if env.real is None else env.real
        tried = [alternatives(played, firm, count) for firm, count in enumerate(market.shape)]
        own, *others = market.expected(np.vstack([played, *tried]), period.regime)
        firms = np.repeat(np.arange(market.n_firms), market.shape)
        best = own[: market.n_firms].copy()
        np.maximum.at(best, firms, np.array(others)[np.arange(len(firms)), firms])
        self.core.firms["regret"] = (best - own[: market.n_firms]) / market.reward_scale
        _levy(self.core, period, market.n_firms, True)
        apply_core(self.core, effects)

    def check_period(self, period: Period) -> None:
        for agent, reward in zip(self.spaces, period.rewards.tolist(), strict=True):
            if not math.isfinite(reward):
                raise ValueError(f"{agent!r} got reward={reward}: RegretTax needs finite rewards.")
        if not self._learns:
            self._payoffs.verify(period.rewards, "payoffs='learned'")

    def end_step(self, stack: Remedies, period: Period, effects: StepEffects, step: Step) -> None:
        if ABSENT in period.actions.tolist():
            self._tell("An agent has left, so regret is not defined: such steps are not taxed.")
        elif any(step[2].values()) and self.core.clock["steps"][0] > 1 and self._pays_losses():
            self._tell(
                f"Episodes here can terminate, and with scale={self._scale:g} and offset="
                f"{self._offset:g} taxed rewards can be negative, which teaches agents to end "
                f"them: pass floor=0, or offset={self._pays_losses() + self._offset:.3g} or more."
            )

    def infos(self, firm: int) -> dict[str, float]:
        *_, stage, regret, paid = self.core.firms.item(firm)
        return {"regret": regret, "tax": stage - paid}

    def figures(self, core: Tax) -> Arrays:
        return {"regret": core.firms["regret"], "tax": core.firms["stage"] - core.firms["paid"]}

    def arrays(self) -> Arrays:
        names = ("firms", "clock", *(("means", "visits") if self._learns else ()))
        return {name: getattr(self.core, name) for name in names}

    def _pays_losses(self) -> float:
        """How far below 0 a taxed reward can fall, at most."""
        means = self.core.means
        worst = (
            np.nanmax(means) - np.nanmin(means)
            if self._learns
            else self.core.regrets.max(initial=0)
        )
        return max(-max(self._offset - self._scale * float(worst), self._floor), 0.0)

    def _tell(self, message: str) -> None:
        if (opening := message[:20]) not in self._told:
            self._told.add(opening)
            checks.warn(message)
