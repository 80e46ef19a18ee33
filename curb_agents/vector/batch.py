"""The arrays of all copies, made from one environment, and the way in to their kernel."""

import copy as copying
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from curb_agents.learners.rules import learn_alternatives
from curb_agents.learners.saving import StoredLearner
from curb_agents.learners.tabular import TabularLearner
from curb_agents.seats.numeric import NumericSeat, rows_for
from curb_agents.training.engines import follows_rules, obstacle_in
from curb_agents.vector import kernel, streams
from curb_agents.vector.firms import AllFirms
from curb_agents.vector.inputs import require_room
from curb_agents.vector.kernel import Copy, Plan, Pupil, Room
from curb_agents.vector.scripts import Scripts
from curb_agents.vector.stacking import Stacked, own_bytes
from curb_envs.play.game import ANY_START
from curb_envs.seats.rivals import STRATEGIES, make_rival
from curb_envs.seats.trained import frozen_policy
from curb_envs.support.arrays import arrays_in, prefixed
from curb_envs.support.jit import direct, in_python, refresh
from curb_wrappers import Continuous, Remedy, find_curb
from curb_wrappers.injection.own import has_own_lessons
from curb_wrappers.layers import overridden
from curb_wrappers.remedy import remedies_of
from curb_wrappers.rules import NEVER, is_usual
from curb_wrappers.stack import combine

Single = NumericSeat | AllFirms
OBJECT_BYTES = 20_000
"""About what a single environment takes beside its arrays."""


def played_in(single: Single) -> list[Any]:
    """The agents that are played from outside."""
    return single.agents if isinstance(single, AllFirms) else [single.agent]


def obstacle_to(single: Single) -> str | None:
    """What the kernel would leave out of this environment, if anything."""
    env, rivals = single.env, getattr(single, "rivals", {})
    if type(env) is Continuous:
        if any(env.action_space(agent) != env.env.action_space(agent) for agent in rivals):
            return "rivals that act in a box"
        env = env.env
    if found := obstacle_in(env):
        return found
    for remedy in remedies_of(single.env):
        if overridden(remedy, "begin_episode") or has_own_lessons(remedy.core):
            return f"{type(remedy).__name__}, which has a begin_episode or an injection of its own"
        if remedy.infos(0).keys() != remedy.figures(remedy.core).keys():
            return f"{type(remedy).__name__}, whose infos are not its `figures`"
    for agent, rival in rivals.items():
        if not (_is_scripted(rival) or follows_rules(_table_of(single, agent))):
            return (
                f"the rival {rival!r:.80}, which is not a named strategy, a fixed action or a "
                "built-in tabular learner as shipped"
            )
    return None


def bytes_of(single: Single) -> int:
    """About what one more single environment would take, as far as its parts are known."""
    groups = [single.env.unwrapped.game, *(remedy.core for remedy in remedies_of(single.env))]
    stored = [
        e.snapshot()
        for e in getattr(single, "learners", {}).values()
        if isinstance(e, StoredLearner)
    ]
    learned = sum(array.nbytes for arrays in stored for array in arrays.values())
    return sum(map(own_bytes, groups)) + learned + _info_bytes(single) + OBJECT_BYTES


