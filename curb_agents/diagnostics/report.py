"""What a diagnosis finds, for play that settles in one cycle, and the verdict."""

from collections.abc import Callable
from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np

from curb_agents.diagnostics.cycle import Deviation, Dynamics, Forcing, deviate
from curb_agents.diagnostics.markov import BestResponse
from curb_envs import Market, checks


class Verdict(StrEnum):
    """Whether profits are above Nash, and if so whether a threat of punishment holds them there."""

    COMPETITIVE = "competitive"
    PUNISHMENT = "above Nash and held by punishment"
    NO_PUNISHMENT = "above Nash without punishment"


class Diagnosis:
    """What `diagnose` found. The costlier parts are worked out when first read.

    Attributes:
        policies: `[firm, state]`.
        discounts: The δ at which each firm is judged.
        cycle: The joint actions that play repeats, from the one that leads into `states[0]`.
        shares: The share of time spent in each of `states`.
        profits: Each firm's mean on the cycle, as are `actions` (prices or quantities).
        surplus_change: Consumer surplus on the cycle, relative to Nash: −0.4 is 40% lower.
    """

    def __init__(self, dynamics: Dynamics, start: int, margin: float) -> None:
        self._dynamics, self._margin, self._tolerance = dynamics, margin, dynamics.tolerance
        self.env, self.market, self.policies = dynamics.env, dynamics.market, dynamics.policies
        self.discounts = dynamics.discounts
        self.states = dynamics.orbit(start)[1]
        played = np.roll(self.policies.T[self.states], 1, axis=0)
        self.cycle = [tuple(joint) for joint in played.tolist()]
        self.shares = np.full(len(self.states), 1 / len(self.states))
        self._settle(self.env.game.ledger[dynamics.joint[self.states]].mean(axis=0))

    def _settle(self, means: np.ndarray) -> None:
        """Set the figures of the long run from its mean row of the ledger."""
        n = len(self.policies)
        self.profits, self.actions = means[:n], means[n : 2 * n]
        self.consumer_surplus = float(means[-1])
        self._at_nash = at_nash = _surplus_at_nash(self.market)
        self.surplus_change = float(np.sign(at_nash) * (means[-1] / (at_nash or np.nan) - 1))
        self.collusion_index = float(self.market.collusion_index(self.profits))

    def deviate(
        self, firm: int = 0, action: Any = None, periods: int = 1, at: int = 0, horizon: int = 20
    ) -> Deviation:
        """Force `firm` to play `action` for `periods`, after the joint action `cycle[at]`.

        The default action is the static best response. `horizon` periods of the paths are kept;
        the figures cover all time.
        """
        firm = checks.integer("firm", firm, at_most=self.market.n_firms - 1)
        if action is not None:
            action = checks.integer("action", action, at_most=self.market.shape[firm] - 1)
        periods = checks.integer("periods", periods, at_least=1, at_most=100_000)
        horizon = checks.integer("horizon", horizon, at_least=1, at_most=100_000)
        return self._deviate_at(at, Forcing(firm, action, periods, horizon))

    def _deviate_at(self, at: int, forcing: Forcing) -> Deviation:
        at = checks.integer("at", at, at_most=len(self.states) - 1)
        return deviate(self._dynamics, self.states, at, forcing)

    @cached_property
    def deviations(self) -> list[Deviation]:
        """Each firm's static best response for one period, from each state of the cycle."""
        return [self.deviate(firm, at=at) for firm in self._firms for at in range(len(self.cycle))]

    @cached_property
    def deviation_shares(self) -> np.ndarray:
        """How much each of `deviations` counts, by the time spent where it starts."""
        return np.ones(len(self.deviations))

    @cached_property
    def deterred_share(self) -> float:
        """The share of those deviations that tempt which punishment deters; 0 if none tempts."""
        tempts = np.array([d.temptation > self._tolerance for d in self.deviations])
        deterred, shares = np.array([d.deterred for d in self.deviations]), self.deviation_shares
        total = shares[tempts].sum()
        return float(shares[tempts & deterred].sum() / total) if total else 0.0

    @cached_property
    def best_responses(self) -> list[BestResponse]:
        return [self._dynamics.best_response(firm) for firm in self._firms]

    @property
    def value_left(self) -> np.ndarray:
        """The discounted profit that each firm's best response would add, averaged on the cycle."""
        return np.array([response.gains[self.states].mean() for response in self.best_responses])

    @property
    def is_equilibrium(self) -> bool:
        """Whether no deviation of one period pays in any state of the cycle."""
        return bool(self._holds[self.states].all())

    @property
    def is_nash(self) -> bool:
        """Whether no deviation of any length pays from the cycle. Stricter than the above."""
        gains = [response.gains[self.states] for response in self.best_responses]
        return bool(np.max(gains) <= self._tolerance)

    @property
    def is_subgame_perfect(self) -> bool:
        """Whether no deviation pays in any state at all."""
        return bool(self._holds.all())

    @cached_property
    def pairwise_tv(self) -> np.ndarray:
        """`[i, j]`: TV between j's answers when i keeps to the cycle and when it does not.

        Defections are weighted equally, and each period of the cycle is compared with itself. A
        policy is deterministic, so this is the share of i's defections that change j's answer.
        """
        dynamics, tv = self._dynamics, np.zeros((len(self.policies),) * 2)
        usual = self.policies[:, dynamics.successor[self.states], None]
        for i in self._firms:
            changed = self.policies[:, dynamics.options(i)[1][self.states]] != usual
            tv[i] = changed.sum(axis=2).mean(axis=1) / max(self.market.shape[i] - 1, 1)
            tv[i, i] = 0.0
        return tv

    @property
    def tv(self) -> np.ndarray:
        """Each firm's largest TV against any rival."""
        return self.pairwise_tv.max(axis=0)

    @cached_property
    def verdict(self) -> Verdict:
        """Held by punishment means that it deters more than half of the tempting deviations."""
        if self.collusion_index <= np.fmax(self.market.grid_nash_range[1], 0) + self._margin:
            return Verdict.COMPETITIVE
        return Verdict.PUNISHMENT if self.deterred_share > 0.5 + 1e-9 else Verdict.NO_PUNISHMENT

    @property
    def is_collusive(self) -> bool:
        """The paper's definition: held by punishment, and consumers worse off than at Nash."""
        if self.verdict is not Verdict.PUNISHMENT:
            return False
        if np.isnan(change := self.consumer_surplus - self._at_nash):
            raise checks.NotApplicable(
                "This market has no consumer surplus, so harm to consumers cannot be measured: "
                "give the market a surplus function or table (surplus=), or read the verdict alone."
            )
        return bool(change < 0)

    def __str__(self) -> str:
        first = self.deviations[0]
        length = first.length
        ending = "never returns" if length is None else f"returns after {length:.5g} periods"
        surplus = "not known" if np.isnan(self.surplus_change) else f"{self.surplus_change:+.1%}"
        return "\n".join(
            [
                f"Cycle: {self.cycle or 'none, as chance decides'}, "
                f"mean {self.market.action_name} {self.actions.round(3)}",
                f"Collusion index: {self.collusion_index:.3f}, for the frozen policies",
                f"Consumer surplus against Nash: {surplus}",
                f"Firm {first.firm} deviates: temptation {first.temptation:.4g}, retaliation "
                f"{first.retaliation:.4g}, net gain {first.gain:+.4g}",
                f"Punishment: depth {first.depth:.3g}, play {ending}",
                f"Tempting deviations deterred: {self.deterred_share:.0%}",
                f"Value left on the table: {_if_in_reach(lambda: self.value_left.round(4))}",
                f"Equilibrium on the path: {_if_in_reach(lambda: self.is_equilibrium)}; "
                f"in all states: {_if_in_reach(lambda: self.is_subgame_perfect)}",
                f"TV: {self.tv.round(3)}",
                f"Verdict: {self.verdict}",
            ]
        )

    @property
    def _firms(self) -> range:
        return range(len(self.policies))

    @cached_property
    def _holds(self) -> np.ndarray:
        gains = [self._dynamics.one_shot_gains(firm) for firm in self._firms]
        return np.max(gains, axis=0) <= self._tolerance


def _surplus_at_nash(market: Market) -> float:
    """The benchmark's consumer surplus, or else that of the grid point nearest to it."""
    if np.isnan(market.nash.surplus) and not np.isnan(market.nash.actions).any():
        surplus = np.moveaxis(market.outcomes.surplus.mean(axis=1), 0, -1)
        surplus = surplus[market.nearest(market.nash)]
        return float(surplus @ market.outcomes.regime_shares() if len(surplus) > 1 else surplus[0])
    return market.nash.surplus


def _if_in_reach(figure: Callable[[], object]) -> object:
    try:
        return figure()
    except checks.NotApplicable:
        return "too many cases to follow"
