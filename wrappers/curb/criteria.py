"""What counts as a defection: the median split, the paper's Appendix B, or a rule of your own.

Your own is a subclass of `StepCriterion` or `ActionCriterion`. To add a built-in, compiled one:

1. Give it the next number below and a name in `CRITERIA`, and set it up in `make_criterion`.
2. Give it a subclass of `CriterionState` with a case of `is_defection`, as `Percentile` has, and
   return that subclass from `make_criterion`. The case sees actions in the grid's order. To know
   which end is aggressive, copy `window.firms["high"]` into the state there.
3. Put any array that it needs in `CriterionState`. Checkpoints store that as `judge.NAME`, so leave
   it out of `CURB.arrays` under the other criteria, whose old checkpoints lack it. Clear what
   belongs to one episode in `_begin`, in `core.py`.
4. Name it in `CURB`'s docstring and in `docs/reference/method.md`.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from curb_envs import checks
from curb_jit import jit, records, rule
from curb_wrappers.curb.window import Window, flip
from curb_wrappers.payoffs import Payoffs, first_of
from curb_wrappers.rules import ABSENT, Period

MEDIAN, BY_ACTION, PATH, PERCENTILE, OWN_STEP = range(5)
"""The first two judge an action wherever it stands in the window, and the rest each step."""
MAX_LEVELS = 4096
"""The distinct reward advantages kept per firm. Later ones count as the nearest of those."""


class _OwnCriterion:
    def begin_episode(self, seed: int | None) -> None:
        """Called at each reset. If you keep any state, forget it all after one with a `seed`."""


class ActionCriterion(_OwnCriterion, ABC):
    """Your own rule on actions. Like the median split, it reclassifies the whole window."""

    @abstractmethod
    def defections(self, firm: int, counts: np.ndarray) -> ArrayLike:
        """One boolean per action of `firm`, given how often it played each in the window."""


class StepCriterion(_OwnCriterion, ABC):
    """Your own rule on steps. An answer stands for as long as its step is in the window."""

    @abstractmethod
    def defected(self, firm: int, actions: np.ndarray, rewards: np.ndarray) -> bool:
        """Whether `firm` just defected. Actions count from 0; an absent agent's is −1.

        They are in the grid's order, and `env.aggressive` says which end of it is aggressive.
        """


@dataclass(frozen=True)
class OffPath:
    """A defection is any step off a known path: `criterion="path"`.

    Attributes:
        path: Joint actions, repeated from the start of each episode. Monopoly by default.
    """

    path: Sequence[Sequence[int]] | None = None


@dataclass(frozen=True)
class RewardPercentile:
    """A defection is a reward advantage in the top `share` so far: `criterion="percentile"`."""

    share: float = 0.1


CRITERIA: dict[str, Any] = {
    "median": None,
    "path": OffPath(),
    "nash": None,
    "percentile": RewardPercentile(),
}
"""Each name with its default arguments, or None if it takes none."""


def criterion_from(table: Mapping[str, Any]) -> OffPath | RewardPercentile:
    """A criterion with arguments, as an experiment file spells it: its `name`, and those."""
    name = checks.choice("curb.criterion.name", table.get("name"), ("path", "percentile"))
    options = {key: value for key, value in table.items() if key != "name"}
    for key in options:
        checks.choice("key in [curb.criterion]", key, vars(CRITERIA[name]))
    return replace(CRITERIA[name], **options)


class CriterionState(NamedTuple):
    """A criterion as arrays.

    Attributes:
        levels: Each firm's distinct reward advantages so far, ascending, and their `counts`.
        quantiles: Per firm: levels `used`, advantages `seen`, the level `at` which the quantile
            lies, and the count `below` that level.
    """

    kind: int
    path: np.ndarray
    share: float
    levels: np.ndarray
    counts: np.ndarray
    quantiles: np.ndarray


class Percentile(CriterionState):
    """The percentile criterion. With a class of its own, no other criterion waits for its code."""


def make_criterion(criterion: Any, window: Window, payoffs: Payoffs) -> CriterionState:
    """Set a criterion up, and mark the keys that are defections from the start."""
    n_firms = len(window.firms)  # Where a market switches, each counts once for every regime.
    regimes = range(n_firms // len(payoffs.shape))
    path, share, n_levels = np.zeros((1, n_firms), np.int64), 0.0, 1
    if isinstance(criterion, str):
        criterion = CRITERIA[checks.choice("criterion", criterion, CRITERIA)] or criterion

    if isinstance(criterion, ActionCriterion):
        kind = BY_ACTION
    elif isinstance(criterion, StepCriterion):
        kind = OWN_STEP
    elif type(criterion) is OffPath:
        kind, path = PATH, np.hstack([_path(criterion, payoffs, each) for each in regimes])
    elif type(criterion) is RewardPercentile:
        kind, n_levels = PERCENTILE, MAX_LEVELS
        share = checks.number("share", criterion.share, above=0, below=1)
    elif criterion == "median":
        kind = MEDIAN
    elif criterion == "nash":
        kind = BY_ACTION
        for regime, (firm, count) in itertools.product(regimes, enumerate(payoffs.shape)):
            market = payoffs.stage(regime, "criterion='nash'")
            market.table("criterion='nash'", "use the median criterion")
            best = np.moveaxis(market.profits[..., firm], firm, 0).reshape(count, -1).max(axis=1)
            for action in np.flatnonzero(best <= market.nash.profits[firm]).tolist():
                window.defects[regime * market.n_firms + firm, flip(window, firm, action)] = True
    else:
        raise ValueError(
            f"criterion={criterion!r} is not valid: use one of {', '.join(CRITERIA)}, or an "
            "instance of your own subclass of ActionCriterion or StepCriterion."
        )
    if kind not in (MEDIAN, BY_ACTION):
        window.defects[:, 1] = True
    quantiles = records(n_firms, used=np.int64, seen=np.int64, at=np.int64, below=np.int64)
    levels = np.zeros((n_firms, n_levels))
    made = Percentile if kind == PERCENTILE else CriterionState
    return made(kind, path, share, levels, np.zeros(levels.shape, np.int64), quantiles)


def _path(criterion: OffPath, payoffs: Payoffs, regime: int) -> np.ndarray:
    if criterion.path is None:
        market = payoffs.stage(regime, "criterion='path' without a path")
        return np.array([market.cooperation], np.int64)
    n_actions = payoffs.shape
    path, n_firms = checks.finite_array("path", criterion.path), len(n_actions)
    if path.ndim != 2 or path.shape[1] != n_firms or len(path) == 0:
        raise checks.invalid("path", criterion.path, f"list joint actions of {n_firms} firms")
    return np.array([checks.actions("action", "path", row, n_actions) for row in path.tolist()])


@jit
def classify(
    criterion: CriterionState,
    window: Window,
    first: int,
    firm: int,
    period: Period,
    since_reset: int,
) -> None:
    """Set the rank and key of a firm's move. A `StepCriterion` has set its key already.

    `first` is where the firms of the period's regime begin in the window.
    """
    entry, action = window.firms[first + firm], period.moves[firm]
    if action == ABSENT:
        entry.rank = entry.key = ABSENT
        return
    entry.rank = flip(window, firm, action)
    if criterion.kind <= BY_ACTION:
        entry.key = entry.rank
    elif criterion.kind != OWN_STEP:
        entry.key = is_defection(criterion, firm, period, since_reset)


@jit
def classifies_repeats_alike(criterion: CriterionState) -> bool:
    """Whether a step that comes again gets the same keys, and leaves the criterion as it was."""
    return criterion.kind <= BY_ACTION or (criterion.kind == PATH and len(criterion.path) == 1)


@rule
def is_defection(criterion: CriterionState, firm: int, period: Period, since_reset: int) -> bool:
    """The answer of a criterion that judges each step. By default, whether it is off the path."""
    first = first_of(period.regime, len(period.moves), criterion.path.shape[1])
    return period.moves[firm] != criterion.path[since_reset % len(criterion.path), first + firm]


@jit
def _place_of(criterion: CriterionState, firm: int, value: float) -> int:
    """The place of `value` among the firm's levels, which makes room for it while it can."""
    levels, counts = criterion.levels[firm], criterion.counts[firm]
    quantile = criterion.quantiles[firm]
    place = int(np.searchsorted(levels[: quantile.used], value))
    if place < quantile.used and levels[place] == value:
        return place
    if quantile.used == len(levels):
        last = place == quantile.used
        lower_is_nearer = place > 0 and (last or value - levels[place - 1] < levels[place] - value)
        return place - lower_is_nearer
    for k in range(quantile.used, place, -1):
        levels[k], counts[k] = levels[k - 1], counts[k - 1]
    levels[place], counts[place] = value, 0
    quantile.at += quantile.used > 0 and place <= quantile.at
    quantile.used += 1
    return place


@is_defection.case(Percentile)
def _in_top_share(criterion: Percentile, firm: int, period: Period, since_reset: int) -> bool:
    """Count an advantage, and compare it with `numpy.quantile(..., method="inverted_cdf")`."""
    own = first_of(period.regime, len(period.moves), len(criterion.counts)) + firm
    counts, quantile = criterion.counts[own], criterion.quantiles[own]
    place = _place_of(criterion, own, _advantage(firm, period.actions, period.rewards))
    counts[place] += 1
    quantile.seen += 1
    quantile.below += place < quantile.at
    target = (1 - criterion.share) * quantile.seen
    while quantile.below >= target:
        quantile.at -= 1
        quantile.below -= counts[quantile.at]
    while quantile.below + counts[quantile.at] < target:
        quantile.below += counts[quantile.at]
        quantile.at += 1
    return place >= quantile.at


@jit
def _advantage(firm: int, actions: np.ndarray, rewards: np.ndarray) -> float:
    total, rivals = 0.0, 0
    for rival in range(len(actions)):
        if rival != firm and actions[rival] != ABSENT:
            total += rewards[rival]
            rivals += 1
    return rewards[firm] - total / rivals if rivals else 0.0
