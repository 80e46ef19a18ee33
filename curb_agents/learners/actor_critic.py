"""One-step actor-critic (Sutton and Barto 2018, section 13.5), with a table of softmax policies."""

import math
from typing import NamedTuple

import numpy as np

from curb_agents.learners import rules
from curb_agents.learners.protocol import Role
from curb_agents.learners.tabular import StateLearner
from curb_envs import checks
from curb_jit.simd import best_two


class ActorCritic(NamedTuple):
    """By state: the actor's `logits`, their softmax `chances`, and the critic's `values`."""

    logits: np.ndarray
    chances: np.ndarray
    values: np.ndarray
    greedy: np.ndarray
    changes: np.ndarray
    actor_rate: float
    critic_rate: float
    discount: float
    ties_go_high: bool


@rules.greedy.case(ActorCritic)
def _greedy(core: ActorCritic, state: int) -> int:
    return core.greedy[state]


@rules.act.case(ActorCritic)
def _act(core: ActorCritic, state: int, draw: float) -> int:
    chances = core.chances[state]
    for action in range(len(chances)):
        draw -= chances[action]
        if draw < 0:
            return action
    return core.greedy[state]  # Rounding may leave the chances just short of 1.


@rules.inject.case(ActorCritic)
@rules.learn.case(ActorCritic)
def _learn(
    core: ActorCritic, state: int, action: int, reward: float, following: int, terminated: bool
) -> None:
    logits, chances, values = core.logits[state], core.chances[state], core.values
    error = reward + (0.0 if terminated else core.discount * values[following]) - values[state]
    values[state] += core.critic_rate * error
    for each in range(len(logits)):
        logits[each] += core.actor_rate * error * ((each == action) - chances[each])

    best, total = best_two(logits, core.ties_go_high)[0], 0.0
    core.changes[0] += best != core.greedy[state]
    core.greedy[state] = best
    for each in range(len(logits)):
        chances[each] = math.exp(logits[each] - logits[best])
        total += chances[each]
    for each in range(len(logits)):
        chances[each] /= total


class ActorCriticLearner(StateLearner):
    """A policy-gradient learner, which draws its action from a softmax policy π for each state.

    With the error d = r + δ·V(s′) − V(s), the value V(s) moves by `critic_rate`·d, and the logits
    of π(s) by `actor_rate`·d·(onehot(a) − π(s)). A synthetic transition gets the same update. The
    greedy action is the most likely one, and ties go to the most aggressive.

    Logits start at 0. Values start at the mean reward of random play over 1 − δ, or at 0 where
    rewards are not known.

    Args:
        role: The agent's place in the game; see `Role.of`.
        actor_rate: The step size of the logits.
        critic_rate: The step size of the values.
        discount: δ.

    Example:
        >>> from curb_envs import bertrand_v0
        >>> from curb_wrappers import Transition
        >>> learner = ActorCriticLearner(Role.of(bertrand_v0.parallel_env(), "firm_0", seed=0))
        >>> learner.learn(Transition("firm_0", 0, action=3, reward=2.0, next_observation=0))
        >>> learner.greedy(0), learner.probabilities[0, 2:5].round(2)
        (3, array([0.06, 0.19, 0.06]))
    """

    kind = "ActorCriticLearner"

    def __init__(
        self, role: Role, actor_rate: float = 1.0, critic_rate: float = 0.15, discount: float = 0.95
    ) -> None:
        super().__init__(role)
        shape = n_states, n_actions = self.table_shape(tables=2)
        self.settings = {
            "actor_rate": checks.number("actor_rate", actor_rate, at_least=0),
            "critic_rate": checks.number("critic_rate", critic_rate, at_least=0, at_most=1),
            "discount": checks.number("discount", discount, at_least=0, below=1),
        }
        mean = np.mean(role.starting_rewards(self.kind))
        high = role.aggressive == "high"
        self.core = ActorCritic(
            logits=np.zeros(shape),
            chances=np.full(shape, 1 / n_actions),
            values=np.full(n_states, mean / (1 - self.settings["discount"])),
            greedy=np.full(n_states, high * (n_actions - 1), np.int64),
            changes=np.zeros(1, np.int64),
            ties_go_high=high,
            **self.settings,
        )

    @property
    def probabilities(self) -> np.ndarray:
        """The chance of each action, `[state, action]`."""
        return self.core.chances.copy()

    @property
    def values(self) -> np.ndarray:
        """The value of each state."""
        return self.core.values.copy()
