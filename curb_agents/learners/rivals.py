"""A firm that follows a rule, such as tit for tat, in the place of a learner.

For compiled code, named strategies and fixed actions are tabulated from their own Python code, as
finite automata. A vector environment works an entry out when play first reaches it, so a large
market costs nothing in advance.
"""

import copy
import inspect
from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from gymnasium.spaces import Discrete
from pettingzoo import ParallelEnv

from curb_agents import archives
from curb_agents.learners import rules
from curb_envs import Market, MarketEnv, Strategy, checks
from curb_envs.play.game import Game, outcome_seen, regime_in, regime_told
from curb_envs.seats.rivals import (
    STRATEGIES,
    BestResponse,
    GrimTrigger,
    Monopoly,
    Nash,
    Restraints,
    make_rival,
)
from curb_envs.seats.trained import Policy
from curb_jit import Arrays, index, records, signed
from curb_wrappers import Transition

UNKNOWN = -1
"""In an automaton, in place of an action that has not been worked out yet."""
NO_MODE = -1
"""In place of the mode of a firm that is no automaton."""
MOST_TABULATED = 50_000
"""In a market with more outcomes, a rule is played in Python: its table would take too long."""
_TABLES: WeakKeyDictionary[Market, dict[Any, np.ndarray]] = WeakKeyDictionary()


def is_automaton(rival: Any) -> bool:
    named = isinstance(rival, str) or any(rival is kind for kind in STRATEGIES.values())
    return named or isinstance(rival, int | float | np.number | np.ndarray)


class Automata:
    """Policies that read only the last period of `market`, and their own plain attributes.

    Those attributes are a *mode*. They must tell an episode's first move from the others.

    Attributes:
        table: `[mode, outcome]`: the `action` that follows a period, and the `next` mode.
        openings: Each firm's mode at the start of an episode.
    """

    def __init__(self, market: MarketEnv, policies: Mapping[int, Policy]) -> None:
        self._market = market
        self._policies: list[Policy] = []
        self._modes: dict[Any, int] = {}
        self.table = self._rows(0)
        self.openings = np.full(market.market.n_firms, NO_MODE)
        for firm, policy in policies.items():
            self.openings[firm] = self._mode_of(policy)

    def work_out(self, modes: np.ndarray, seen: np.ndarray, positions: np.ndarray) -> None:
        """Fill in what follows each copy's position, from `[copy, firm]`'s mode and outcome."""
        game, automatic, self._market.shown = self._market.game, modes != NO_MODE, None
        for number, firm in np.argwhere(automatic & (self.table["action"][modes, seen] == UNKNOWN)):
            mode, outcome = modes[number, firm], seen[number, firm]
            if self.table["action"][mode, outcome] == UNKNOWN:
                game.position[0] = positions[number]
                game.position["outcome"] = outcome
                policy = copy.copy(self._policies[mode])
                entry = policy(None), self._mode_of(policy)  # This may make a new table.
                self.table[mode, outcome] = entry

    def work_out_all(self, firm: int) -> None:
        """Fill in the whole table, if it holds the modes of only this firm."""
        game = self._market.game
        positions = np.zeros(len(game.signal), game.position.dtype)
        positions["outcome"], positions["regime"] = np.arange(len(positions)), game.next_regime
        positions["periods"] = not game.movers[0, firm]  # Only a firm's first move asks for this.
        while (unknown := np.flatnonzero(self.table["action"][:, 0] == UNKNOWN)).size:
            modes = np.full((len(positions), 1), unknown[0])
            self.work_out(modes, positions["outcome"][:, None], positions)

    def _mode_of(self, policy: Policy) -> int:
        plain = [item for item in vars(policy).items() if isinstance(item[1], int | float)]
        key = type(policy), frozenset(plain)
        if key not in self._modes:
            self._modes[key] = len(self._policies)
            self._policies.append(policy)
            old, self.table = self.table, self._rows(len(self._policies))
            self.table[: len(old)] = old
        return self._modes[key]

    def _rows(self, count: int) -> np.ndarray:
        rows = records((count, len(self._market.game.signal)), action=np.int32, next=np.int32)
        rows["action"] = UNKNOWN
        return rows


class Automaton(NamedTuple):
    """A rule's `table`, as `Automata` makes it, and one number: the `mode` that it is in."""

    game: Game
    table: np.ndarray
    mode: np.ndarray


@rules.act.case(Automaton)
def _act(core: Automaton, state: int, draw: float) -> int:
    mode = core.mode[0] if core.game.position[0].periods else 0
    entry = core.table[index(mode), index(outcome_seen(core.game, state))]
    core.mode[0] = entry.next
    return signed(entry.action)


