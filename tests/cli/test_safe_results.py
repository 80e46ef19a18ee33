"""Results are never lost, overwritten or mislabelled."""

import json
import os
import subprocess
import sys

import pytest

from curb_benchmarks.planning import experiment
from curb_benchmarks.sweeps.store import Store
from curb_benchmarks.sweeps.sweep import Sweep


def parse(**data):
    return experiment.parse({"name": "study", "seeds": 1, "steps": 300, **data})


def test_a_second_command_cannot_write_to_a_folder_in_use(tmp_path):
    first, second = (Store.at(tmp_path, parse(steps=steps)) for steps in (200, 300))
    late = Sweep(second)
    with first.locked(), pytest.raises(ValueError, match="Another command is writing"):
        late.run()
    assert Sweep(first).run() == []
    with pytest.raises(ValueError, match="holds results of other settings"):
        late.run()


def test_a_renamed_condition_keeps_its_runs(tmp_path):
    Sweep(Store.at(tmp_path, parse(condition=[{"name": "old"}]))).run()
    assert Sweep(Store.at(tmp_path, parse(condition=[{"name": "new"}]))).steps_left == 0


@pytest.mark.parametrize(
    ("top", "own", "penalty"),
    [("paper", True, 0.5), ({"penalty": 0.9}, "paper", 0.2), ({"penalty": 0.9}, {}, 0.9)],
)
def test_a_condition_wins_over_the_top_of_the_file(top, own, penalty):
    (row,) = parse(curb=top, condition=[{"curb": own}]).conditions
    assert row.settings["curb"]["penalty"] == penalty


def test_true_under_a_table_of_arguments_is_refused():
    with pytest.raises(ValueError, match=r"write curb = \{\} to keep that"):
        parse(curb={"penalty": 0.9}, condition=[{"curb": True}])


def test_unnamed_rows_say_what_they_are():
    rows = [{"curb": each} for each in (False, True, {"injection": False}, {"injection": "nash"})]
    names = [row.name for row in parse(condition=rows).conditions]
    assert names == ["plain", "CURB", "CURB (no injection)", "CURB nash (ours)"]
    (row,) = parse(condition=[{"curb": True, "grid": {"market.mu": [0.25]}}]).conditions
    assert row.name == "CURB mu=0.25"


def test_a_diagnosis_writes_over_nothing_but_itself(curb, tmp_path):
    (tmp_path / "s.jsonl").write_text(json.dumps({"policy": [[[5] * 15] * 15] * 2}))
    for _ in range(2):
        curb("diagnose s.jsonl --out out")
    (mine := tmp_path / "out" / "diagnosis.csv").write_text("my own notes")
    assert "holds other results" in curb("diagnose s.jsonl --out out", status=2)
    assert mine.read_text() == "my own notes"


def test_a_report_writes_over_no_other_page(curb, tmp_path):
    Sweep(Store.at(tmp_path, parse())).run()
    (mine := tmp_path / "report.html").write_text("my own page")
    assert "move it away" in curb("report .", status=2)
    assert mine.read_text() == "my own page"


@pytest.mark.slow
def test_a_notebooks_backend_does_not_matter(tmp_path):
    line = "-m curb_cli run --seeds 1 --steps 500 --jobs 1"
    inline = {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    subprocess.run(
        [sys.executable, *line.split()], cwd=tmp_path, env=os.environ | inline, check=True
    )
    assert any(tmp_path.rglob("summary.csv")) and any(tmp_path.rglob("*.png"))
