"""A new learner and a new remedy, each a rule, a thin class and one line in a registry."""

import csv
from typing import NamedTuple

import numpy as np
import pytest

from curb_agents import TabularLearner, train
from curb_agents.learners import rules as learning
from curb_agents.learners.registry import LEARNERS
from curb_cli import app
from curb_envs import bertrand_v0
from curb_wrappers import CURB, Remedy, rules
from curb_wrappers.registry import REMEDIES


class Habit(NamedTuple):
    greedy: np.ndarray
    changes: np.ndarray
    n_actions: int
    aspiration: float


@learning.act.case(Habit)
def _act(habit, state, draw):
    return int(draw * 10 * habit.n_actions) if draw < 0.1 else habit.greedy[0]


@learning.learn.case(Habit)
def _learn(habit, state, action, reward, following, terminated):
    if reward > habit.aspiration and action != habit.greedy[0]:
        habit.greedy[0] = action
        habit.changes[0] += 1


class Satisficer(TabularLearner):
    """Keeps any action that paid more than its aspiration."""

    kind = "Satisficer"

    def __init__(self, role, aspiration=0.5):
        super().__init__(role)
        self.settings = {"aspiration": aspiration}
        self.core = Habit(np.zeros(1, int), np.zeros(1, int), int(role.action_space.n), aspiration)


class Levy(NamedTuple):
    rate: float
    owed: np.ndarray


@rules.observe.case(Levy)
def _observe(levy, period, n_firms):
    for firm in range(n_firms):
        levy.owed[firm] = levy.rate * period.actions[firm]


@rules.shape.case(Levy)
def _shape(levy, firm, reward):
    return reward - levy.owed[firm]


class PriceLevy(Remedy):
    """Charges for each step up the grid."""

    key = "levy"

    def __init__(self, env, rate=0.01):
        super().__init__(env)
        self.rate = rate
        self.install()

    def make_core(self):
        return Levy(float(self.rate), np.zeros(len(self.spaces)))


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setitem(LEARNERS, "satisficer", Satisficer)
    monkeypatch.setitem(REMEDIES, "levy", PriceLevy)


def test_unregistered_parts_take_the_python_path():
    assert train(PriceLevy(bertrand_v0.parallel_env()), Satisficer, 10).engine == "python"


def test_the_remedy_charges_and_stacks():
    env = PriceLevy(CURB(bertrand_v0.parallel_env(), injection=None), rate=0.25)
    env.reset(seed=0)
    rewards = env.step({"firm_0": 4, "firm_1": 8})[1]
    assert [*rewards.values()] == pytest.approx(env.market.rewards[4, 8] - [1, 2])


def test_they_run_compiled_from_an_experiment_file(registered, tmp_path):
    (tmp_path / "toys.toml").write_text(
        """
        seeds = 2
        steps = 3000
        learner = { name = "satisficer", aspiration = 0.6 }
        [[condition]]
        name = "light"
        levy = { rate = 0.0 }
        [[condition]]
        name = "heavy"
        levy = { rate = 0.05 }
        """
    )
    app(["run", str(tmp_path / "toys.toml"), "--out", str(tmp_path)], standalone_mode=False)
    with (tmp_path / "toys" / "summary.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["engine"] for row in rows] == ["compiled"] * 4
    for row in rows:
        env = PriceLevy(bertrand_v0.parallel_env(), 0.05 * (row["condition"] == "heavy"))
        alone = train(env, lambda role: Satisficer(role, 0.6), 3000, int(row["seed"]), "python")
        assert float(row["collusion_index"]) == pytest.approx(alone.collusion_index, abs=1e-9)
    assert float(rows[0]["action_0"]) > float(rows[2]["action_0"])
