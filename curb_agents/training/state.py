"""A run in progress: an environment, its learners and its record."""

from collections.abc import Sequence
from typing import Any

from pettingzoo import ParallelEnv

from curb_agents import archives
from curb_agents.learners.protocol import LearnerSpec, close_all, make_learners
from curb_agents.training.freezing import (
    BeforeInjection,
    Standing,
    can_bend,
    freeze_at,
    frozen_copy,
)
from curb_agents.training.position import displays_of, position_of
from curb_agents.training.result import Result, read_tape
from curb_agents.training.tape import coarsen, make_tape
from curb_agents.training.teaching import require_alternatives, warn_of_penalty_only
from curb_envs import MarketEnv
from curb_envs.play.env import market_of
from curb_envs.support import checks
from curb_envs.support.arrays import Arrays, arrays_in, prefixed, under
from curb_envs.support.jit import refresh
from curb_wrappers import find_curb
from curb_wrappers.injection.own import has_own_lessons
from curb_wrappers.remedy import remedies_of, states_shown
from curb_wrappers.rules import add_measures
from curb_wrappers.stack import combine

MAX_STEPS = 10**12
CHECKPOINT_VERSION = 2
"""Version 1 also held the window's counts, which are ignored: they are made anew on restoring."""


class Run:
    """One seed's training, which an engine advances. Arguments are those of `train`."""

    def __init__(
        self,
        env: ParallelEnv,
        learners: LearnerSpec | Sequence[LearnerSpec],
        steps: int,
        seed: int = 0,
        *,
        until_converged: bool = False,
        patience: int = 100_000,
        points: int = 200,
    ) -> None:
        if not isinstance(env, ParallelEnv):
            raise ValueError(f"env={env!r} is not a PettingZoo ParallelEnv: use parallel_env().")
        refresh()
        self.env, self.curb = env, find_curb(env)
        self.market = market_of(env)
        self.remedies = remedies_of(env)
        self.steps = checks.integer("steps", steps, at_least=1, at_most=MAX_STEPS)
        self.seed = checks.integer("seed", seed)
        self.tape = make_tape(
            len(env.possible_agents),
            self.steps,
            checks.integer("points", points, at_least=1),
            checks.integer("patience", patience, at_least=1, at_most=MAX_STEPS),
            checks.flag("until_converged", until_converged),
        )
        self.learners: dict[Any, Any] = make_learners(env, learners, self.seed, self.steps)
        self.can_converge = all(hasattr(each, "policy_changes") for each in self.learners.values())
        if until_converged and not self.can_converge:
            raise ValueError(
                "until_converged=True needs learners that count their `policy_changes`, as "
                "QLearner does: train these for a fixed number of steps."
            )
        require_alternatives(env, self.learners.values())
        warn_of_penalty_only(self.curb, self.learners.items())
        self.observations, _ = env.reset(seed=self.seed)
        self.freeze_at = freeze_at(self.curb, self.learners.values(), self.steps)
        self._frozen: Standing | None = None

    @property
    def taken(self) -> int:
        """The steps taken so far."""
        return int(self.tape.clock["steps"][0])

    @property
    def finished(self) -> bool:
        converged = self.tape.until_converged and bool(self.tape.clock["converged_at"][0])
        return converged or self.taken >= self.steps

    @property
    def measures_tv(self) -> bool:
        return any(add_measures.has_case(remedy.core) for remedy in self.remedies)

    def remedy_core(self) -> Any:
        """All remedies as the one core that a compiled engine takes."""
        return combine([remedy.core for remedy in self.remedies])

    def generators(self) -> tuple[Any, ...]:
        """Each learner's generator, the market's, and the one that injection draws from."""
        market = self.env.unwrapped
        return *(each.rng for each in self.learners.values()), market.rng, (self.curb or market).rng

    def prepare(self) -> int:
        """Get ready to go on, and return how many steps an engine may take without a pause."""
        if self.taken == self.tape.edges[-1]:
            coarsen(self.tape)
        free = min(self.steps, int(self.tape.edges[-1])) - self.taken
        if self.market and self.taken < self.freeze_at:
            free = min(free, self.freeze_at - self.taken)
        elif self.market and self.taken == self.freeze_at:
            policies = {agent: frozen_copy(each, self.env) for agent, each in self.learners.items()}
            self._frozen = Standing(policies, position_of(self.env))
        base = self.env.unwrapped
        periods = base.periods_left if isinstance(base, MarketEnv) else None
        if periods == 0:
            self.observations, _ = self.env.reset()
            periods = base.periods_left
        return min(free, periods or free)

    def close(self) -> None:
        close_all(self.learners.values())

    def result(self, engine: str) -> Result:
        curves, final = read_tape(self.tape, self.market, self.measures_tv)
        frozen = self._frozen
        if any(has_own_lessons(r.core) for r in self.remedies) and can_bend(self.learners.values()):
            frozen = Standing({}, None)  # When a user's remedy injects is not known beforehand.
        return Result(
            collusion_index=float(final.collusion_index[0]),
            profits=final.profits[0],
            actions=final.actions[0],
            consumer_surplus=float(final.consumer_surplus[0]),
            tv=final.tv[0],
            penalty=final.penalty[0],
            steps=self.taken,
            converged_at=int(self.tape.clock["converged_at"][0]) or None,
            seed=self.seed,
            engine=engine,
            state=self.env.unwrapped.state_index if self.market else None,
            curves=curves,
            learners=self.learners,
            position=position_of(self.env),
            displays=tuple(displays_of(self.env)),
            before_injection=frozen and BeforeInjection(*frozen, self.learners),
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
        base = self.env.unwrapped
        self.observations = base.show(states_shown(self.remedies, base))
        if base.periods_left == 0:
            base.agents = []

    def _changing(self) -> Arrays:
        arrays = prefixed("tape", arrays_in(self.tape))
        for remedy in self.remedies:
            arrays |= prefixed(remedy.key, remedy.arrays())
        return {**arrays, "position": self.env.unwrapped.game.position}

    def _streams(self) -> dict[str, Any]:
        curb = {"curb_rng": self.curb.rng} if self.curb else {}
        return {"market_rng": self.env.unwrapped.rng, **curb}
