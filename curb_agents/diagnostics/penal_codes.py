"""Simple penal codes (Abreu 1988), and the paper's bounds on detecting and removing them.

Sustainability holds for any number of firms. The paper proves ε* and λ* for two only. Payoffs here
are rewards, the units of the penalty λ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from curb_agents.diagnostics.markov import discounted
from curb_agents.diagnostics.policies import MAX_DISCOUNT
from curb_envs import Market, MarketEnv, Strategy, checks
from curb_envs.seats.rivals import Restraints

Joint = Sequence[int]


@dataclass(frozen=True)
class Play:
    """An infinite path of joint actions: `first` once, and then `loop` for ever."""

    loop: Sequence[Joint]
    first: Sequence[Joint] = ()


class Constraint(NamedTuple):
    """One firm's choice in one period (from 0) of one path: 0 is Q⁰, and 1 + i punishes firm i.

    It holds if the `gain` from the best deviation is at most the discounted `loss` that follows.
    """

    path: int
    period: int
    firm: int
    gain: float
    loss: float

    @property
    def slack(self) -> float:
        return self.loss - self.gain


class Sustainability(NamedTuple):
    """Abreu's condition. `binding` is the tightest constraint that tempts, or one that fails."""

    holds: bool
    binding: Constraint
    constraints: list[Constraint]


