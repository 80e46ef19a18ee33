"""The arrays of all copies, made from one environment, and the way in to their kernel."""

import copy as copying
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from curb_agents.engines import vector as kernel
from curb_agents.engines.choice import follows_rules, obstacle_in
from curb_agents.engines.vector import Copy, Plan, TableRival
from curb_agents.learners.rivals import MOST_TABULATED, Automata, is_automaton
from curb_agents.learners.saving import StoredLearner
from curb_agents.learners.tabular import TabularLearner
from curb_agents.seats.learning import RIVAL_NEEDS, AllFirms, LearningSeat, rival_resets, rows_for
from curb_agents.training.memory import OBJECT_BYTES
from curb_agents.training.transitions import own_injectors, room_for
from curb_agents.vector.inputs import require_room
from curb_envs.play.game import ANY_START
from curb_envs.seats.rivals import Restraints, make_rival
from curb_envs.seats.trained import Policy, frozen_policy
from curb_jit import arrays_in, direct, prefixed, refresh
from curb_jit.copies import Stacked, own_bytes
from curb_jit.generators import Generators
from curb_wrappers import Continuous, Remedy, find_curb
from curb_wrappers.layers import overridden
from curb_wrappers.remedy import remedies_of
from curb_wrappers.rules import NEVER

Single = LearningSeat | AllFirms


def obstacle_to(single: Single) -> str | None:
    """What the kernel would leave out of this environment, if anything."""
    env, rivals = single.env, single.rivals
    if env.unwrapped.market.outcomes is None or getattr(env, "real_firms", None):
        return "a market that pays by formula, as it does beyond a table or at real prices"
    if type(env) is Continuous:
        if any(env.action_space(agent) != env.env.action_space(agent) for agent in rivals):
            return "rivals that act in a box"
        env = env.env
    if found := obstacle_in(env):
        return found
    for remedy in remedies_of(single.env):
        if overridden(remedy, "begin_episode") or remedy in own_injectors(env):
            return f"{type(remedy).__name__}, which has a begin_episode or an injection of its own"
        if remedy.infos(0).keys() != remedy.figures(remedy.core).keys():
            return f"{type(remedy).__name__}, whose infos are not its `figures`"
    for agent, rival in rivals.items():
        if not (is_automaton(rival) or follows_rules(_table_of(single, agent))):
            return (
                f"the rival {rival!r:.80}, which is not a named strategy, a fixed action or a "
                "built-in tabular learner as shipped"
            )
        waiting = getattr(_rule_of(single, agent), "waiting", 0) if is_automaton(rival) else 0
        if waiting * len(env.unwrapped.game.signal) > MOST_TABULATED:
            return f"the rival {rival!r}, which has to count {waiting:,} periods"
    return None


