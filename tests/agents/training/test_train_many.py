"""What the runs of `train_many` share, and what they must not."""

import random
from functools import partial

import numpy as np
import pytest

from curb_agents import QLearner, Role, train, train_many
from curb_envs import bertrand_v0
from curb_wrappers import CURB

ENV = bertrand_v0.parallel_env()


class Dice:
    def __init__(self, draw):
        self.parts = {"draw": draw}

    def act(self, observation):
        return int(15 * self.parts["draw"].random())

    def learn(self, transition):
        pass


class Log:
    def __init__(self):
        self.events = []

    def note(self, transition):
        self.events.append(transition)

    __call__ = note


def test_fresh_ready_learners_train_as_their_class_would():
    ready = [QLearner(Role.of(ENV, agent, seed=0)) for agent in ENV.possible_agents]
    given, made = (train_many(ENV, spec, 500, seeds=3) for spec in (ready, QLearner))
    assert [r.collusion_index for r in given] == [r.collusion_index for r in made]
    assert ready[0].epsilon == 1


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState, random.Random])
def test_a_learners_own_generator_follows_the_seed(make):
    runs = train_many(ENV, [Dice(make(0)), Dice(make(0))], 100, seeds=[1, 2, 1], points=10)
    a, b, again = (run.curves.actions for run in runs)
    assert np.array_equal(a, again) and not np.array_equal(a, b)
    assert not np.array_equal(a[:, 0], a[:, 1])


@pytest.mark.parametrize("form", [lambda log: log.note, lambda log: log, lambda log: partial(log)])
def test_a_callback_hears_every_run_and_results_keep_their_order(form):
    log = Log()
    runs = train_many([CURB(ENV, callbacks=[form(log)]), ENV], QLearner, 200, seeds=[4, 5])
    assert len(log.events) == 2 * 2 * 2 * 5  # Seeds, firms, injections and transitions.
    assert [(run.engine, run.seed) for run in runs] == [
        (engine, seed) for engine in ("python", "compiled") for seed in (4, 5)
    ]


def test_points_and_patience_take_effect_or_are_named():
    fine, coarse = (train(ENV, QLearner, 5000, until_converged=True, points=n) for n in (200, 10))
    assert (len(coarse.curves.steps), coarse.curves.steps[-1]) == (10, 5000)
    assert coarse.collusion_index == fine.collusion_index
    means = [run.curves.overall(run.curves.profits) for run in (fine, coarse)]
    assert means[0] == pytest.approx(means[1])
    with pytest.warns(UserWarning, match="patience=5 has no effect"):
        train(ENV, lambda role: Dice(random.Random(0)), 10, patience=5)