class SimpleProfile:
    """Play `path` until a firm deviates alone, and then start that firm's punishment.

    A *phase* is a period of one of the paths. They are numbered on through all of them.

    Example:
        >>> dilemma = Market.from_table([[[1, 1], [4, 0]], [[0, 4], [3, 3]]], aggressive="low")
        >>> round(SimpleProfile.grim_trigger(dilemma).critical_discount(), 6)
        0.333333
    """

    def __init__(self, market: Market, path: Play, punishments: Sequence[Play]) -> None:
        if market.movers is not None:
            raise checks.NotApplicable(
                f"A simple profile is for firms that move at once, and in {market.name} they take "
                "turns: write the strategies as tables, and pass those to diagnose."
            )
        market.table("A simple profile")
        if market.n_stage_games > 1:
            raise checks.NotApplicable(
                f"A simple profile is for one stage game, and {market.name} has regimes that "
                "differ: write the strategies as tables, and pass those to diagnose."
            )
        self.market, self.rewards = market, market.rewards
        plays = [path, *checks.one_each("punishments", punishments, market.n_firms)]
        actions: list[Joint] = []
        successor, self.starts, self._loops = [], [], []
        for play in plays:
            if not isinstance(play, Play) or len(play.loop) == 0:
                raise ValueError(f"{play!r} is not a path: use Play(loop=[joint action, ...]).")
            start = len(actions)
            for joint in (*play.first, *play.loop):
                actions.append(checks.actions("action", "a path", joint, market.shape))
            successor += [*range(start + 1, len(actions)), start + len(play.first)]
            self.starts.append(start)
            self._loops.append(slice(start + len(play.first), len(actions)))
        self.actions, self.successor = np.array(actions), np.array(successor)
        self._stage = self.rewards[tuple(self.actions.T)]
        self._gains = np.array(
            [[self._best_gain(joint, i) for i in range(market.n_firms)] for joint in actions]
        )

    @classmethod
    def grim_trigger(cls, market: Market, path: Joint | None = None) -> Self:
        """Hold `path` (monopoly by default), and answer any deviation with Nash for ever."""
        held = market.cooperation if path is None else path
        return cls(market, Play([held]), [Play([market.nearest(market.nash)])] * market.n_firms)

    @property
    def is_trivial(self) -> bool:
        """Whether every punishment is the cooperative path itself."""
        phases = np.array(self.starts)
        for _ in range(2 * len(self.actions)):
            if (self.actions[phases] != self.actions[phases[0]]).any():
                return False
            phases = self.successor[phases]
        return True

    def next_phase(self, phase: int, played: Joint) -> int:
        deviators = np.flatnonzero(self.actions[phase] != played)
        return self.starts[1 + deviators[0]] if len(deviators) == 1 else int(self.successor[phase])

    def strategy(self, env: MarketEnv, firm: int) -> Strategy:
        """A firm's part, to call once a period for one episode. A seat takes a profile too."""
        return _Follower(env.unwrapped, firm, self)

    def tables(self) -> np.ndarray:
        """The profile as `policies[firm][a0][a1]...` of memory 1, for `diagnose`.

        Joint actions that only a joint deviation can reach lead to the punishment of firm 0.
        """
        shape = self.market.shape
        table = np.full((*shape, len(shape)), -1)
        for phase, prescribed in enumerate(self.actions.tolist()):
            for firm, count in enumerate(shape):
                for action in range(count):
                    played = (*prescribed[:firm], action, *prescribed[firm + 1 :])
                    answer = self.actions[self.next_phase(phase, played)]
                    if table[played][0] >= 0 and (table[played] != answer).any():
                        raise ValueError(
                            f"The answer to {played} depends on more than one period of memory: "
                            "play this profile with strategy(env, firm)."
                        )
                    table[played] = answer
        table[table[..., 0] < 0] = self.actions[self.starts[1]]
        return np.moveaxis(table, -1, 0)

    def sustainability(self, discount: float) -> Sustainability:
        """Whether the profile is subgame perfect, which makes it a simple penal code."""
        discount = checks.number("discount", discount, at_least=0, at_most=MAX_DISCOUNT)
        losses = discount * self._value_gaps(discount)
        paths = np.searchsorted(self.starts, np.arange(len(self.actions)), side="right") - 1
        constraints = [
            Constraint(
                int(paths[k]), k - self.starts[paths[k]], i, float(gain), float(losses[k, i])
            )
            for (k, i), gain in np.ndenumerate(self._gains)
        ]
        failing = [c for c in constraints if c.slack < -1e-9]
        candidates = failing or [c for c in constraints if c.gain > 0] or constraints
        return Sustainability(not failing, min(candidates, key=lambda c: c.slack), constraints)

    def critical_discount(self) -> float | None:
        """The lowest δ from which the profile is sustainable up to 0.9999, or None.

        Sustainability need not be monotone in δ, so it is scanned in steps of 0.001 first.
        """

        def holds(discount: float) -> bool:
            return bool((discount * self._value_gaps(discount) - self._gains).min() >= -1e-12)

        high = None
        for low in np.linspace(0.9999, 0, 1001).tolist():
            if not holds(low):
                break
            high = low
        while high is not None and high - low > 1e-12:
            middle = (low + high) / 2
            low, high = (low, middle) if holds(middle) else (middle, high)
        return high

    def detection_bound(self, discount: float, firm: int = 0) -> float:
        """ε*, the least TV that the paper's Proposition 2 claims for the punisher of `firm`."""
        period = self.binding_period(discount, firm)
        return float((1 - discount) * self._value_gaps(discount)[period, firm] / self._range)

    def sufficient_penalty(self, discount: float, firm: int = 0, precision: float = 1.0) -> float:
        """λ*, for a defection criterion that is right with probability `precision` (1 − α)."""
        error = 1 - checks.number("precision", precision, above=0.5, at_most=1)
        bound = self.detection_bound(discount, firm)
        if bound <= 2 * error:
            raise ValueError(
                f"With precision={precision} no penalty is sufficient, since ε* is {bound:.4g}: "
                f"the theorem needs a precision above {1 - bound / 2:.4g}."
            )
        return self._range / (bound - 2 * error)

    def binding_period(self, discount: float, firm: int = 0) -> int:
        """t*: the period of the cooperative path in which `firm` comes closest to deviating."""
        firm = self._one_of_two(firm)
        check = self.sustainability(discount)
        if not check.holds:
            raise ValueError(
                f"At discount={discount} this is no penal code, since {check.binding} fails: "
                "see critical_discount()."
            )
        tempted = [c for c in check.constraints if (c.path, c.firm) == (0, firm) and c.gain > 0]
        if not tempted:
            raise ValueError(
                f"Firm {firm} is never tempted on the cooperative path, so no bound applies: "
                "use a path that is not Nash."
            )
        return min(tempted, key=lambda c: c.slack).period

    def tv(self, firm: int = 0, period: int | None = None) -> float:
        """TV between the rival's answers to a deviation by `firm` and to its cooperation.

        Cooperation is that in `period` of the path, or by default all of its loop, pooled as a
        rolling window would pool it.
        """
        firm = self._one_of_two(firm)
        answers = self.actions[:, 1 - firm]
        usual = answers[self._loops[0]]
        if period is not None:
            last = self.starts[1] - 1
            usual = answers[self.successor[checks.integer("period", period, at_most=last)]]
        return float(np.mean(usual != answers[self.starts[1 + firm]]))

    @property
    def _range(self) -> float:
        return float(np.ptp(self.rewards))

    def _value_gaps(self, discount: float) -> np.ndarray:
        """`[phase, firm]`: the value of going on less that of being punished, from next period."""
        values = discounted(self._stage, self.successor, discount)
        return values[self.successor] - np.diagonal(values[self.starts[1:]])

    def _best_gain(self, joint: Joint, firm: int) -> float:
        index: list[Any] = [*joint[:firm], slice(None), *joint[firm + 1 :], firm]
        row = self.rewards[tuple(index)]
        return float(np.delete(row, joint[firm]).max(initial=-np.inf) - row[joint[firm]])

    def _one_of_two(self, firm: int) -> int:
        if self.market.n_firms != 2:
            raise ValueError(
                f"The paper proves its bounds for two firms, and this market has "
                f"{self.market.n_firms}: use sustainability(), which holds for any number."
            )
        return checks.integer("firm", firm, at_most=1)


class _Follower(Strategy):
    def __init__(self, env: MarketEnv, firm: int, profile: SimpleProfile) -> None:
        super().__init__(env, firm)
        self.profile, self.phase = profile, 0

    def restrain(self, restraints: Restraints) -> None:
        timed = restraints.rise_every > 1 or restraints.hold_cuts or restraints.delay
        if timed and len(self.profile.actions) > len(self.profile.starts):
            raise checks.NotApplicable(
                "This profile's paths change from period to period, which firms cannot be seen to "
                "keep to under a delay or a rule on when prices may rise: use paths of one joint "
                "action each, or write a Strategy."
            )
        super().restrain(restraints)

    def expected(self) -> tuple[int, ...]:
        return tuple(self.profile.actions[self.phase].tolist())

    def open(self) -> int:
        return int(self.profile.actions[self.phase, self.firm])

    def respond(self, last: tuple[int, ...]) -> int:
        self.phase = self.profile.next_phase(self.phase, last)
        return self.open()
