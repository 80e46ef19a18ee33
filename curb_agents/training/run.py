"""A run in progress: an environment, its learners and its record."""

from collections.abc import Callable
from typing import Any

from pettingzoo import ParallelEnv

from curb_agents import archives
from curb_agents.learners.protocol import Learners, close_all, make_learners
from curb_agents.training import freezing, transitions
from curb_agents.training.curves import (
    Recording,
    benchmarks_of,
    coarsen,
    columns_of,
    latest_point,
    make_recording,
    read_curves,
)
from curb_agents.training.result import Result
from curb_envs import checks
from curb_envs.play.env import market_of
from curb_envs.play.game import Game
from curb_jit import Arrays, arrays_in, prefixed, refresh, under
from curb_wrappers import find_curb
from curb_wrappers.remedy import remedies_of
from curb_wrappers.rules import add_measures

Log = Callable[[dict[str, float], int], object]
PATIENCE, POINTS = 100_000, 200
MAX_STEPS = 10**12
CHECKPOINT_VERSION = 2
"""Version 1 also held the window's counts, which are ignored: they are made anew on restoring."""


class Run:
    """One seed's training, which an engine advances. Arguments are those of `train`."""

    def __init__(
        self,
        env: ParallelEnv,
        learners: Learners,
        steps: int,
        seed: int = 0,
        until_converged: bool = False,
        patience: int = PATIENCE,
        points: int = POINTS,
        log: Log | None = None,
    ) -> None:
        if not (log is None or callable(log)):
            raise checks.invalid("log", log, "pass a function of a dict of figures and the step")
        if not isinstance(env, ParallelEnv):
            raise ValueError(f"env={env!r} is not a PettingZoo ParallelEnv: use parallel_env().")
        refresh()
        self.env, self.curb = env, find_curb(env)
        self.market, self.market_env = market_of(env), env.unwrapped
        self.remedies, self._log = remedies_of(env), log
        self._action_name = self.market.action_name if self.market else "action"
        self.steps = checks.integer("steps", steps, at_least=1, at_most=MAX_STEPS)
        self.seed = checks.integer("seed", seed)
        self.points = checks.integer("points", points, at_least=1)
        patience = checks.integer("patience", patience, at_least=1, at_most=MAX_STEPS)
        until_converged = checks.flag("until_converged", until_converged)
        n_firms = len(env.possible_agents)
        self.recording = make_recording(n_firms, self.steps, self.points, patience, until_converged)
        self.learners: dict[Any, Any] = make_learners(env, learners, self.seed, self.steps)
        self.can_converge = all(hasattr(each, "policy_changes") for each in self.learners.values())
        if until_converged and not self.can_converge:
            raise ValueError(
                "until_converged=True needs learners that count their `policy_changes`, as "
                "QLearner does: train these for a fixed number of steps."
            )
        transitions.require_alternatives(env, self.learners.values())
        transitions.require_injection(env, self.learners)
        self.observations, _ = env.reset(seed=self.seed)
        self._injects_until = freezing.injects_until(env, self.learners.values(), self.steps)
        self.kernels: dict[str, Any] = {}  # What engines keep from one chunk to the next.

    @property
    def taken(self) -> int:
        """The steps taken so far."""
        return int(self.recording.clock["steps"][0])

    @property
    def finished(self) -> bool:
        converged = self.recording.until_converged and bool(self.recording.clock["converged_at"][0])
        return converged or self.taken >= self.steps

    def cores(self) -> tuple[Game, Any, Recording]:
        """What every compiled engine takes: the game, all remedies as one, and the recording."""
        return self.market_env.game, self.remedies.core, self.recording

    def generators(self) -> tuple[Any, ...]:
        """Each learner's generator, the market's, and the one that injection draws from."""
        market = self.market_env
        return *(each.rng for each in self.learners.values()), market.rng, (self.curb or market).rng

    def prepare(self) -> int:
        """Get ready to go on, and return how many steps an engine may take without a pause."""
        if self.taken == self.recording.edges[-1]:
            coarsen(self.recording)
        edges = self.recording.edges
        pause = edges[edges.searchsorted(self.taken, "right") if self._log else -1]
        free = min(self.steps, int(pause)) - self.taken
        if self.market:
            injects = self.market_env.game.injects[0] = self.taken < self._injects_until
            free = min(free, self._injects_until - self.taken) if injects else free
        if self.market and self.market_env.periods_left == 0:
            self.observations, _ = self.env.reset()
        return min(free, (self.market_env.periods_left if self.market else None) or free)

    def log_latest(self) -> None:
        """Tell the user's `log` of a point of the curves, if the latest step has completed one."""
        if self._log and (self.finished or self.taken in self.recording.edges):
            point = latest_point(self.recording, self.market, self._measures_tv)
            columns = columns_of(point, self._action_name)
            self._log({name: float(column[0]) for name, column in columns.items()}, self.taken)

    def close(self) -> None:
        if self.market:
            self.market_env.game.injects[0] = True
        close_all(self.learners.values())

    def result(self, engine: str) -> Result:
        curves, final = read_curves(self.recording, self.points, self.market, self._measures_tv)
        return Result(
            collusion_index=float(final.collusion_index[0]),
            profits=final.profits[0],
            actions=final.actions[0],
            consumer_surplus=float(final.consumer_surplus[0]),
            tv=final.tv[0],
            penalty=final.penalty[0],
            steps=self.taken,
            converged_at=int(self.recording.clock["converged_at"][0]) or None,
            seed=self.seed,
            engine=engine,
            state=self.market_env.state_index if self.market else None,
            curves=curves,
            learners=self.learners,
            position=freezing.position_of(self.env),
            displays=tuple(freezing.displays_of(self.env)),
            action_name=self._action_name,
            benchmarks=benchmarks_of(self.market) if self.market else None,
        )

    def snapshot(self) -> Arrays:
        """A checkpoint of a run whose parts are all built in."""
        arrays = self._changing()
        arrays |= {name: archives.rng_state(rng) for name, rng in self._streams().items()}
        for agent, learner in self.learners.items():
            arrays |= prefixed(agent, learner.snapshot())
        return {name: array.copy() for name, array in arrays.items()}

    def restore(self, arrays: Arrays) -> None:
        """Go on from the checkpoint of a run with the same arguments."""
        archives.restore(self._changing(), arrays)
        for remedy in self.remedies:
            remedy.restored()
        for name, rng in self._streams().items():
            archives.set_rng_state(rng, arrays[name])
        for agent, learner in self.learners.items():
            learner.restore(under(agent, arrays))
        self.catch_up()

    def catch_up(self) -> None:
        """Bring the Python side up to date with arrays that were changed in place."""
        base = self.market_env
        self.observations = base.show(self.remedies.states_shown(base))
        if base.periods_left == 0:
            base.agents = []

    @property
    def _measures_tv(self) -> bool:
        return bool(self.remedies.having(add_measures))

    def _changing(self) -> Arrays:
        arrays = prefixed("tape", arrays_in(self.recording))
        for remedy in self.remedies:
            arrays |= prefixed(remedy.key, remedy.arrays())
        return {**arrays, "position": self.market_env.game.position}

    def _streams(self) -> dict[str, Any]:
        curb = {"curb_rng": self.curb.rng} if self.curb else {}
        return {"market_rng": self.market_env.rng, **curb}