class Batch:
    """`count` copies of `single`, which must have no `obstacle_to`, and is taken over.

    Attributes:
        all: A `Copy` whose arrays have a first axis of copies.
        remedies: Each remedy of `single`, with the core of all copies.
    """

    def __init__(self, single: Single, count: int) -> None:
        self._single, self.market = single, single.env.unwrapped
        game, agents = self.market.game, self.market.possible_agents
        rows = max(rows_for(find_curb(single.env), agent) for agent in agents)
        self._sheet = kernel.make_sheet(game, rows)
        one, n_streams = self._one(), kernel.FIRMS + len(agents)
        shared = [array for array in arrays_in(game).values() if array is not game.position]
        for pupil in _chain(one.pupils):
            shared += [] if pupil.learns else arrays_in(pupil.core).values()
        require_room(
            count, own_bytes(one, shared) + n_streams * streams.BYTES + _info_bytes(single)
        )

        self._stacked = Stacked(one, count, shared)
        self._streams = streams.Streams(count, n_streams)
        scripted = {
            agents.index(agent): make_rival(rival, self.market, agents.index(agent))
            for agent, rival in getattr(single, "rivals", {}).items()
            if _is_scripted(rival)
        }
        self._scripts = Scripts(self.market, scripted)
        firms = np.array([agents.index(agent) for agent in played_in(single)])
        self.plan = Plan(
            firms,
            np.zeros((count, len(firms)), np.int64),
            self._scripts.openings,
            np.zeros(count, np.uint8),
            min(self.market.max_cycles or NEVER, NEVER),
            self.market.market.movers is not None,
        )
        self.all = self._stacked.all
        self.remedies = _paired(remedies_of(single.env), self.all.remedy)
        # They follow copy 0 alone, whose resets would be lost among the others' in `single`.
        self._witnesses = [copying.copy(remedy) for remedy in remedies_of(single.env)]
        usual = all(in_python(is_usual.of(type(r.core)))(r.core) for r in remedies_of(single.env))
        self._usual = (usual and len(agents) == 2 and one.pupils is None) or None
        self._advance = direct(kernel.advance, pinned=4)

    def reset(self, seeds: Sequence[int | None], mask: np.ndarray, start: Any) -> None:
        """Reset the copies in `mask`, from the joint action `start` unless it is None."""
        refresh()
        joint = ANY_START if start is None else self.market.joint_number(start)
        seeded = {c: seed for c, seed in enumerate(seeds) if mask[c] and seed is not None}
        if seeded:
            self._seed(seeded)
        self.advance(np.where(mask, kernel.RESTART, kernel.WAIT).astype(np.uint8), joint)

    def advance(self, orders: np.ndarray, start: int = ANY_START) -> tuple[bool, bool]:
        """Carry out each copy's order. Returns whether any episode ended, and lessons are due."""
        while True:
            done, ended, due = self._advance(
                self.all,
                self._streams.table,
                self.plan,
                self._scripts.table,
                orders,
                start,
                self._usual,
            )
            if done:
                return ended, due
            stepping = orders == kernel.STEP
            sheet, positions = self.all.sheet, self.all.game.position[stepping, 0]
            self._scripts.work_out(sheet.modes[stepping], sheet.states[stepping], positions)

    def learners(self, copy: int) -> dict[str, Any]:
        """Copies of the rivals that learn in one copy, as they stand."""
        found = {}
        for pupil in _chain(self.all.pupils):
            if pupil.learns:
                agent = self.market.possible_agents[pupil.firm]
                found[agent] = learner = copying.deepcopy(_table_of(self._single, agent))
                learner.rng = copying.deepcopy(self._streams[copy, kernel.FIRMS + pupil.firm])
                stacks = arrays_in(pupil.core)
                for name, array in arrays_in(learner.core).items():
                    array[...] = stacks[name][copy]
        return dict(sorted(found.items()))

    def _seed(self, seeds: dict[int, int]) -> None:
        """Give copies all that a seeded reset makes anew. It remains to restart them."""
        single, market, remedies = self._single, self.market, remedies_of(self._single.env)
        for witness in self._witnesses if 0 in seeds else ():
            witness.warn_if_always_cut_short(int(self.all.sheet.steps[0, 0]))
        single.reset(seed=0)
        for remedy in remedies:
            remedy.core = remedy.make_core()
        self._stacked.put([*seeds], arrays_in(self._one()))
        injector = find_curb(single.env)
        for copy, seed in seeds.items():
            # A whole reset takes as long as a thousand steps, and only rivals that learn need one.
            if getattr(single, "learners", None):
                single.reset(seed=seed)
                self._take_learners(copy)
            elif injector:
                injector.begin_episode(seed)
            self._streams[copy, kernel.MARKET] = market.rng = np.random.default_rng(seed)
            self._streams[copy, kernel.REMEDY] = (injector or market).rng

    def _take_learners(self, copy: int) -> None:
        pupils: Any = self._one().pupils
        self._stacked.put(copy, prefixed("pupils", arrays_in(pupils)))
        for pupil in _chain(pupils):
            if pupil.learns:
                learner = _table_of(self._single, self.market.possible_agents[pupil.firm])
                self._streams[copy, kernel.FIRMS + pupil.firm] = learner.rng

    def _one(self) -> Copy:
        """`single` as it stands."""
        single, pupils = self._single, None
        for agent, rival in getattr(single, "rivals", {}).items():
            if not _is_scripted(rival):
                firm, core = self.market.possible_agents.index(agent), _table_of(single, agent).core
                count = self.market.market.shape[firm]
                room = Room(np.zeros(count), np.zeros(count, np.int64))
                weighs = learn_alternatives.has_case(core)
                learns = agent in getattr(single, "learners", {})
                pupils = Pupil(firm, learns, core, room if weighs else None, pupils)
        remedy = combine([remedy.core for remedy in remedies_of(single.env)])
        return Copy(self.market.game, remedy, pupils, self._sheet)


def _info_bytes(single: Single) -> int:
    columns = single.layout.columns.values()
    each = sum(math.prod(shape) * np.dtype(kind).itemsize for shape, kind in columns)
    return each * len(played_in(single))


def _paired(remedies: list[Remedy], core: Any) -> list[tuple[Remedy, Any]]:
    """Each remedy with its part of a core that `combine` made of theirs."""
    if len(remedies) < 2:
        return [(remedy, core) for remedy in remedies]
    return [*_paired(remedies[:-1], core.inner), (remedies[-1], core.outer)]


def _chain(pupil: Pupil | None) -> Iterator[Pupil]:
    while pupil:
        yield pupil
        pupil = pupil.others


def _is_scripted(rival: Any) -> bool:
    named = isinstance(rival, str) or any(rival is kind for kind in STRATEGIES.values())
    return named or isinstance(rival, int | float | np.number | np.ndarray)


def _table_of(single: Any, agent: str) -> Any:
    """The learner that plays a rival, whether it learns or is frozen; or None."""
    if agent in single.learners:
        return single.learners[agent]
    rival = single.rivals[agent]
    policy: Any = None if hasattr(rival, "strategy") else frozen_policy(rival)
    return policy.__self__ if getattr(policy, "__func__", None) is TabularLearner.greedy else None
