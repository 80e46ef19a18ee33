"""Tabular Q-learning (Watkins and Dayan 1992), set up as in Calvano et al. (2020)."""

from curb_agents.learners import rules
from curb_agents.learners.values import QTable, ValueLearner, back_up

rules.learn.case(QTable)(back_up)
rules.inject.case(QTable)(back_up)  # A synthetic transition is one more update.


class QLearner(ValueLearner):
    """An independent ε-greedy Q-learner. The arguments are those of `ValueLearner`.

    Example:
        >>> from curb_agents import Role
        >>> from curb_envs import bertrand_v0
        >>> from curb_wrappers import Transition
        >>> learner = QLearner(Role.of(bertrand_v0.parallel_env(), "firm_0", seed=0))
        >>> learner.learn(Transition("firm_0", 0, action=3, reward=9.0, next_observation=0))
        >>> learner.greedy(0)
        3
    """

    kind = "QLearner"
