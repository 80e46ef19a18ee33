"""Tabular Q-learning (Watkins and Dayan 1992), set up as in Calvano et al. (2020)."""

from curb_agents.learners import rules
from curb_agents.learners.values import QTable, ValueLearner, best_value, update
from curb_wrappers import Transition


@rules.inject.case(QTable)
@rules.learn.case(QTable)
def _learn(
    table: QTable, state: int, action: int, reward: float, following: int, terminated: bool
) -> None:
    update(table, state, action, reward, 0.0 if terminated else best_value(table, following))


class QLearner(ValueLearner):
    """An independent ε-greedy Q-learner. The arguments are those of `ValueLearner`.

    Example:
        >>> from curb_agents import Role
        >>> from curb_envs import bertrand_v0
        >>> learner = QLearner(Role.of(bertrand_v0.parallel_env(), "firm_0", seed=0))
        >>> learner.learn(Transition("firm_0", 0, action=3, reward=9.0, next_observation=0))
        >>> learner.greedy(0)
        3
    """

    kind = "QLearner"

    def inject(self, transition: Transition) -> None:
        """A table takes a synthetic transition as one more update."""
        self.learn(transition)
