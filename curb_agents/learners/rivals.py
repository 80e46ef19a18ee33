"""A firm that follows a rule, such as tit for tat, in the place of a learner."""

import copy
import inspect
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from gymnasium.spaces import Discrete
from pettingzoo import ParallelEnv

from curb_agents import archives
from curb_agents.learners import rules
from curb_agents.learners.automata import Automata, is_automaton
from curb_envs import Market, MarketEnv, Strategy, checks
from curb_envs.play.game import Game, outcome_seen
from curb_envs.seats.rivals import GrimTrigger, Monopoly, Nash, make_rival
from curb_jit import Arrays, index, signed
from curb_wrappers import PriceRule, Transition
from curb_wrappers.remedy import remedies_of

MOST_TABULATED = 50_000
"""In a market with more outcomes, a rule is played in Python: its table would take too long."""
_TABLES: WeakKeyDictionary[Market, dict[Any, np.ndarray]] = WeakKeyDictionary()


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

    def __init__(self, rule: Any, env: ParallelEnv, agent: Any) -> None:
        self.rule: Any = rule.rule if isinstance(rule, RuleRival) else rule
        if not isinstance(env.unwrapped, MarketEnv):
            raise checks.NotApplicable(
                f"The rule {self.rule!r} needs a market, which {env} is not: use Frozen(function)."
            )
        self._market, self._agent = env.unwrapped, agent
        self._firm = self._market.possible_agents.index(agent)
        self._box = None if isinstance(env.action_space(agent), Discrete) else env
        self._policy = make_rival(self.rule, self._market, self._firm)
        timed = [each.core for each in remedies_of(env) if isinstance(each, PriceRule)]
        if isinstance(self._policy, GrimTrigger) and any(each.rise_every > 1 for each in timed):
            checks.warn(
                "Under rise_every, a firm cannot rise from its random first price at once, and a "
                "grim trigger takes that for a cut, which it punishes for the rest of the "
                "episode: use tit_for_tat, or a table with an action for each state."
            )
        self.observation_space = self._market.observation_options()["index"]
        self.rng = np.random.default_rng(0)  # Engines draw for every firm. A rule ignores that.

    def act(self, observation: Any) -> Any:
        if not self._market.periods_played:
            self._policy = make_rival(self.rule, self._market, self._firm)
        action = self._policy(observation)
        return self._box.unquote(self._agent, action) if self._box else action

    def learn(self, transition: Transition) -> None:
        """Nothing is learned, from real transitions or synthetic ones."""

    inject = learn

    def greedy(self, observation: Any) -> int:
        """The answer to a state, for a diagnosis. A grim trigger at Nash counts as triggered."""
        market, policy = self._market.market, make_rival(self.rule, self._market, self._firm)
        if type(policy) in (Nash, Monopoly) or not isinstance(policy, Strategy):
            return policy.open() if isinstance(policy, Strategy) else policy(observation)
        memory = self._market.game.memory
        if not (is_automaton(self.rule) and memory.depth and market.outcomes.signal is None):
            raise checks.NotApplicable(
                f"The rule {self.rule!r} may depend on more than the state that firms see, so it "
                "cannot be diagnosed: pass a table of its actions in its place."
            )
        last = tuple(map(int, np.unravel_index(observation % memory.n_signals, market.shape)))
        if isinstance(policy, GrimTrigger):
            policy.triggered = last[self._firm] == policy.nash[self._firm]
        return policy.respond(last)

    @property
    def can_be_compiled(self) -> bool:
        return is_automaton(self.rule) and len(self._market.game.signal) <= MOST_TABULATED

    @cached_property
    def core(self) -> Automaton:
        """The rule for a compiled engine. Runs in one market share its table."""
        tables, key = _TABLES.setdefault(self._market.market, {}), (repr(self.rule), self._firm)
        if key not in tables:
            market = copy.deepcopy(self._market)
            automata = Automata(market, {self._firm: make_rival(self.rule, market, self._firm)})
            automata.work_out_all(self._firm)
            tables[key] = automata.table
        return Automaton(self._market.game, tables[key], np.zeros(1, np.int64))

    def snapshot(self) -> Arrays:
        """For a compiled run only."""
        return {"mode": self.core.mode}

    def restore(self, arrays: Arrays) -> None:
        archives.restore(self.snapshot(), arrays)
        checks.integer("stored mode", self.core.mode[0], at_most=len(self.core.table) - 1)