def bytes_of(single: Single) -> int:
    """About what one more single environment would take, as far as its parts are known."""
    groups = [single.env.unwrapped.game, *(remedy.core for remedy in remedies_of(single.env))]
    stored = [e.snapshot() for e in single.learners.values() if isinstance(e, StoredLearner)]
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
        self._latest = kernel.make_latest(game, rows_for(single.env, agents))
        one, n_rngs = self._one(), kernel.FIRMS + len(agents)
        shared = [array for array in arrays_in(game).values() if array is not game.position]
        for rival in _chain(one.tables):
            if not rival.learns:
                shared += arrays_in(rival.core).values()
        each = own_bytes(one, shared) + n_rngs * Generators.BYTES + _info_bytes(single)
        require_room(count, each)

        self._stacked = Stacked(one, count, shared)
        self._rngs = Generators(count, n_rngs)
        automatic = {
            agents.index(agent): _rule_of(single, agent)
            for agent, rival in single.rivals.items()
            if is_automaton(rival)
        }
        self._automata = Automata(self.market, automatic)
        firms = np.array([agents.index(agent) for agent in single.agents])
        self.plan = Plan(
            firms,
            np.zeros((count, len(firms)), np.int64),
            self._automata.openings,
            np.zeros(count, np.uint8),
            min(self.market.max_cycles or NEVER, NEVER),
            self.market.market.movers is not None,
        )
        self.all = self._stacked.all
        self.remedies = _paired(remedies_of(single.env), self.all.remedy)
        # They follow copy 0 alone, whose resets would be lost among the others' in `single`.
        self._seeded_resets = [(rival_resets(), RIVAL_NEEDS)] * bool(single.learners)
        for remedy in remedies_of(single.env):
            self._seeded_resets.append((copying.copy(remedy.seeded_resets), remedy.warm_up))
        self._usual = (remedies_of(single.env).are_usual and len(agents) == 2) or None
        self._advance = direct(kernel.advance)

    def reset(self, seeds: Sequence[int | None], mask: np.ndarray, start: Any) -> None:
        """Reset the copies in `mask`, from the joint action `start` unless it is None."""
        refresh()
        joint = ANY_START if start is None else self.market.joint_number(start)
        seeded = {c: seed for c, seed in enumerate(seeds) if mask[c] and seed is not None}
        if seeded:
            self._seed(seeded)
        self.restart(mask, joint)

    def restart(self, mask: np.ndarray, start: int = ANY_START) -> None:
        """Begin a new episode in the copies in `mask`."""
        self.advance(np.where(mask, kernel.RESTART, kernel.WAIT).astype(np.uint8), start)

    def advance(self, orders: np.ndarray, start: int = ANY_START) -> tuple[bool, bool]:
        """Carry out each copy's order. Returns whether any episode ended, and any injection."""
        fixed = self.all, self._rngs.table, self.plan, self._automata.table
        ended, due, lacking = self._advance(*fixed, orders, start, self._usual)
        if lacking:
            latest = self.all.latest
            self._automata.work_out(latest.modes, latest.seen, self.all.game.position[:, 0])
        return ended, due

    def learners(self, copy: int) -> dict[str, Any]:
        """Copies of the rivals that learn in one copy, as they stand."""
        found = {}
        for rival in _chain(self.all.tables):
            if rival.learns:
                agent = self.market.possible_agents[rival.firm]
                found[agent] = learner = copying.deepcopy(_table_of(self._single, agent))
                learner.rng = copying.deepcopy(self._rngs[copy, kernel.FIRMS + rival.firm])
                stacks = arrays_in(rival.core)
                for name, array in arrays_in(learner.core).items():
                    array[...] = stacks[name][copy]
        return dict(sorted(found.items()))

    def _seed(self, seeds: dict[int, int]) -> None:
        """Give copies all that a seeded reset makes anew. It remains to restart them."""
        single, market = self._single, self.market
        for resets, needed in self._seeded_resets if 0 in seeds else ():
            resets.note(int(self.all.latest.steps[0, 0]), needed)
        single.reset(seed=0)
        for remedy in remedies_of(single.env):
            remedy.core = remedy.make_core()
        self._stacked.put([*seeds], arrays_in(self._one()))
        injector = find_curb(single.env)
        for copy, seed in seeds.items():
            # A whole reset takes as long as a thousand steps, and only rivals that learn need one.
            if single.learners:
                single.reset(seed=seed)
                self._take_learners(copy)
            elif injector:
                injector.delivery.begin_episode(seed)
            self._rngs[copy, kernel.MARKET] = market.rng = np.random.default_rng(seed)
            self._rngs[copy, kernel.REMEDY] = (injector or market).rng

    def _take_learners(self, copy: int) -> None:
        tables: Any = self._one().tables
        self._stacked.put(copy, prefixed("tables", arrays_in(tables)))
        for rival in _chain(tables):
            if rival.learns:
                learner = _table_of(self._single, self.market.possible_agents[rival.firm])
                self._rngs[copy, kernel.FIRMS + rival.firm] = learner.rng

    def _one(self) -> Copy:
        """`single` as it stands."""
        single, tables = self._single, None
        for agent, rival in single.rivals.items():
            if not is_automaton(rival):
                firm, core = self.market.possible_agents.index(agent), _table_of(single, agent).core
                room = room_for(core, self.market.market.shape[firm])
                learns = agent in single.learners
                tables = TableRival(firm, learns, core, room, tables)
        return Copy(self.market.game, remedies_of(single.env).core, tables, self._latest)


def _info_bytes(single: Single) -> int:
    columns = single.layout.columns.values()
    each = sum(math.prod(shape) * np.dtype(kind).itemsize for shape, kind in columns)
    return each * len(single.agents)


def _paired(remedies: list[Remedy], core: Any) -> list[tuple[Remedy, Any]]:
    """Each remedy with its part of the one core of them all."""
    if len(remedies) < 2:
        return [(remedy, core) for remedy in remedies]
    return [*_paired(remedies[:-1], core.inner), (remedies[-1], core.outer)]


def _chain(rival: TableRival | None) -> Iterator[TableRival]:
    while rival:
        yield rival
        rival = rival.others


def _table_of(single: Any, agent: str) -> Any:
    """The learner that plays a rival, whether it learns or is frozen; or None."""
    if agent in single.learners:
        return single.learners[agent]
    rival = single.rivals[agent]
    policy: Any = None if hasattr(rival, "strategy") else frozen_policy(rival)
    return policy.__self__ if getattr(policy, "__func__", None) is TabularLearner.greedy else None


def _rule_of(single: Any, agent: str) -> Policy:
    env, firm = single.env, single.env.possible_agents.index(agent)
    return make_rival(single.rivals[agent], env.unwrapped, firm, Restraints.of(env))
