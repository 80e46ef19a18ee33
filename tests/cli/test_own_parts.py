"""A user's own market, learner and remedy, named in an experiment file."""

import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

from curb_agents import diagnose, train
from curb_benchmarks.planning import experiment
from curb_benchmarks.sweeps.sweep import WHOLE, pace_of
from curb_wrappers.registry import REMEDIES

MODULE = """
import numpy as np
from pettingzoo.utils import BaseParallelWrapper
from curb_envs import markets

def duopoly(cost=1.0):
    return markets.bertrand(n_actions=5, cost=cost)

def gap(env, result, retrain):
    return {"gap": result.collusion_index - retrain(0).collusion_index}

class Cap(BaseParallelWrapper):
    def __init__(self, env, highest):
        super().__init__(env)
        self.highest = highest

    def step(self, actions):
        return self.env.step({agent: min(a, self.highest) for agent, a in actions.items()})

class Bandit:
    def __init__(self, role, rate=0.1):
        self.rng, self.rate = np.random.default_rng(role.seed), rate
        self.values = self.rng.random(role.action_space.n) + 1

    def act(self, observation):
        return int(self.values.argmax())

    def learn(self, step):
        self.values[step.action] += self.rate * (step.reward - self.values[step.action])
"""
FILE = """
seeds = 2
steps = 300
measure = "mine:gap"
market = { name = "mine:duopoly", cost = 0.9 }
learner = { name = "mine:Bandit", rate = 0.2 }
[[condition]]
[[condition]]
remedy = { name = "mine:Cap", highest = 1 }
"""


@pytest.fixture(autouse=True)
def clean_imports(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    registered = dict(REMEDIES)
    yield
    sys.modules.pop("mine", None)
    for name in REMEDIES.keys() - registered.keys():
        del REMEDIES[name]


@pytest.fixture
def study(tmp_path):
    (folder := tmp_path / "study").mkdir()
    (folder / "mine.py").write_text(MODULE)
    (folder / "s.toml").write_text(FILE)
    return folder


@pytest.mark.slow
def test_they_train_in_workers_resume_and_are_read_without_being_imported(curb, tmp_path, study):
    assert "no verdict" not in curb("run study/s.toml --jobs 1")
    summary = pd.read_csv(tmp_path / "results/s/summary.csv").set_index(["condition", "seed"])
    mine = sys.modules["mine"]
    env = mine.Cap(sys.modules["curb_envs"].MarketEnv(mine.duopoly(0.9)), 1)
    direct = train(env, lambda role: mine.Bandit(role, 0.2), 300, seed=1)
    assert summary.collusion_index["Cap", 1] == pytest.approx(direct.collusion_index, abs=1e-12)
    gap = summary.collusion_index["Cap", 1] - summary.collusion_index["Cap", 0]
    assert summary.gap["Cap"].tolist() == pytest.approx([0, gap])
    assert set(summary.diagnosed_by) == {"simulation"}
    assert set(summary.verdict["Cap"]) == {"competitive"}
    assert summary.cycle_collusion_index["Cap", 1] == pytest.approx(
        diagnose(env, direct, seed=1, learn=True).collusion_index
    )

    assert "Trained 0 runs" in curb("run study/s.toml")
    mine.duopoly = lambda cost: sys.modules["curb_envs"].markets.bertrand(n_actions=5, mu=0.3)
    assert "now gives another market" in curb("run study/s.toml", status=2)

    del sys.modules["mine"]
    (study / "mine.py").write_text(MODULE + "# Edited.\n")
    assert "mine (source) is not what it was" in curb("run study/s.toml", status=2)

    del sys.modules["mine"]
    (study / "mine.py").write_text("raise SystemExit('imported')")
    curb("report results")
    assert "Verdict" in curb("diagnose results/s/runs/plain/seed-0")
    assert "is not diagnosed" not in curb("diagnose results/s")
    assert "holds none of" in curb("claims results", status=2)
    assert "mine" not in sys.modules


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mine:Cap", "mine:Cop", "Choose from: BaseParallelWrapper, duopoly, gap, Cap"),
        ("mine:Cap", "yours:Cap", "beside the experiment file"),
        ("mine:Cap", "../mine.py:Cap", 'write "mine:Cap"'),
        (", highest = 1", "", "missing a required argument: 'highest'"),
        ("rate =", "rat =", "Did you mean 'rate'"),
        ('"mine:duopoly", cost = 0.9', '"mine:np.random.rand"', "mine:np.random.rand"),
    ],
)
def test_a_mistake_is_found_before_training(curb, tmp_path, study, old, new, message):
    (study / "s.toml").write_text(FILE.replace(old, new))
    assert message in curb("run study/s.toml", status=2)
    assert not (tmp_path / "results").exists()


def test_only_a_run_that_can_be_saved_whole_is_checkpointed(study):
    own = experiment.load(study / "s.toml").conditions
    built_in = experiment.parse({"name": "s", "delay": True}).conditions
    assert [pace_of(each.settings).stride == WHOLE for each in own + built_in] == [
        True,
        True,
        False,
    ]


def test_the_example_enters_the_arena(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[2] / "examples/arena", tmp_path / "arena")
    entry = {c.name: c for c in experiment.load(folder / "entry.toml").conditions}
    assert entry["Cournot, q: windfall tax"].needs == "control of rewards"
    assert pace_of(entry["Cournot, q: windfall tax"].settings).threads
    assert not entry["Bertrand, hill climber: CURB"].inapplicable
    assert entry["Bertrand, hill climber: none"].seeds == 3


def test_an_edit_to_a_module_that_yours_imports_is_refused(study, curb):
    (study / "rates.py").write_text("RATE = 0.1\n")
    (study / "hasty.py").write_text(
        "from curb_agents import QLearner\nfrom rates import RATE\n"
        "def learner(role): return QLearner(role, RATE)\n"
    )
    (study / "h.toml").write_text('seeds = 1\nsteps = 100\nlearner = { name = "hasty:learner" }')
    curb("run study/h.toml --jobs 1")
    (study / "rates.py").write_text("RATE = 0.25\n")
    del sys.modules["rates"], sys.modules["hasty"]  # As in a new process.
    assert "rates (source) is not what it was" in curb("run study/h.toml --jobs 1", status=2)


def test_a_market_with_fields_of_its_own_is_stored_as_a_plain_one(curb, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import dataclasses\n"
        "from curb_envs import Market, markets\n"
        "Taxed = dataclasses.make_dataclass(\n"
        "    'Taxed', [('tax', float, 0.1)], bases=(Market,), frozen=True, eq=False\n"
        ")\n"
        "def taxed():\n"
        "    plain = markets.bertrand()\n"
        "    return Taxed(*(getattr(plain, each.name) for each in dataclasses.fields(Market)))\n"
    )
    (tmp_path / "s.toml").write_text('seeds = 2\nsteps = 300\nmarket = { name = "mine:taxed" }')
    curb("run s.toml")
    assert len(pd.read_csv(tmp_path / "results/s/summary.csv")) == 2
