"""One synthetic update of each learner, worked out by hand; and learners that cannot take one."""

import math
from functools import partial
from typing import NamedTuple

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Discrete

from curb_agents import (
    ActorCriticLearner,
    DQNLearner,
    Exp3Learner,
    KleinLearner,
    QLearner,
    Role,
    SarsaLearner,
    SynchronousLearner,
    TabularLearner,
    UCBLearner,
    train,
    train_many,
)
from curb_agents.learners.registry import LEARNERS, learner_class
from curb_envs import bertrand_v0, sequential_v0
from curb_wrappers import CURB, Transition
from curb_wrappers.curb.reference import ReferenceCURB

ROLE = Role("a", Discrete(3), Discrete(2), np.random.SeedSequence(0))
START = np.array([[1.0, 2.0], [4.0, 3.0], [5.0, 6.0]])
MADE_UP = Transition("a", observation=0, action=0, reward=3.0, next_observation=1)


@pytest.mark.parametrize("kind", [QLearner, SarsaLearner, SynchronousLearner])
@pytest.mark.parametrize(("ends", "value"), [(False, 1 + 0.5 * (3 + 0.9 * 4 - 1)), (True, 2.0)])
def test_a_table_moves_toward_the_best_next_value(kind, ends, value):
    learner = kind(ROLE, 0.5, 0.9, initial=START)
    learner.inject(MADE_UP._replace(terminated=ends))
    assert learner.q == pytest.approx(np.array([[value, 2], *START[1:]]))
    assert learner.epsilon == 1


def test_sarsas_real_transition_goes_on_waiting_for_its_next_action():
    learner = SarsaLearner(ROLE, 0.5, 0.9, initial=START)
    learner.learn(Transition("a", 1, 1, 7.0, 2))
    learner.inject(MADE_UP)
    assert learner.q[1, 1] == 3
    taken = learner.act(2)
    assert learner.q[1, 1] == pytest.approx(3 + 0.5 * (7 + 0.9 * START[2, taken] - 3))


def test_kleins_move_earns_twice_and_its_real_move_goes_on_waiting():
    # Firm 0 moves in states 0 to 6, and its rival in states 7 to 13.
    learner = KleinLearner(Role.of(sequential_v0.parallel_env(), "firm_0"), 0.5, 0.9, initial=2.0)
    learner.learn(Transition("firm_0", 5, 4, 1.0, 11))
    learner.inject(Transition("firm_0", 0, 1, 3.0, 3))
    learner.learn(Transition("firm_0", 11, 4, 0.5, 6))
    assert learner.q[0, 1] == pytest.approx(2 + 0.5 * (3 + 0.9 * 3 + 0.81 * 2 - 2))
    assert learner.q[5, 4] == pytest.approx(2 + 0.5 * (1 + 0.9 * 0.5 + 0.81 * 2 - 2))


def test_ucb_counts_one_more_pull():
    learner = UCBLearner(ROLE)
    for action, reward in ((0, 1.0), (1, 1.5)):
        learner.learn(Transition("a", 0, action, reward, 0))
    learner.inject(MADE_UP)
    assert (learner.core.counts.tolist(), learner.core.means.tolist()) == ([2, 1], [2, 1.5])
    # The bounds are 2 + √(2 ln 3 / 2) = 3.05 and 1.5 + √(2 ln 3) = 2.98.
    assert learner.act(0) == 0


def test_exp3_gives_no_importance_weight():
    learner = Exp3Learner(ROLE, mixing=0.2)
    learner.inject(MADE_UP)
    first = math.exp(0.1 * 3) / (math.exp(0.1 * 3) + 1)
    assert learner.probabilities == pytest.approx([0.8 * first + 0.1, 0.9 - 0.8 * first])


@pytest.mark.parametrize(("ends", "error"), [(False, 3 + 0.95 * 20 - 20), (True, 3 - 20)])
def test_the_actor_critic_learns_as_if_it_had_chosen_the_action(ends, error):
    learner = ActorCriticLearner(Role("a", Discrete(3), Discrete(2), mean_rewards=np.ones(2)))
    learner.inject(MADE_UP._replace(terminated=ends))
    assert learner.values == pytest.approx([20 + 0.15 * error, 20, 20])
    first = 1 / (1 + math.exp(-error))  # The two logits move by ±error/2.
    assert learner.probabilities[:, 0] == pytest.approx([first, 0.5, 0.5])


def test_dqn_only_stores_it():
    learner = DQNLearner(Role.of(bertrand_v0.parallel_env(), "firm_0", 0))
    before = learner.values(7)
    learner.inject(Transition("firm_0", 0, 1, 3.0, 28))
    assert learner.replay.rows[0] == pytest.approx([1 / 30, 1 / 30, 0.1, 0.9, 1, 3, 1])
    assert learner.replay.stored[0] == 1 and (learner.values(7) == before).all()


@pytest.mark.parametrize("name", LEARNERS)
def test_injection_takes_no_draw_from_a_learners_own_stream(name):
    env = (sequential_v0 if name == "klein" else bertrand_v0).parallel_env()
    learner = learner_class(name)(Role.of(env, "firm_0", 0))
    before = learner.rng.bit_generator.state
    learner.inject(MADE_UP)
    assert learner.rng.bit_generator.state == before


class Deaf:
    def __init__(self, role):
        pass

    def act(self, observation):
        return 3

    def learn(self, transition):
        pass


class Fixed(NamedTuple):
    greedy: np.ndarray
    changes: np.ndarray


class DeafTable(TabularLearner):
    kind = "DeafTable"

    def __init__(self, role):
        super().__init__(role)
        self.core = Fixed(np.array([3]), np.array([0]))


@pytest.mark.parametrize(
    ("kind", "how"), [(Deaf, r"inject\(transition\)"), (DeafTable, "case of rules.inject")]
)
def test_a_learner_that_cannot_take_injection_is_refused_with_both_ways_out(kind, how):
    market = bertrand_v0.parallel_env()
    for start in (
        partial(train, CURB(market), [QLearner, kind], 1),
        partial(train_many, [market, CURB(market)], kind, 1, 2),
        partial(train, ReferenceCURB(market), kind, 100),
        partial(gymnasium.make, "curb_agents:curb/BertrandCURB-v1", rivals=kind),
    ):
        with pytest.raises(ValueError, match=f"{kind.__name__} cannot.*{how}.*injection=None"):
            start()


@pytest.mark.parametrize("options", [{"injection": None}, {"firms": [0]}, {"inject_count": 0}])
def test_it_trains_where_nothing_is_meant_for_it(options):
    env = CURB(bertrand_v0.parallel_env(), **options)
    assert train(env, [QLearner, Deaf], 150).steps == 150
