"""Figures and tables use the seeds and conditions that have what they need."""

import numpy as np
import pandas as pd
import pytest

from curb_benchmarks.analysis import claims, results
from curb_benchmarks.output import figures, tables
from curb_benchmarks.planning import experiment
from curb_benchmarks.sweeps.store import Store
from curb_benchmarks.sweeps.sweep import Sweep

STUDY = """
seeds = 4
steps = 2000
score_in = { name = "bertrand" }
condition = [{ name = "four" }, { name = "two", seeds = 2, curb = true }]
figure = [
    { name = "response", kind = "deviation" },
    { name = "means", kind = "table" },
    { name = "theirs", kind = "authors_table" },
    { name = "board", kind = "leaderboard" },
]
"""


@pytest.mark.parametrize("lost", [0, 1])
def test_a_seed_without_a_diagnosis_is_left_out(curb, tmp_path, lost):
    (tmp_path / "s.toml").write_text(STUDY)
    store = Store.at(tmp_path / "results", experiment.load(tmp_path / "s.toml"))
    Sweep(store).run()
    whole = results.read(store)["four"]
    outcome = store.load(whole.condition, lost)
    del outcome.arrays["policies"]
    store.save(whole.condition, lost, outcome)
    kept = [record for record in whole.records if record.row["seed"] != lost]
    indices = [record.row["collusion_index"] for record in kept]

    printed = curb("run s.toml")
    assert "1 runs have no verdict or score" in printed and "nan" not in printed
    assert len(pd.read_csv(store.folder / "summary.csv")) == 6
    means = pd.read_csv(store.folder / "means.table.csv")["Collusion index"][0]
    assert means == f"{np.mean(indices):.4f} ± {np.std(indices, ddof=1):.4f}"
    assert pd.read_csv(store.folder / "board-cells.table.csv")["Seeds"].tolist() == [3, 2]
    assert "nan" not in (store.folder / "theirs.table.md").read_text("utf-8")

    group = results.read(store)["four"]
    path = figures.deviation("", [group]).axes[0].lines[0].get_ydata()
    assert path == pytest.approx(np.mean([record.response[:, 0] for record in kept], axis=0))
    (row,) = tables.verdicts([group]).rows
    assert sum(int(share[:-1]) for share in row[1:]) in (99, 100)
    assert claims.difference(group, whole) == (0, 0, 0)

    assert "'two' has no seed or line 3" in curb("diagnose results/s --show 3")
    assert len(pd.read_csv(store.folder / "diagnosis/diagnosis.csv")) == 5
