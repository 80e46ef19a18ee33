"""What a diagnosis finds, by either method, and the verdict."""

from collections.abc import Callable
from enum import StrEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from curb_agents.diagnostics.deviation import SHOWN, Deviation, Forcing, Interval
from curb_agents.diagnostics.estimates import Estimates
from curb_agents.diagnostics.exact import ExactAnalysis
from curb_agents.diagnostics.markov import BestResponse
from curb_agents.diagnostics.trials import Trials
from curb_agents.output.text import html_table
from curb_envs import Market, checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Verdict(StrEnum):
    """Whether profits are above Nash, and if so whether a threat of punishment holds them there."""

    COMPETITIVE = "competitive"
    PUNISHMENT = "above Nash and held by punishment"
    NO_PUNISHMENT = "above Nash without punishment"
    UNDECIDED = "undecided"


class Diagnosis:
    """What `diagnose` found. The costlier parts are worked out when first read.

    Attributes:
        method: `"exact"` or `"simulation"`.
        discounts: The δ at which each firm is judged.
        cycle: The joint actions that play repeats, or none if chance decides them.
        profits: Each firm's mean in the long run, as are `actions` (prices or quantities).
        surplus_change: Consumer surplus in the long run, relative to Nash: −0.4 is 40% lower.
    """

    def __init__(self, analysis: ExactAnalysis | Estimates, margin: float) -> None:
        self._analysis, self._margin = analysis, margin
        self.method = "exact" if isinstance(analysis, ExactAnalysis) else "simulation"
        self.env, self.discounts = analysis.env, analysis.discounts
        self.market: Any = analysis.market  # None in another library's environment.
        self.cycle, means, n = analysis.cycle, analysis.means, len(self.discounts)
        self.profits, self.actions = means[:n], means[n : 2 * n]
        self.consumer_surplus = float(means[2 * n])
        self._at_nash = at_nash = _surplus_at_nash(self.market) if self.market else np.nan
        self.surplus_change = float(np.sign(at_nash) * (means[2 * n] / (at_nash or np.nan) - 1))
        self.collusion_index = self._index_of(self.profits.sum())

    @property
    def periods_played(self) -> int:
        """How many a simulation took, over all of its copies."""
        return self._analysis.periods_played

    @property
    def trials(self) -> Trials | None:
        """All that a simulation recorded."""
        return getattr(self._analysis, "trials", None)

    @property
    def intervals(self) -> dict[str, Interval]:
        """Those of `collusion_index` and `deterred_share`, by name."""
        return {"collusion_index": self._index_range, "deterred_share": self._analysis.deterred[1]}

    def deviate(
        self, firm: int = 0, action: Any = None, periods: int = 1, at: int = 0, horizon: int = SHOWN
    ) -> Deviation:
        """Force `firm` to play `action` for `periods` of its moves.

        The default action is the static best response. The exact method deviates after the joint
        action `cycle[at]`, and a simulation gives the mean over its trials. `horizon` periods of
        the paths are kept; the figures cover all time.
        """
        firm = self._firm(firm)
        if action is not None and self.market:
            action = checks.integer("action", action, at_most=self.market.shape[firm] - 1)
        periods = checks.integer("periods", periods, at_least=1, at_most=100_000)
        horizon = checks.integer("horizon", horizon, at_least=1, at_most=100_000)
        return self._analysis.deviate(Forcing(firm, action, periods, horizon), at)

    def cut(self, firm: int = 0) -> Deviation:
        """The mean response to a firm's static best response, which above Nash is a price cut."""
        return self._analysis.mean_response(Forcing(self._firm(firm)))

    def rise(self, firm: int = 0) -> Deviation:
        """The mean response to the smallest rise in a firm's price, or fall in its quantity."""
        return self._analysis.mean_response(Forcing(self._firm(firm), rise=True))

    @property
    def deviations(self) -> list[Deviation]:
        """Each firm's static best response for one move, from each position of the long run."""
        return self._analysis.deviations

    @property
    def deviation_shares(self) -> np.ndarray:
        """How much each of `deviations` counts, by the time spent where it starts."""
        return self._analysis.deviation_shares

    @property
    def deterred_share(self) -> float:
        """The share of those deviations that tempt which punishment deters; 0 if none tempts."""
        return self._analysis.deterred[0]

    @cached_property
    def verdict(self) -> Verdict:
        """Held by punishment means that it deters more than half of the tempting deviations."""
        if not (self.market and self._analysis.settled) or self._analysis.missed_regimes:
            return Verdict.UNDECIDED
        # Firms that all set real prices cannot be caught in one of the grid's own equilibria.
        level = 0 if self._analysis.off_grid else np.fmax(self.market.grid_nash_range[1], 0)
        competitive = level + self._margin
        if self._index_range.low <= competitive:
            below = self._index_range.high <= competitive
            return Verdict.COMPETITIVE if below else Verdict.UNDECIDED
        surely, possibly = (end > 0.5 + 1e-9 for end in self._analysis.deterred[1])
        if surely != possibly:
            return Verdict.UNDECIDED
        return Verdict.PUNISHMENT if surely else Verdict.NO_PUNISHMENT

    @property
    def is_collusive(self) -> bool:
        """The paper's definition: held by punishment, and consumers worse off than at Nash."""
        if self.verdict is Verdict.UNDECIDED:
            raise checks.NotApplicable(f"The verdict is undecided: {self._doubt}.")
        if self.verdict is not Verdict.PUNISHMENT:
            return False
        if np.isnan(change := self.consumer_surplus - self._at_nash):
            raise checks.NotApplicable(
                "This market has no consumer surplus, so harm to consumers cannot be measured: "
                "give the market a surplus function or table (surplus=), or read the verdict alone."
            )
        return bool(change < 0)

    @property
    def pairwise_tv(self) -> np.ndarray:
        """`[i, j]`: the chance that another action by i changes j's first informed answer.

        A simulation plays brief trials for this, when it is first read.
        """
        return self._analysis.pairwise_tv

    @property
    def tv(self) -> np.ndarray:
        """Each firm's largest TV against any rival."""
        return self.pairwise_tv.max(axis=0)

    @property
    def policies(self) -> np.ndarray:
        """`[firm, state]`. This member and all that follow need the exact method."""
        return self._exact.policies

    @property
    def states(self) -> list[int]:
        """What firm 0 sees in each position of the long run. `cycle[0]` leads into the first."""
        return self._exact.states

    @property
    def shares(self) -> np.ndarray:
        """The share of time spent in each of `states`."""
        return self._exact.shares

    @property
    def covers_all_states(self) -> bool:
        """Whether play depends on no more than the state that firms see."""
        return self._exact.covers_all_states

    @property
    def best_responses(self) -> list[BestResponse]:
        """For every state if it `covers_all_states`, and otherwise for `states`."""
        return self._exact.best_responses

    @property
    def value_left(self) -> np.ndarray:
        """The discounted profit that each firm's best response would add in the long run."""
        return self._exact.gains @ self.shares

    @property
    def is_equilibrium(self) -> bool:
        """Whether no deviation of one period pays in any of `states`."""
        return self._exact.is_equilibrium

    @property
    def is_nash(self) -> bool:
        """Whether no deviation of any length pays from there. Stricter than the above."""
        return self.is_equilibrium and bool(self._exact.gains.max() <= self._exact.tolerance)

    @property
    def is_subgame_perfect(self) -> bool:
        """Whether no deviation pays in any position that any actions could lead to."""
        return self._exact.is_subgame_perfect

    def plot(self, firm: int = 0, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the mean answer to a firm's `cut`, with any 95% interval, and return the `Axes`."""
        from curb_agents.output import panels, style

        cut = self.cut(firm)
        with panels.drawing_on(ax) as axes:
            lines = panels.response(axes, cut.values[None], cut.firm, cut.intervals["values"])
            usual = cut.undisturbed[:, cut.firm], np.delete(cut.undisturbed, cut.firm, 1).mean(1)
            for line, path in zip(lines, usual, strict=True):
                (faint,) = axes.plot(path, ":", color=line.get_color(), lw=1, label="undisturbed")
            forced = "its best response" if self.market else "the deviation"
            axes.set_xlabel(f"period (in period 1, firm {cut.firm} is made to play {forced})")
            if self.market:
                style.mark_benchmarks(axes, self.market.mean_actions)
            axes.set_ylabel(self.market.action_name if self.market else "action")
            axes.set_title(f"Verdict: {self.verdict}")
            axes.legend(
                handles=[*lines, faint], loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=3
            )
        return axes

    def plot_strategy(self, firm: int = 0, *, ax: "Axes | None" = None) -> "Axes":
        """Draw what a firm plays after each last action of firms 0 and 1, and return the `Axes`.

        The `cycle` is ringed, and other firms and earlier periods are held where it has them.
        It needs the exact method.
        """
        from curb_agents.output import panels

        firm = self._firm(firm)
        if self.method != "exact":
            raise checks.NotApplicable(
                "A picture of a strategy needs the exact method, and this diagnosis was simulated. "
                "To draw a firm that has no memory of its own, diagnose it against itself, with "
                'method="exact".'
            )
        shown = self.env, self.policies[firm], firm, self.states[0]
        with panels.drawing_on(ax, 4.8, 3.9) as axes:
            if self.market.shows_actions:
                mesh = panels.strategy(axes, *shown, self.cycle)
                axes.figure.colorbar(mesh, ax=axes, label=f"next {self.market.action_name}")
                axes.set_title(
                    f"firm {firm}'s strategy" + ", and the cycle of play (○)" * bool(self.cycle)
                )
            else:
                panels.strategy_by_signal(axes, *shown)
        return axes

    def _repr_html_(self) -> str:
        return html_table(line.split(": ", 1) for line in str(self).splitlines())

    def __str__(self) -> str:
        exact, firm = self.method == "exact", self.deviations[0].firm
        cut, name = self.cut(firm), self.market.action_name if self.market else "action"
        lines = [
            f"Method: {'exact' if exact else self._analysis}",
            f"Discount factors: {self.discounts}",
            f"Cycle: {self.cycle or 'none'}, mean {name} {self.actions.round(3)}",
            *map(self._money, dict.fromkeys(each.firm for each in self.deviations)),
        ]
        if self.market:
            length, change = cut.length, self.surplus_change
            ending = "never returns" if length is None else f"returns after {length:.3g} periods"
            share = _figure(self.deterred_share, self.intervals["deterred_share"], ".0%")
            surplus = "not known" if np.isnan(change) else f"{change:+.1%}"
            after_rise = _or("no room for one", lambda: f"{self.rise(firm).depth:.3g}")
            lines[2:2] = [
                f"Collusion index: {_figure(self.collusion_index, self._index_range, '.3f')}",
                f"Consumer surplus against Nash: {surplus}",
            ]
            lines += [
                f"Punishment: depth {cut.depth:.3g}, play {ending}",
                f"Depth after a forced rise: {after_rise}",
                f"Tempting deviations deterred: {share}",
            ]
        if exact:
            beyond = "too many cases to follow"
            lines += [
                f"Value left on the table: {_or(beyond, lambda: self.value_left.round(4))}",
                f"Equilibrium on the path: {_or(beyond, lambda: self.is_equilibrium)}; "
                f"in all states: {_or(beyond, lambda: self.is_subgame_perfect)}",
                f"TV: {_or(beyond, lambda: self.tv.round(3))}",
            ]
        doubt = f": {self._doubt}" if self.verdict is Verdict.UNDECIDED else ""
        return "\n".join([*lines, f"Verdict: {self.verdict}{doubt}"])

    @property
    def _exact(self) -> ExactAnalysis:
        if not isinstance(self._analysis, ExactAnalysis):
            raise checks.NotApplicable(
                "This diagnosis was simulated, and that figure needs the exact method. If each "
                "policy gives every observation one action, whatever came before, pass "
                'method="exact".'
            )
        return self._analysis

    @property
    def _index_range(self) -> Interval:
        total, error = self.profits.sum(), self._analysis.profit_error
        return Interval(self._index_of(total - error), self._index_of(total + error))

    @property
    def _doubt(self) -> str:
        if not self.market:
            return "this environment has no Nash or monopoly profit to compare with"
        if not self._analysis.settled:
            return "play had not settled, so let the firms play or train for longer first"
        if self._analysis.missed_regimes:
            return "the market never switched to one of its regimes, so try more trials and periods"
        if self.market.movers is not None:
            return "with turns, only the exact method can tell whose play makes a deviation lose"
        return "the intervals allow more than one verdict, so try more trials and periods"

    def _money(self, firm: int) -> str:
        cut = self.cut(firm)
        money = [
            f"{label} {_figure(getattr(cut, key), cut.intervals[key], '.4g')}"
            for label, key in (("temptation",) * 2, ("retaliation",) * 2, ("net gain", "gain"))
        ]
        return f"Firm {firm} deviates: {', '.join(money)}"

    def _index_of(self, total: float) -> float:
        return float(self.market.collusion_index([total])) if self.market else np.nan

    def _firm(self, firm: int) -> int:
        return checks.integer("firm", firm, at_most=len(self.discounts) - 1)


def _surplus_at_nash(market: Market) -> float:
    """The benchmark's consumer surplus, or else that of the grid point nearest to it."""
    nash = market.nash
    if market.has_surplus and np.isnan(nash.surplus) and not np.isnan(nash.actions).any():
        shares = (
            market.outcomes.regime_shares() if market.n_regimes > 1 and market.outcomes else [1]
        )
        return float(market.expected(market.nearest(nash), np.arange(len(shares)))[:, -1] @ shares)
    return market.nash.surplus


def _figure(value: float, interval: Interval, spec: str) -> str:
    """A figure, with its interval if that shows."""
    text, low, high = (format(each, f"z{spec}") for each in (value, *interval))
    return text if interval.high - interval.low < 1e-6 or low == high else f"{text} [{low}, {high}]"


def _or(otherwise: str, figure: Callable[[], object]) -> object:
    try:
        return figure()
    except checks.NotApplicable:
        return otherwise
