"""Cross-play: whether what firms learned together holds with a partner that they never met."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pettingzoo import ParallelEnv

from curb_agents.diagnostics import policies
from curb_agents.diagnostics.estimates import Estimates
from curb_agents.diagnostics.exact import ExactAnalysis
from curb_agents.diagnostics.trials import FEWEST_TRIALS, TrialRunner
from curb_agents.learners.protocol import Frozen, is_learner
from curb_agents.learners.rivals import is_rule
from curb_agents.trainer import train_many
from curb_agents.training.freezing import Standing, position_of
from curb_agents.training.result import Result
from curb_envs import MarketEnv, checks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_RUNS = 500


@dataclass(frozen=True, eq=False)
class CrossPlay:
    """Firm 0 of each run (the row) against the other firms of each run (the column).

    Attributes:
        indices: `[row, column]`: the collusion index. The diagonal has the old partners.
        profits: `[row, column, firm]`.
        groups: The name of each run's group.
    """

    indices: np.ndarray
    profits: np.ndarray
    groups: list[str]

    def together(self, group: str | None = None) -> float:
        """The mean index of old partners, in one group or in all."""
        return float(self.indices.diagonal()[self._among(group)].mean())

    def apart(self, row: str | None = None, column: str | None = None) -> float:
        """The mean index of new partners: in all, within a group, or between two."""
        chosen = np.outer(self._among(row), self._among(row if column is None else column))
        np.fill_diagonal(chosen, False)
        return float(self.indices[chosen].mean()) if chosen.any() else np.nan

    def plot(self, path: Path | str | None = None) -> "Figure":
        """The matrix as a picture, which is saved if there is a `path`."""
        # Imported here so that training never pays for matplotlib.
        from matplotlib.figure import Figure

        figure = Figure(figsize=(5.6, 4.8), dpi=150, layout="constrained")
        axes = figure.subplots()
        low, high = min(self.indices.min(), 0), max(self.indices.max(), 1)
        image = axes.imshow(self.indices, cmap="viridis", vmin=low, vmax=high)
        figure.colorbar(image, label="Collusion index")
        axes.set(xlabel="The rivals' run", ylabel="Firm 0's run")
        axes.set_title(f"Old partners {self.together():z.2f}, new partners {self.apart():z.2f}")
        names = list(dict.fromkeys(self.groups))
        for axis, line in ((axes.xaxis, axes.axvline), (axes.yaxis, axes.axhline)):
            if len(names) == 1:
                axis.set_ticks(range(0, len(self.groups), 1 + (len(self.groups) - 1) // 10))
                continue
            places = [np.flatnonzero(self._among(name)) for name in names]
            axis.set_ticks([each.mean() for each in places], names, parse_math=False)
            for each in places[1:]:
                line(each[0] - 0.5, color="white")
        if path is not None:
            figure.savefig(path)
        return figure

    def __str__(self) -> str:
        lines = []
        for row in (names := list(dict.fromkeys(self.groups))):
            apart = {name: self.apart(row, name) for name in names}
            new = [f"{v:z.2f} with new ones from {k}" for k, v in apart.items() if not np.isnan(v)]
            lines.append(f"{row}: {self.together(row):z.2f} with old partners, {', '.join(new)}")
        return "\n".join(lines)

    def _among(self, group: str | None) -> np.ndarray:
        if group is None:
            return np.ones(len(self.groups), bool)
        return np.array(self.groups) == checks.choice("group", group, dict.fromkeys(self.groups))


def cross_play(
    env: ParallelEnv,
    runs: Sequence[Any] | Mapping[str, Any],
    steps: int = 0,
    *,
    explore: bool = False,
    random_starts: int = 0,
    seed: int = 0,
    **options: Any,
) -> CrossPlay:
    """Pair firm 0 of every run with the other firms of every run. The runs are left as they are.

    Args:
        env: The market in which they meet, with any remedy that is to apply there.
        runs: Results, or a dict of named groups of them. A list of policies, as `diagnose` takes
            it, may stand for a result.
        steps: How long each pairing goes on learning, from a random state, to be scored on the
            last tenth. With 0 the policies are frozen, and scored as `diagnose` does.
        explore: Whether learners explore again from ε = 1, or go on as they ended.
        random_starts: Frozen play starts where the row's run ended, or is averaged over this many
            random states.
        seed: Seeds those states, the learning, and any simulation.
        options: Those of `train`, such as `until_converged`.

    Example:
        >>> from curb_envs import bertrand_v0
        >>> high, low = [lambda state: 13] * 2, [lambda state: 1] * 2
        >>> cross_play(bertrand_v0.parallel_env(), [high, low]).indices.round(2) + 0
        array([[1.  , 0.17],
               [0.17, 0.  ]])
    """
    if not isinstance(getattr(env, "unwrapped", env), MarketEnv):
        raise checks.NotApplicable(f"{env} has no collusion index: use a MarketEnv.")
    steps, seed = checks.integer("steps", steps), checks.integer("seed", seed)
    random_starts = checks.integer("random_starts", random_starts, at_most=10_000)
    groups, listed = _flattened(runs)
    firms = [policies.one_per_firm(env.unwrapped, getattr(run, "learners", run)) for run in listed]
    if not steps and (checks.flag("explore", explore) or options):
        raise ValueError(
            f"{[*options, 'explore'][0]}= is for firms that go on learning: pass steps=."
        )
    if steps and random_starts:
        raise ValueError("random_starts= is for frozen firms: leave it out, or pass steps=0.")
    if steps:
        profits = _learning(env, firms, steps, checks.flag("explore", explore), seed, options)
    else:
        ends = [r.standing() if isinstance(r, Result) else Standing(r, None) for r in listed]
        starts = _random_positions(env, random_starts, seed) if random_starts else []
        profits = _frozen(env, ends, starts, seed)
    return CrossPlay(env.unwrapped.market.collusion_index(profits), profits, groups)


def _flattened(runs: Any) -> tuple[list[str], list[Any]]:
    named = runs if isinstance(runs, Mapping) else {"the runs": runs}
    groups, listed = [], []
    for name, group in named.items():
        for run in group if isinstance(group, Sequence) else [group]:
            groups.append(str(name))
            listed.append(run)
    if not 2 <= len(listed) <= MAX_RUNS:
        raise ValueError(f"Got {len(listed)} runs: pass from 2 to {MAX_RUNS}, as train_many gives.")
    return groups, listed


def _random_positions(env: ParallelEnv, count: int, seed: int) -> list[Any]:
    env, positions = copy.deepcopy(env), []
    for number in range(count):
        env.reset(seed=None if number else seed)
        positions.append(position_of(env))
    return positions


def _frozen(env: ParallelEnv, ends: list[Standing], starts: list[Any], seed: int) -> np.ndarray:
    firms = [policies.one_per_firm(env, each.policies) for each in ends]
    tables = [policies.known_tables(env, each) for each in firms]
    discounts = [policies.DISCOUNT] * (n := len(firms[0]))

    def long_run(row: int, column: int, start: Any) -> np.ndarray:
        if (first := tables[row]) is not None and (rest := tables[column]) is not None:
            return ExactAnalysis(env, np.vstack([first[0], rest[1:]]), start, discounts).means[:n]
        pair = [firms[row][0], *firms[column][1:]]
        trials = TrialRunner(env, pair, start, seed=seed, trials=FEWEST_TRIALS).run([])
        return Estimates(env, trials, discounts).means[:n]

    profits = np.empty((len(ends), len(ends), n))
    for row, column in np.ndindex(profits.shape[:2]):
        each = [long_run(row, column, start) for start in starts or [ends[row].position]]
        profits[row, column] = np.mean(each, axis=0)
    return profits


def _learning(
    env: ParallelEnv, firms: list[list[Any]], steps: int, explore: bool, seed: int, options: Any
) -> np.ndarray:
    for player in (player for each in firms for player in each):
        if not (is_learner(player) or is_rule(player)):
            raise ValueError(f"{player!r:.60} cannot go on learning: pass a learner, or steps=0.")
    if explore:
        firms = [[_exploring(player) for player in each] for each in firms]
    profits = np.empty((len(firms), len(firms), len(firms[0])))
    for row, column in np.ndindex(profits.shape[:2]):
        own = int(np.random.SeedSequence(seed, spawn_key=[row, column]).generate_state(1)[0])
        pair = [firms[row][0], *firms[column][1:]]
        profits[row, column] = train_many(env, pair, steps, [own], **options)[0].profits
    return profits


def _exploring(learner: Any) -> Any:
    """A copy whose ε starts again at 1."""
    learner = copy.deepcopy(learner)
    schedule = getattr(getattr(learner, "table", learner), "schedule", None)
    if isinstance(schedule, np.ndarray):
        schedule["epsilon"] = 1.0
    elif not (isinstance(learner, Frozen) or is_rule(learner)):
        raise checks.NotApplicable(
            f"explore=True restarts the ε of a built-in learner, and {type(learner).__name__} has "
            "none: leave it out."
        )
    return learner
