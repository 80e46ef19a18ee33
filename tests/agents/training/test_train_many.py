"""What the runs of `train_many` share, and what they must not."""

import itertools
import random
import sys
import tracemalloc
from functools import partial

import numpy as np
import pytest

from curb_agents import DQNLearner, QLearner, Role, train, train_many
from curb_agents.training import memory
from curb_agents.training.run import Run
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
    runs = train_many([CURB(ENV, callbacks=[form(log)]), ENV], QLearner, 299, seeds=[4, 5])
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


class Hoarder(Dice):
    def __init__(self, role):
        self.parts = {"draw": random.Random(0), "values": [np.zeros(10**6)[1:]]}


@pytest.mark.parametrize(
    "changes",
    [
        {"seeds": 5000},
        {"seeds": iter(range(5000))},
        {"envs": [ENV] * 2000},
        {"points": 10**5, "steps": 10**5},
        {"learners": partial(DQNLearner, buffer_size=10**5)},
        {"learners": partial(DQNLearner, hidden=(400, 400))},
        {"learners": Hoarder},
    ],
    ids=["count", "iterator", "envs", "points", "buffers", "networks", "own"],
)
def test_runs_that_would_not_fit_in_memory_are_refused_before_any_trains(monkeypatch, changes):
    monkeypatch.setattr(sys.modules[train.__module__], "memory_left", lambda: 50e6)
    given, steps = {"envs": ENV, "learners": QLearner, "steps": 10, "seeds": 20} | changes, []
    with pytest.raises(ValueError, match=r"runs would take .* GiB") as refusal:
        train_many(**given, progress=steps.append)
    assert not steps and isinstance(refusal.value, MemoryError)


def test_what_all_learners_refer_to_counts_for_none(monkeypatch):
    monkeypatch.setattr(sys.modules[train.__module__], "memory_left", lambda: 50e6)
    data = np.zeros(10**6)

    def make(role):
        learner = Dice(random.Random(0))
        learner.data = data
        return learner

    assert len(train_many(ENV, make, 10)) == 20


def test_runs_that_only_just_fit_give_the_usual_results(monkeypatch):
    envs = [ENV, CURB(ENV), ENV]
    usual = [train(env, QLearner, 300, seed).collusion_index for env in envs for seed in (0, 1)]
    monkeypatch.setattr(sys.modules[train.__module__], "memory_left", lambda: 2e6)
    assert [each.collusion_index for each in train_many(iter(envs), QLearner, 300, 2)] == usual


@pytest.mark.parametrize(
    "given",
    [{"seeds": itertools.count()}, {"seeds": range(10**30)}, {"envs": itertools.repeat(ENV)}],
)
def test_endless_seeds_or_environments_are_refused(given):
    with pytest.raises(ValueError, match="over 100,000 entries"):
        train_many(**{"envs": ENV, "learners": QLearner, "steps": 10} | given)


def test_the_estimate_of_a_results_size_is_near_what_is_allocated():
    kept, _ = memory.run_bytes(Run(ENV, QLearner, 1000))
    train_many(ENV, QLearner, 1000, seeds=1)
    tracemalloc.start()
    results = train_many(ENV, QLearner, 1000, seeds=50)
    allocated = tracemalloc.get_traced_memory()[0] / len(results)
    tracemalloc.stop()
    assert kept == pytest.approx(allocated, rel=0.2)


def test_a_refusal_closes_every_learner_that_was_made():
    made, closed = [], []

    def make(role):
        made.append(learner := Dice(random.Random(0)))
        learner.close = lambda: closed.append(learner)
        return learner

    with pytest.raises(ValueError, match="engine='compiled' cannot run"):
        train_many(ENV, make, 10, engine="compiled")
    assert len(made) == 4 and closed == made
