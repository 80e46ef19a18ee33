"""Remedies crossed with settings: the leaderboard, and cells that make no sense."""

import json

import pandas as pd
import pytest

from curb_benchmarks.analysis.results import Group, Record
from curb_benchmarks.output import leaderboard
from curb_benchmarks.planning import experiment
from curb_benchmarks.planning.conditions import Condition
from curb_envs import markets

FILE = """
seeds = 3
steps = 2000
[[condition]]
name = "none"
[[condition]]
name = "CURB"
curb = true
[[condition]]
name = "late"
remedy = { name = "delay" }
[[condition]]
name = "platform"
only_in = ["a"]
needs = "a platform"
market = { mu = 0.5 }
[[setting]]
name = "a"
[[setting]]
name = "b"
market = { memory = 0 }
learner = { name = "ucb" }
[[figure]]
name = "board"
kind = "leaderboard"
"""


def test_a_leaderboard_agrees_with_a_recount_and_puts_no_number_on_nonsense(curb, tmp_path):
    (tmp_path / "s.toml").write_text(FILE)
    assert "Near Nash in" in curb("run s.toml")
    summary = pd.read_csv(tmp_path / "results/s/summary.csv")
    board = pd.read_csv(tmp_path / "results/s/board.table.csv", index_col=0, dtype=str)
    cells = pd.read_csv(tmp_path / "results/s/board-cells.table.csv", index_col=[0, 1])
    reached = summary.set_index(["treatment", "setting"]).collusion_index
    distances = reached.abs().groupby(level=[0, 1]).mean()
    for name, row in board.iterrows():
        own = distances[name]
        assert row["Distance from Nash [95%]"].startswith(f"{own.mean():.2f} [")
        assert row["Same settings, none"] == f"{distances['none'][own.index].mean():.2f}"
    assert board.Needs.to_dict() == {
        "none": "nothing",
        "CURB": "control of learning, and the payoffs",
        "late": "control of display",
        "platform": "a platform",
    }
    assert board.Reach[["none", "CURB", "late"]].tolist() == ["2 of 2", "2 of 2", "1 of 2"]
    assert (
        cells["Index [95%]"]["b", "late"]
        == cells["Index [95%]"]["b", "platform"]
        == "does not apply"
    )

    assert "unfinished" not in curb("report results")
    page = (tmp_path / "results/report.html").read_text("utf-8")
    assert page.index("Near Nash in") < page.index("<img") < page.index("nothing to delay")


def test_flags_name_the_learner_and_the_remedies(curb, tmp_path):
    printed = curb(
        "run --learner ucb --remedy curb --remedy delay --set delay.periods=2 "
        "--set learner.bonus=1 --seeds 1 --steps 100"
    )
    assert "CURB" in printed and "(ours)" not in printed
    config = json.loads(next(tmp_path.glob("results/*/runs/delay/*/run_config.json")).read_text())
    assert (config["learner"], config["delay"]) == ({"name": "ucb", "bonus": 1}, {"periods": 2})


def test_overshooting_cancels_nothing_and_is_not_near_nash():
    def cell(treatment, setting, indices):
        settings = {"learner": {"name": "q"}}
        condition = Condition(treatment, setting, settings)
        rows = [{"seed": seed, "collusion_index": index} for seed, index in enumerate(indices)]
        return Group(condition, markets.bertrand(), [Record(row, None, None) for row in rows])

    groups = [
        *(cell("wild", "a", [0.6, -0.6]), cell("wild", "b", [-0.8, -0.8])),
        cell("mild", "a", [0.05, 0.05]),
    ]
    table = leaderboard.ranking("", [g.condition for g in groups], {g.name: g for g in groups})
    assert [[row[k] for k in (0, 2, 3, 5, 6, 9)] for row in table.rows] == [
        ["mild", "1 of 2", "0.05 [0.05, 0.05]", "1", "0", "0.05 (index 0.05) in a"],
        ["wild", "2 of 2", "0.70 [0.70, 0.70]", "0", "1", "0.80 (index -0.80) in b"],
    ]


@pytest.mark.parametrize(
    ("flag", "label", "recipe"),
    [
        ("", "CURB  ", "paper"),
        ("--recipe nash", "CURB nash (ours)", "nash"),
        ("--recipe none", "CURB (no injection)", ""),
    ],
)
def test_only_the_papers_whole_method_is_called_curb(curb, tmp_path, flag, label, recipe):
    assert label in curb(f"run --seeds 2 --steps 200 {flag}")
    (path,) = tmp_path.glob("results/*/summary.csv")
    recipes = pd.read_csv(path).fillna("").groupby("condition", sort=False).injection.first()
    assert recipes.to_dict() == {"plain": "", label.strip(): recipe}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run --learner klein", "take turns"),
        ("run --remedy delay --set memory=0", "nothing to delay"),
        ("run --remedy delay --penalty 0.2", "are CURB's"),
        ("run --set delay.periods=2", "table for --set 'delay'"),
        ("run --remedy regret-tax", "Did you mean 'regret_tax'"),
    ],
)
def test_nonsense_on_its_own_is_refused_before_training(curb, tmp_path, line, message):
    assert message in curb(line, status=2)
    assert not list(tmp_path.iterdir())


def test_a_setting_has_its_own_seeds_unless_the_flag_says_otherwise():
    data = {"name": "s", "first_seed": 5, "setting": [{"name": "a"}, {"name": "b", "seeds": 2}]}
    for flag, expected in ((None, [range(5, 25), range(5, 7)]), (3, [range(5, 8)] * 2)):
        study = experiment.parse(data, seeds=flag)
        assert [study.seeds_of(each) for each in study.conditions] == expected
