"""Experiment files with a grid over two settings, or with a learner for each firm."""

import csv
from functools import partial

import numpy as np
import pytest
from pettingzoo.utils import BaseParallelWrapper

from curb_agents import QLearner, train
from curb_benchmarks.analysis import results
from curb_benchmarks.output import figures, report
from curb_benchmarks.planning import conditions, experiment
from curb_benchmarks.sweeps.store import Store
from curb_benchmarks.sweeps.sweep import Sweep
from curb_envs import bertrand_v0
from curb_wrappers import PriceRule, RegretTax


def finished(folder, **data):
    store = Store.at(folder, experiment.parse({"name": "s", "seeds": 2, "steps": 2000, **data}))
    assert Sweep(store).run() == []
    store = Store.open(store.folder)
    return store, results.read(store)


def test_a_grid_over_two_settings_is_a_map_with_its_values_in_the_summary(tmp_path):
    grid = {"market.mu": [0.3, 0.2], "learner.learning_rate": [0.1, 0.2, 0.3]}
    rows = [{"name": "plain"}, {"name": "CURB μ={market.mu}", "curb": "paper"}]
    store, groups = finished(tmp_path, grid=grid, condition=rows)
    assert store.folder / "map.png" in report.write_files(store, groups)
    with (store.folder / "summary.csv").open(encoding="utf-8") as file:
        summary = list(csv.DictReader(file))
    picture = figures.draw("heatmap", "", list(groups.values()), store.experiment.conditions)
    panels = {axes.get_title(): axes.images[0].get_array() for axes in picture.axes if axes.images}
    assert list(panels) == ["plain", "CURB"]
    for name, panel in panels.items():
        for (row, column), shown in np.ndenumerate(panel):
            cell = name, ("0.2", "0.3")[row], ("0.1", "0.2", "0.3")[column]
            runs = [r for r in summary if (r["condition"].split()[0], *map(r.get, grid)) == cell]
            assert len(runs) == 2
            assert shown == pytest.approx(np.mean([float(r["collusion_index"]) for r in runs]))


def test_a_map_of_100_by_100_is_within_the_limits(monkeypatch):
    monkeypatch.setattr(conditions, "checked", lambda row: row)
    values = np.linspace(0.01, 0.99, 100).tolist()
    grid = {"learner.learning_rate": values, "learner.discount": values}
    planned = experiment.parse({"name": "map", "grid": grid})
    assert len(planned.conditions) == 10_000
    assert [figure.name for figure in planned.figures] == ["map"]


@pytest.mark.parametrize("key", ["learners", "learner"])
def test_a_learner_for_each_firm(tmp_path, key):
    listed = [{"name": "q", "discount": 0.9}, "tit_for_tat"]
    (group,) = finished(tmp_path, **{key: listed})[1].values()
    direct = train(
        bertrand_v0.parallel_env(), [partial(QLearner, discount=0.9), "tit_for_tat"], 2000
    )
    row = group.records[0].row
    assert (row["collusion_index"], row["engine"]) == (direct.collusion_index, "compiled")
    assert "verdict" in row


def test_the_learner_table_is_for_the_listed_learners_of_its_name():
    data = {"name": "s", "learners": ["q", "sarsa", 3], "market": {"n_firms": 3}}
    with pytest.warns(UserWarning, match=r"applies to q alone: give \['sarsa'\]"):
        (row,) = experiment.parse(data | {"learner": {"discount": 0.5}}).conditions
    first, second, third = row.settings["learners"]
    assert (first["discount"], second["discount"], third) == (0.5, 0.95, 3)
    with pytest.raises(ValueError, match=r"\[learner\] would have no effect"):
        experiment.parse(data | {"learner": {"name": "ucb"}})


@pytest.mark.parametrize(
    ("listed", "message"),
    [
        (["q"], "1 entries for 2 firms"),
        (["q", "tit_for_tot"], "Did you mean 'tit_for_tat'"),
        (["q", {"name": "nash", "discount": 1}], "takes no arguments"),
        (["q", 99], "action=99"),
        ("q", "list one for each firm"),
    ],
)
def test_a_bad_list(listed, message):
    with pytest.raises(ValueError, match=message):
        experiment.parse({"name": "s", "learners": listed})


def test_a_stored_run_is_diagnosed_under_its_price_rule(tmp_path):
    (group,) = finished(tmp_path, price_rule={"cap": 1.5}, seeds=1)[1].values()
    direct = train(PriceRule(bertrand_v0.parallel_env(), cap=1.5), QLearner, 2000)
    assert group.records[0].row["collusion_index"] == direct.collusion_index
    assert group.records[0].response.max() <= 1.5


def test_money_moved_is_the_mean_size_of_what_a_remedy_takes(tmp_path):
    measure = "curb_benchmarks.analysis.regulation:money_moved"
    (group,) = finished(tmp_path, regret_tax=True, measure=measure, steps=150, seeds=1)[1].values()
    taken = []

    class Noting(BaseParallelWrapper):
        def step(self, actions):
            step = self.env.step(actions)
            taken.extend(abs(info["tax"]) for info in step[4].values())
            return step

    train(Noting(RegretTax(bertrand_v0.parallel_env())), QLearner, 150)
    assert group.records[0].row["money_moved"] == pytest.approx(np.mean(taken))


def test_a_later_name_goes_to_the_firms_that_the_list_leaves_open():
    data = {"name": "s", "grid": {"learner.name": ["q", "sarsa"]}}
    rows = experiment.parse(data | {"learners": [{}, "tit_for_tat"]}).conditions
    assert [row.settings["learners"][0]["name"] for row in rows] == ["q", "sarsa"]
    with pytest.raises(ValueError, match="cannot change learners"):
        experiment.parse(data | {"learners": ["q", "tit_for_tat"]})


def test_each_series_has_a_panel_and_swept_steps_a_column(tmp_path):
    grid = {"steps": [1000, 2000], "price_rule": [{"rise_every": 3}, {"cap": 1.7}]}
    rows = [{"name": f"cost{c},n={{steps}}", "market": {"cost": c}} for c in (1, 0.9)]
    store, groups = finished(tmp_path, grid=grid, condition=rows, seeds=1)
    picture = figures.draw("heatmap", "", list(groups.values()), store.experiment.conditions)
    panels = [axes for axes in picture.axes if axes.images]
    assert [axes.get_title() for axes in panels] == ["cost1", "cost0.9"]
    assert [each.get_text() for each in panels[0].get_xticklabels()] == ["rise_every=3", "cap=1.7"]
    assert {group.records[0].row["swept_steps"] for group in groups.values()} == {1000, 2000}
