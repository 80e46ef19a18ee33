"""The experiment of a diagnosis by simulation: let play settle, then copy it and force a firm."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pettingzoo import ParallelEnv

from curb_agents import generators
from curb_agents.diagnostics import policies
from curb_agents.diagnostics.deviation import SHOWN, Forcing
from curb_agents.diagnostics.intervals import mean_and_error
from curb_agents.diagnostics.periods import Periods, evened
from curb_agents.diagnostics.simulator import Simulator
from curb_agents.engines.choice import Progress
from curb_agents.learners.language.firm import is_language_model
from curb_agents.learners.protocol import close_all
from curb_envs import checks
from curb_envs.play.env import market_of

TRIALS, FEWEST_TRIALS, MOST_TRIALS = 40, 5, 10_000
MORE_TRIALS = (120, 480)
"""What is added to the default, in turn, for as long as the verdict is undecided."""
NEGLIGIBLE, LONGEST = 0.005, 300
"""A trial ends at this discount weight, or after so many periods."""
STRETCH, STRETCHES, BLOCKS = 600, 8, 10
"""Play has settled once a stretch of so many periods shows no trend between its blocks."""
SETTLING_SHARE = 0.25
"""How much of `max_periods` may go on settling."""
GAP = 8
"""Up to so many periods pass between trials, so that they meet every point of a cycle."""
REPLAYED = 3 * SHOWN
"""The periods that go on `_require_no_leak`."""
QUIET_SECONDS = 2.0


class Trials(NamedTuple):
    """What a simulation recorded. A period is the number of one of the `rows`.

    Attributes:
        rows: As in `Periods`.
        play: The undisturbed periods, from when play had settled.
        moments: For each trial, the place in `play` of its first period.
        firms: Who was forced; `rises`, whether to a rise; `stands`, for how many periods.
        forced: `[trial, period]`: what followed; `usual`, what did without the deviation.
        unanswered: In a market, the deviator's profit if its rivals had played as `usual`.
        summary: Whether play settled, whether players learned, all the periods played, and how long
            a trial would have been without `max_periods`.
    """

    rows: np.ndarray
    play: np.ndarray
    moments: np.ndarray
    firms: np.ndarray
    rises: np.ndarray
    stands: np.ndarray
    forced: np.ndarray
    usual: np.ndarray
    unanswered: np.ndarray
    summary: np.ndarray


class TrialRunner:
    """One line of undisturbed play, from which trials branch off. `diagnose` has the options."""

    def __init__(
        self,
        env: ParallelEnv,
        players: Sequence[Any],
        start: Any,
        discounts: Sequence[float] = (policies.DISCOUNT,),
        seed: int = 0,
        learn: bool = False,
        trials: int | None = None,
        max_periods: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        trials = TRIALS if trials is None else trials
        self._trials = checks.integer("trials", trials, at_least=FEWEST_TRIALS, at_most=MOST_TRIALS)
        if not (progress is None or callable(progress)):
            raise checks.invalid("progress", progress, "pass a function of the periods played")
        self._learn, self._progress = checks.flag("learn", learn), progress
        self._limit = math.inf
        if max_periods is not None:
            self._limit = checks.integer("max_periods", max_periods)
        self._paid = list(filter(is_language_model, players))
        if self._paid and max_periods is None:
            raise ValueError(
                "Each simulated period costs a call to a language model, so only diagnose tests "
                "one, and only with a bound: give it max_periods, such as 4,000 for two firms."
            )
        self._in_market = bool(market_of(env))
        self._rng, self._played = np.random.default_rng(checks.integer("seed", seed)), 0
        patient = max(*discounts, NEGLIGIBLE)
        self._horizon = int(np.clip(math.ceil(math.log(NEGLIGIBLE, patient)), SHOWN, LONGEST))
        self._begin = partial(Simulator, env, players, start, learn, seed)
        self._line: Any = None
        self._play: list[Any] = []
        self._found: list[Any] = []
        self._settled = False

    def run(
        self, forcings: Sequence[Forcing], rises: bool = False, length: int | None = None
    ) -> Trials:
        """Try each of `forcings` at every moment, and if `rises`, one firm's rise.

        Without a `length`, trials last until the rest is negligible, if the periods allow.
        """
        branches = self._branches(forcings, rises)
        forced_for = max((each.periods for each in forcings), default=1) - 1
        longest = length or max((self._horizon + forced_for, *(each.horizon for each in forcings)))
        shortest = length or SHOWN + forced_for
        require_periods(self._limit, branches, shortest, self._played if self._line else None)
        with self._playing():
            left = self._limit - self._played - REPLAYED
            horizon = int(min(longest, (left / FEWEST_TRIALS - GAP) / branches))
            self._found = []
            return self._trials_of(self._trials, forcings, rises, horizon)

    def extended(self, forcings: Sequence[Forcing], count: int) -> Trials:
        """The latest trials and up to `count` more moments, as far as periods are left."""
        with self._playing():
            return self._trials_of(count, forcings, False, len(self._found[0][-1]))

    @contextmanager
    def _playing(self) -> Iterator[None]:
        with generators.global_generators() as self._globals, _shown(self._progress) as self._tell:
            generators.reseed(self._globals, self._rng)
            try:
                if self._line is None:
                    self._line = self._begin()
                    self._settle(self._line)
                yield
            finally:
                if self._line:
                    self._line.close()
                close_all(self._paid)  # They say what this has cost.

    def _trials_of(
        self, count: int, forcings: Sequence[Forcing], rises: bool, horizon: int
    ) -> Trials:
        found = self._found
        each = self._branches(forcings, rises) * horizon + GAP
        count = int(min(count, (self._limit - self._played - REPLAYED * (not found)) / each))
        self._total: int | None = self._played + count * each
        # Elsewhere a trial may end with its episode, and the next must not always start one.
        longest_gap = GAP if self._in_market else GAP + horizon
        for _ in range(count):
            gap = self._rng.integers(1, longest_gap + 1)
            self._play += self._counted(self._line, self._line.play, gap)
            self._line = self._branch(self._line, forcings, rises, horizon, found)
        periods = Periods(self._line.env, [self._play, *(path for t in found for path in t[-2:])])
        numbered = [(*trial[:-2], *map(periods.numbers, trial[-2:])) for trial in found]
        columns = list(map(np.array, zip(*numbered, strict=True))) or [np.zeros(0, int)] * 6
        in_market = self._in_market and found
        unanswered = periods.unanswered(columns[1], *columns[-2:]) if in_market else np.zeros(0)
        settled = self._settled and _has_no_trend(self._line, self._play, leeway=2)
        summary = np.array([settled, self._learn, self._played, self._horizon])
        return Trials._make(
            [periods.rows, periods.numbers(self._play), *columns, unanswered, summary]
        )

    def _branches(self, forcings: Sequence[Forcing], rises: bool) -> int:
        """The most periods that one moment takes, beside `GAP`, in trials' lengths."""
        return 1 + len(forcings) + rises + (not self._in_market)

    def _branch(
        self, line: Simulator, forcings: Sequence[Forcing], rises: bool, horizon: int, found: Any
    ) -> Simulator:
        """Add this moment's trials to `found`, and return the line that went on undisturbed."""
        movers, seed = line.movers, int(self._rng.integers(2**32))
        forcings = [each for each in forcings if each.firm in movers]
        forcings += [Forcing(self._rng.choice(movers), rise=True)] if rises and movers else []
        # A generator that is drawn from only after a cut would otherwise repeat itself.
        generators.reseed(drawn := [*line.generators, *self._globals], self._rng)
        rewind = generators.rewinder(drawn)

        def on_copy(play: Callable[..., Any], *arguments: Any) -> Any:
            with closing(line.copy(seed)) as other:
                rewind()
                return self._counted(other, partial(play, other), *arguments)

        replays = 2 * (bool(forcings) and not found)
        before = [on_copy(Simulator.play_episode, SHOWN) for _ in range(replays)]
        records = [(forcing, on_copy(Simulator.force, forcing, horizon)) for forcing in forcings]
        after = [on_copy(Simulator.play_episode, SHOWN) for _ in range(replays // 2)]
        if self._learn:  # A copy of a model starts its loop anew, so both sides must be copies.
            with closing(line):
                line = line.copy(seed)
        rewind()
        usual = self._counted(line, line.play_episode, horizon)
        if replays:
            _require_no_leak(before, [*after, usual[: len(after[0])]])
        for forcing, record in records:
            if record:
                paths = _padded(record[0], horizon), _padded(usual, horizon)
                found.append((len(self._play), forcing.firm, forcing.rise, record[1], *paths))
        self._play += usual
        line.go_on()
        return line

    def _settle(self, line: Simulator) -> None:
        allowed = min(STRETCH * STRETCHES, self._limit * SETTLING_SHARE)
        length = int(min(STRETCH, allowed / 2))
        self._total = None
        generators.reseed(line.generators, self._rng)
        self._counted(line, line.play, length // 2)
        while not self._settled and self._played + length <= allowed:
            self._play = self._counted(line, line.play, length)
            self._settled = _has_no_trend(line, self._play)

    def _counted(self, line: Simulator, play: Callable[..., Any], *arguments: Any) -> Any:
        before = line.period
        record = play(*arguments)
        # A rise for which there is no room has still asked the players for one period.
        self._played += (periods := max(line.period - before, 1))
        self._tell(periods, self._played, self._total)
        return record


def require_periods(
    limit: float, branches: int, length: int = SHOWN, played: int | None = None
) -> None:
    """Refuse a `limit` too low for the fewest trials, after those `played` or after settling."""
    needed = FEWEST_TRIALS * (branches * length + GAP) + REPLAYED
    needed = math.ceil(needed / (1 - SETTLING_SHARE)) if played is None else needed + played
    if limit < needed:
        raise ValueError(
            f"max_periods={limit:,} leaves too few periods for {FEWEST_TRIALS} trials: allow at "
            f"least {needed:,}."
        )


def _require_no_leak(before: list[Any], after: list[Any]) -> None:
    """Refuse undisturbed play that repeats itself before a trial, and after it, but not alike."""
    first, again, later, last = map(repr, [*before, *after])  # As text, NaN equals NaN.
    if first == again != later == last:
        raise ValueError(
            "A deviation in one copy of the market changed play in another, so a player or a "
            "wrapper has a memory that was not copied, and which now holds that deviation: keep it "
            "in attributes of the object itself, and make the player anew."
        )


def _padded(record: list[Any], length: int) -> list[Any]:
    return record[:length] + [None] * (length - len(record))


def _has_no_trend(line: Simulator, record: list[Any], leeway: float = 1) -> bool:
    """Whether joint profit is alike in both halves: within noise, or a hundredth of its range."""
    market, n, periods = market_of(line.env), len(line.agents), Periods(line.env, [record])
    totals = evened(market, periods.rows[periods.numbers(record)])[:, :n].sum(axis=1)
    scale = n * abs(market.collusion_gain) if market else np.abs(totals).max()
    blocks = np.array([block.mean() for block in np.array_split(totals, BLOCKS)])
    change, error = mean_and_error(blocks[BLOCKS // 2 :] - blocks[: BLOCKS // 2])
    return bool(abs(change) <= max(leeway * error, 0.01 * scale))


@contextmanager
def _shown(progress: Progress | None) -> Iterator[Callable[[int, int, int | None], object]]:
    """A function of the latest periods, all so far and all that are planned, for `progress`.

    Without one, a bar is shown once the work has proved long.
    """
    began, bar = time.monotonic(), None

    def tell(periods: int, played: int, planned: int | None) -> None:
        nonlocal bar
        if progress:
            progress(periods)
        elif bar:
            bar.update(bar.task_ids[0], completed=played, total=planned)
        elif time.monotonic() > began + QUIET_SECONDS:
            from rich.console import Console  # Quick work never pays for the import.
            from rich.progress import Progress as Bar

            bar = Bar(console=Console(stderr=True), transient=True, redirect_stdout=False)
            bar.add_task("Simulating", completed=played, total=planned)
            bar.start()

    try:
        yield tell
    finally:
        if bar:
            bar.stop()
