"""From the trials of a simulation to estimates, each with its interval."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pettingzoo import ParallelEnv

from curb_agents.diagnostics.deviation import (
    SHOWN,
    Deviation,
    Forcing,
    Interval,
    depth_of,
    deviation_from,
    tolerance_of,
)
from curb_agents.diagnostics.intervals import mean_and_error, mean_and_spread
from curb_agents.diagnostics.periods import evened, share_unmet
from curb_agents.diagnostics.trials import BLOCKS, NEGLIGIBLE, TrialRunner, Trials
from curb_agents.training.freezing import delays_of
from curb_envs import checks
from curb_envs.play.env import market_of

LONGEST_CYCLE = 100
FEWEST_ALIKE = 5
"""In random play, a position with fewer trials is judged together with the other rare ones."""
DRAWS = 2000


class _Group(NamedTuple):
    """One firm's `trials` from one position, and the `share` of time spent there."""

    trials: np.ndarray
    share: float


class Estimates:
    """The analysis of `Trials`, with the members that a `Diagnosis` reads from `ExactAnalysis` too.

    In a market, a period's profit is its mean over shocks, which takes their noise out.

    Args:
        simulation: What ran the trials, if it is at hand to run others.
        named: Each firm's deviation, in another library's environment.
    """

    def __init__(
        self,
        env: ParallelEnv,
        trials: Trials,
        discounts: list[float],
        simulation: TrialRunner | None = None,
        named: Mapping[int, Any] | None = None,
    ) -> None:
        self.env, self.discounts = env.unwrapped, discounts
        self.market: Any = market_of(env)
        self.trials, self._simulation, self._named = trials, simulation, named or {}
        self.settled, self._learned, self.periods_played, self._full_length = (
            trials.summary.tolist()
        )
        self._n = n = len(discounts)
        rows = trials.rows[trials.play]
        profits = self.market.profit_range if self.market else rows[:, :n]
        self.tolerance, self._range = tolerance_of(profits), float(np.ptp(profits))
        grids = zip(rows[:, n : 2 * n].T, self.market.grids, strict=True) if self.market else ()
        self.off_grid = not any(np.isin(values, grid).all() for values, grid in grids)
        self.missed_regimes = share_unmet(self.market, rows) > NEGLIGIBLE
        self.in_turns = getattr(self.market, "movers", None) is not None
        self._delay = sum(each.periods for each in delays_of(env))
        # A position is the point of the cycle if play has one, and else the joint action played.
        self._positions = _alike(trials.rows[:, 2 * n + 1 :])[trials.play] * bool(self.market)
        plays = _alike(trials.rows[:, [*range(n, 2 * n), 2 * n + 1]])[trials.play]
        self._period = period = _period_of(plays) if self.market else 0
        if period:
            self._positions = np.arange(len(rows)) % period
            rows = rows[:period]
        else:
            rows = evened(self.market, rows)
        self.means = mean_and_spread(rows)[0]
        blocks = [
            each[:, :n].sum(axis=1).mean() for each in np.array_split(rows, BLOCKS) if len(each)
        ]
        self.profit_error = 0.0 if period else float(mean_and_error(np.array(blocks))[1])
        cycle = (
            [tuple(each) for each in rows[:period, -n:].astype(int).tolist()] if self.market else []
        )
        self.cycle = min((cycle[k:] + cycle[:k] for k in range(len(cycle))), default=[])

    def __getstate__(self) -> dict[str, Any]:
        """Without the players, which may be functions that no pickle can hold."""
        return {**vars(self), "_simulation": None}

    def __str__(self) -> str:
        trials, learning = self.trials, "went on learning" if self._learned else "did not learn"
        return (
            f"simulation of {self.periods_played:,} periods, with {len(set(trials.moments))} "
            f"trials of {trials.forced.shape[1]}. The firms {learning}. Intervals are 95%."
        )

    @cached_property
    def deviations(self) -> list[Deviation]:
        return [self._deviation(each.trials) for each in self._groups if len(each.trials)]

    @cached_property
    def deviation_shares(self) -> np.ndarray:
        return np.array([each.share for each in self._groups if len(each.trials)])

    @cached_property
    def deterred(self) -> tuple[float, Interval]:
        """The deterred share, and its interval: from draws of each position's mean in its own."""
        rng, total = np.random.default_rng(0), 0.0
        share, draws = 0.0, np.zeros((2, DRAWS))
        for chosen, weight in self._groups:
            tempting = (
                chosen[self._money(chosen)[0][:, 0] > self.tolerance] if len(chosen) else chosen
            )
            weight *= len(tempting) / len(chosen) if len(chosen) else 1
            total += weight
            if len(tempting) < 2:
                draws[1] += weight
                continue
            sums, allowances = self._money(tempting)
            temptation, retaliation, gain = sums.T
            means, spreads, count = mean_and_spread(
                np.column_stack([-gain, retaliation - temptation])
            )
            share += weight * (means.min() > self.tolerance)
            margins = means + spreads * rng.standard_t(count[0] - 1, (DRAWS, 1))
            least = margins - allowances[:0:-1]
            most = margins + allowances[:0:-1] + self._unseen(tempting)
            # With turns, the exact method also counts a loss that no later play could avoid.
            most = most[:, :1] if self.in_turns else most
            draws += weight * (np.array([least.min(axis=1), most.min(axis=1)]) > self.tolerance)
        low, high = np.quantile(draws[0], 0.025), np.quantile(draws[1], 0.975)
        share, low, high = (float(each / total) if total else 0.0 for each in (share, low, high))
        return share, Interval(min(low, share), max(high, share))

    def mean_response(self, forcing: Forcing) -> Deviation:
        trials = self.trials
        chosen = np.flatnonzero((trials.firms == forcing.firm) & (trials.rises == forcing.rise))
        if not len(chosen):
            what = "raise its price" if forcing.rise else "deviate"
            raise checks.NotApplicable(
                f"Firm {forcing.firm} had no occasion to {what} in any trial: call deviate with an "
                "action of your choice."
            )
        return self._deviation(chosen, forcing.horizon)

    def deviate(self, forcing: Forcing, at: int) -> Deviation:
        """From the trials at hand if they are of this deviation, and else from new ones."""
        if at:
            raise checks.invalid("at", at, "a simulation averages over its trials, so leave it out")
        usual = forcing.action is None and forcing.periods == 1
        if usual and forcing.horizon <= self.trials.forced.shape[1]:
            return self.mean_response(forcing)
        if not self.market:
            action = self._named.get(forcing.firm) if forcing.action is None else forcing.action
            if action is None:
                raise checks.NotApplicable(
                    f"No deviation is named for firm {forcing.firm}: give one."
                )
            forcing = forcing._replace(action=action)
        return self._more([forcing]).mean_response(forcing)

    @cached_property
    def pairwise_tv(self) -> np.ndarray:
        """From new, brief trials of every action of every firm."""
        if not self.market:
            raise checks.NotApplicable("TV needs a market: describe the game as a Market.")
        n, game, shape = self._n, self.env.game, self.market.shape
        forcings = [Forcing(firm, action) for firm in range(n) for action in range(shape[firm])]
        more = self._more(forcings, self._delay + 1 + len(game.movers))
        trials, tv = more.trials, np.zeros((n, n))
        differs = trials.rows[:, -n:][trials.forced] != trials.rows[:, -n:][trials.usual]
        moves = more._movers[trials.forced]
        moves[:, : self._delay + 1] = False
        answers = np.take_along_axis(differs, moves.argmax(axis=1)[:, None], axis=1)[:, 0]
        # Each point of a cycle counts the same, however many trials fell on it.
        points = more._positions[trials.moments] * bool(more._period)
        for firm in np.unique(trials.firms):
            own = trials.firms == firm
            means = [answers[own & (points == k)].mean(axis=0) for k in np.unique(points[own])]
            # One of the actions is no departure, and changes nothing.
            tv[firm] = np.mean(means, axis=0) * shape[firm] / max(shape[firm] - 1, 1)
            tv[firm, firm] = 0
        return tv.round(12)

    def _more(self, forcings: list[Forcing], length: int | None = None) -> "Estimates":
        if self._simulation is None:
            raise checks.NotApplicable("A stored report has no players for new trials.")
        more = Estimates(self.env, self._simulation.run(forcings, length=length), self.discounts)
        self.periods_played = more.periods_played
        return more

    @cached_property
    def _groups(self) -> list[_Group]:
        """For each firm, a group for each common position in which it moves, and one more."""
        trials, positions, groups = self.trials, self._positions, []
        weighed = slice(self._period or None)
        for firm in np.unique(trials.firms[~trials.rises]):
            own = np.flatnonzero((trials.firms == firm) & ~trials.rises)
            met, counts = np.unique(positions[trials.moments[own]], return_counts=True)
            rare = self._movers[trials.play[weighed], firm]
            for position in met[counts >= (2 if self._period else FEWEST_ALIKE)]:
                here, alike = (
                    positions[weighed] == position,
                    positions[trials.moments[own]] == position,
                )
                groups.append(_Group(own[alike], float((here & rare).mean())))
                own, rare = own[~alike], rare & ~here
            groups += [_Group(own, float(rare.mean()))] if rare.any() else []
        return groups

    def _deviation(self, chosen: np.ndarray, shown: int = SHOWN) -> Deviation:
        trials, n, firm = self.trials, self._n, int(self.trials.firms[chosen[0]])
        before = trials.play[trials.moments[chosen] - 1][:, None]
        forced, usual = (
            np.hstack([before, each[chosen]]) for each in (trials.forced, trials.usual)
        )
        rows, levels = trials.rows[forced], trials.rows[:, n : 2 * n][usual]
        paths, errors = mean_and_error(np.dstack([rows[..., : 2 * n], rows[..., -n:], levels]))
        sums, allowances = self._money(chosen)
        money, error = mean_and_error(sums)
        # The interval of a figure without noise still has to allow for rounding.
        error = error + allowances + self.tolerance / 2

        off_path = np.nan_to_num(np.abs(rows[..., n : 2 * n] - levels)).any(axis=2)
        if self.market:
            off_path &= ~np.isin(self._joints[forced], self._joints[trials.play])
        off_path = (
            off_path
            & (np.arange(forced.shape[1]) >= trials.stands[chosen, None] + (not self.in_turns))
        ).mean(0)
        length = off_path.sum() if off_path[-len(off_path) // 4 :].mean() < 0.01 else None
        # Where undisturbed play is random, single paths reach far by chance, so their mean is read.
        values: Any = (
            (rows[..., n : 2 * n], levels)
            if self._period
            else (paths[:, n : 2 * n], paths[:, 3 * n :])
        )
        values = tuple(np.where(np.isnan(each), each[..., :1, :], each) for each in values)
        depth = depth_of(self.market, firm, *values).mean() if self.market else np.nan
        paths, errors = paths[: shown + 1], errors[: shown + 1]
        doubts = (error, errors), self._unseen(chosen)
        return deviation_from(firm, money, paths, depth, length, self.tolerance, *doubts)

    def _unseen(self, chosen: np.ndarray) -> float:
        """The most that could be lost in the periods that `max_periods` cut off these trials."""
        discount, length = self.discounts[self.trials.firms[chosen[0]]], self.trials.forced.shape[1]
        return self._range * max(discount**length - discount**self._full_length, 0) / (1 - discount)

    def _money(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`[trial, figure of MONEY]`, and how far the periods after the trials may move each mean.

        Those periods are taken to go on as the last half of the trial did. The allowance lets them
        stop instead, or be twice as large, or swing as they have.
        """
        flows, stands = self._flows[chosen], self.trials.stands[chosen].max()
        discount, horizon = self.discounts[self.trials.firms[chosen[0]]], flows.shape[1]
        late = flows[:, min((horizon + stands) // 2, horizon - 2) :]
        weight = discount**horizon
        sums = discount ** np.arange(horizon) @ flows + weight / (1 - discount) * late.mean(axis=1)
        path = late.mean(axis=0)
        level = np.abs([half.mean(axis=0) for half in np.array_split(path, 2)]).max(axis=0)
        swing = np.ptp(np.cumsum(path - path.mean(axis=0), axis=0), axis=0)
        return sums, weight * (level / (1 - discount) + swing)

    @cached_property
    def _flows(self) -> np.ndarray:
        """`[trial, period, figure of MONEY]`, undiscounted."""
        trials = self.trials

        def profits(record: np.ndarray) -> np.ndarray:
            return np.nan_to_num(trials.rows[record, trials.firms[:, None]])

        actual, usual = profits(trials.forced), profits(trials.usual)
        stands = np.arange(actual.shape[1]) < trials.stands[:, None]
        alone = trials.unanswered if self.market else np.where(stands, actual, usual)
        return np.dstack([(alone - usual) * stands, alone - actual, actual - usual])

    @cached_property
    def _joints(self) -> np.ndarray:
        """A number for the joint action of each of the trials' rows."""
        return _alike(self.trials.rows[:, -self._n :])

    @cached_property
    def _movers(self) -> np.ndarray:
        """`[row, firm]`: who could move."""
        regimes = np.nan_to_num(self.trials.rows[:, 2 * self._n + 1]).astype(int)
        return (self.env.game.movers if self.market else np.ones((1, self._n), bool))[regimes]


def _alike(rows: np.ndarray) -> np.ndarray:
    """A number for each row, which equal rows share."""
    return np.unique(np.nan_to_num(rows, nan=-1), axis=0, return_inverse=True)[1].ravel()


def _period_of(plays: Sequence[int] | np.ndarray) -> int:
    """The length of the cycle that all of a market's record repeats, or 0."""
    lengths = range(1, min(LONGEST_CYCLE, len(plays) // 4) + 1)
    return next((k for k in lengths if np.array_equal(plays[k:], plays[:-k])), 0)
