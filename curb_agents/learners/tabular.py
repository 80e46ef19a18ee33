"""What every tabular learner shares: checks on the way in, and then its compiled rules."""

import copy
from functools import partial
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from curb_agents.learners import rules
from curb_agents.learners.protocol import Role, finite_reward, index_in
from curb_agents.learners.saving import StoredLearner
from curb_envs import checks
from curb_jit import Arrays, arrays_in, direct, is_shipped, rule
from curb_wrappers import Transition
from curb_wrappers.layers import overridden

IN_LEARNING = ("act", "learn", "inject", "learn_alternatives", "policy_changes")
"""The members that take part in a step, and that no compiled engine calls."""


class TabularLearner(StoredLearner):
    """A learner whose whole state is its `core`, and whose behaviour is that core's `rules`.

    A subclass calls `super().__init__(role)`, and sets `core` and the `settings` that it is saved
    with. It ignores observations unless it overrides `state_of`. It may override no member of
    `IN_LEARNING`.
    """

    core: Any

    def __init__(self, role: Role) -> None:
        super().__init__(role)
        if own := overridden(self, *IN_LEARNING):
            raise ValueError(
                f"{type(self).__name__} learns by compiled cases, and also overrides "
                f"{' and '.join(own)}, which no compiled engine would call: write that part as a "
                "case of curb_agents.learners.rules, or write a plain class with act and learn, "
                "which may keep a built-in learner and call its methods."
            )
        if not isinstance(role.action_space, Discrete):
            raise role.misfit(self.kind, "Discrete actions", "put them on a grid.")
        self.settings = {}
        self._entries: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_entries": {}}

    def takes_states_as_numbered(self) -> bool:
        """Whether its rules may be given a market's own state, as kernels do, for `state_of`'s."""
        n_states = int(getattr(self.observation_space, "n", 0))
        if overridden(self, "state_of"):
            tried = np.arange(0, n_states, 1 + n_states // 100_000)
            return n_states > 0 and all(self.state_of(state) == state for state in tried)
        return True

    def require_state(self) -> None:
        """Refuse rules that use a state which `state_of` does not give them, as tried on copies."""
        inherited = type(self).state_of is TabularLearner.state_of and "state_of" not in vars(self)
        if not inherited or is_shipped(type(self).__init__):
            return
        n_states, ends = int(getattr(self.observation_space, "n", 0)), []
        for state in (0, max(n_states - 1, 0)):
            twin = copy.deepcopy(self)
            for draw in np.linspace(0, 1, 20, endpoint=False).tolist():
                action = twin.call(rules.act, state, draw)
                twin.call(rules.learn, state, action, 2 * draw, state, False)
                ends.append([action, *(array.tobytes() for array in twin.arrays().values())])
        if ends[:20] != ends[20:]:
            raise ValueError(
                f"{self.kind}'s rules read the state, but are always given 0, so it cannot tell "
                "states apart: override state_of to turn an observation into the number of its "
                "state."
            )

    def state_of(self, observation: Any) -> int:
        """An observation as the state that the rules are given."""
        return 0

    def arrays(self) -> Arrays:
        return arrays_in(self.core)

    @property
    def policy_changes(self) -> int:
        return int(self.call(rules.policy_changes))

    def act(self, observation: Any) -> int:
        action = self.call(rules.act, self.state_of(observation), self.rng.random())
        return action + int(self.action_space.start)

    def greedy(self, observation: Any) -> int:
        return int(self.call(rules.greedy, self.state_of(observation)) + self.action_space.start)

    def learn(self, transition: Transition) -> None:
        if "learn" not in self._entries and rules.learn_alternatives.has_case(self.core):
            raise ValueError(
                f"{self.kind} needs the rewards of the actions that it did not take: train it with "
                "`train`, or call learn_alternatives(observation, rewards, next_observations)."
            )
        self._take(rules.learn, transition)

    @property
    def inject(self) -> Any:
        """Takes a synthetic transition. Only a learner with a case of that rule has this."""
        if not rules.inject.has_case(self.core):
            raise AttributeError(f"{self.kind} cannot learn from synthetic transitions.")
        return partial(self._take, rules.inject)

    @property
    def learn_alternatives(self) -> Any:
        """Takes each action's reward and next observation. None, without a case of its rule."""
        return self._take_alternatives if rules.learn_alternatives.has_case(self.core) else None

    def call(self, which: rule, *arguments: Any) -> Any:
        """One of the rules, on this learner's core. The arguments' types must never vary."""
        if which.name not in self._entries:
            self._entries[which.name] = direct(which)
        return self._entries[which.name](self.core, *arguments)

    def _take(self, which: rule, transition: Transition) -> None:
        self.call(
            which,
            self.state_of(transition.observation),
            index_in(self.action_space, "action", transition.action),
            finite_reward(transition),
            self.state_of(transition.next_observation),
            bool(transition.terminated),
        )

    def _take_alternatives(self, observation: Any, rewards: Any, next_observations: Any) -> None:
        rewards = checks.finite_array("rewards", rewards)
        following = np.array([self.state_of(each) for each in next_observations], np.int64)
        if not rewards.shape == following.shape == (self.action_space.n,):
            raise ValueError(
                f"Got {rewards.size} rewards and {following.size} next observations: give one of "
                f"each for every action in {self.action_space}."
            )
        self.call(rules.learn_alternatives, self.state_of(observation), rewards, following)


class StateLearner(TabularLearner):
    """A tabular learner with a row for each state, which it observes as a number."""

    def table_shape(self, tables: int = 1) -> tuple[int, int]:
        """Its numbers of states and of actions, if so many `tables` of that shape fit in memory."""
        if not isinstance(self.observation_space, Discrete):
            remedy = "use observation='index', or DQNLearner."
            raise self.role.misfit(self.kind, "Discrete spaces", remedy)
        n_states, n_actions = int(self.observation_space.n), int(self.action_space.n)
        checks.table_fits(
            f"{self.kind}'s table of {n_states:,} states and {n_actions:,} actions",
            tables * n_states * n_actions,
            "Use a shorter memory=, fewer firms or fewer actions, or curb_agents.DQNLearner (in "
            "the command, --learner dqn).",
        )
        return n_states, n_actions

    def state_of(self, observation: Any) -> int:
        return index_in(self.observation_space, "observation", observation)