@rules.policy_changes.case(Automaton)
def _never_changes(core: Automaton) -> int:
    return 0


def is_rule(spec: Any) -> bool:
    """Whether this is a name, a fixed action, a `Strategy` class or a `SimpleProfile`."""
    if inspect.isclass(spec):
        return issubclass(spec, Strategy)
    profile = hasattr(spec, "strategy") and not hasattr(spec, "learn")
    return profile or isinstance(spec, str | Real | RuleRival)


class RuleRival:
    """Plays `rule` as a seat's rival would, anew in each episode, and learns nothing."""

    policy_changes = 0
    checkpoint_every = 50_000_000
    _restraints = Restraints()

    def __init__(self, rule: Any, env: ParallelEnv, agent: Any) -> None:
        self.rule: Any = rule.rule if isinstance(rule, RuleRival) else rule
        if not isinstance(env.unwrapped, MarketEnv):
            raise checks.NotApplicable(
                f"The rule {self.rule!r} needs a market, which {env} is not: use Frozen(function)."
            )
        self._market, self._agent = env.unwrapped, agent
        self._firm = self._market.possible_agents.index(agent)
        self._box = None if isinstance(env.action_space(agent), Discrete) else env
        self._restraints = Restraints.of(env)
        self._policy = self._new_policy(self._market)
        self.observation_space = self._market.observation_options()["index"]
        self.rng = np.random.default_rng(0)  # Engines draw for every firm. A rule ignores that.

    def act(self, observation: Any) -> Any:
        if not self._market.periods_played:
            self._policy = self._new_policy(self._market)
        action = self._policy(observation)
        return self._box.unquote(self._agent, action) if self._box else action

    def join(self) -> None:
        """Take up play that is under way, without an opening move."""
        if is_automaton(self.rule) and isinstance(self._policy, Strategy):
            self._policy.opened, self._policy.waiting = True, 0

    def learn(self, transition: Transition) -> None:
        """Nothing is learned, from real transitions or synthetic ones."""

    inject = learn

    def greedy(self, observation: Any) -> int:
        """The answer to a state, for a diagnosis. A grim trigger at Nash counts as triggered."""
        market, policy = self._market.market, self._new_policy(self._market)
        if not isinstance(policy, Strategy):
            return policy(observation)
        memory = self._market.game.memory
        if market.markets:
            policy.enter(regime := regime_in(self._market.game, observation), regime)
        if type(policy) in (Nash, Monopoly):
            return policy.open()
        # A state does not tell the last period's regime, and so not what was expected then.
        unsure = policy.expected() and len({each.cooperation for each in market.markets}) > 1
        if unsure or not (is_automaton(self.rule) and memory.depth and market.shows_actions):
            raise checks.NotApplicable(
                f"The rule {self.rule!r} may depend on more than the state that firms see, so no "
                'table can stand for it: diagnose it with method="simulation".'
            )
        last = self._market.actions_in(observation % memory.n_signals)
        if type(policy) is BestResponse and len(self._market.game.movers) > 1:
            told = regime_told(self._market.game, observation % memory.n_signals)
            return market.best_response(self._firm, last, told)
        if isinstance(policy, GrimTrigger):
            policy.triggered = last[self._firm] == policy.nash[self._firm]
        policy.waiting = 0
        return policy.respond(policy.as_meant(last))

    @property
    def can_be_compiled(self) -> bool:
        modes = 1 + getattr(self._new_policy(self._market), "waiting", 0)
        return is_automaton(self.rule) and modes * len(self._market.game.signal) <= MOST_TABULATED

    @cached_property
    def core(self) -> Automaton:
        """The rule for a compiled engine. Runs in one market share its table."""
        tables = _TABLES.setdefault(self._market.market, {})
        key = repr(self.rule), self._firm, self._restraints
        if key not in tables:
            market = copy.deepcopy(self._market)
            automata = Automata(market, {self._firm: self._new_policy(market)})
            automata.work_out_all(self._firm)
            tables[key] = automata.table
        return Automaton(self._market.game, tables[key], np.zeros(1, np.int64))

    def snapshot(self) -> Arrays:
        """For a compiled run only."""
        return {"mode": self.core.mode}

    def restore(self, arrays: Arrays) -> None:
        archives.restore(self.snapshot(), arrays)
        checks.integer("stored mode", self.core.mode[0], at_most=len(self.core.table) - 1)

    def _new_policy(self, market: MarketEnv) -> Policy:
        return make_rival(self.rule, market, self._firm, self._restraints)
