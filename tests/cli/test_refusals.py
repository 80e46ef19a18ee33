"""A command that is refused has done no work, and leaves every file as it was."""

import sys

import pytest

import curb_agents
import curb_audit
from curb_benchmarks import diagnoses, speed
from curb_benchmarks.sweeps import sweep

MARKET = """
import os
from curb_envs import Market

def dilemma():
    gain = float(os.environ["GAIN"])
    return Market.from_table([[[1, 1], [gain, 0]], [[0, gain], [3, 3]]], aggressive="low")
"""


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def refused(curb, tmp_path):
    def call(line, message, status=2):
        before = contents(tmp_path)
        assert message in (printed := curb(line, status))
        assert contents(tmp_path) == before and "Figure" not in printed

    return call


def test_a_changed_market_or_run(curb, refused, tmp_path, monkeypatch):
    (tmp_path / "changing.py").write_text(MARKET)
    (tmp_path / "s.toml").write_text('steps = 100\nmarket = { name = "changing:dilemma" }')
    monkeypatch.setenv("GAIN", "4")
    curb("run s.toml --seeds 2")
    monkeypatch.setenv("GAIN", "4.5")
    refused("run s.toml --seeds 5", "another market")

    monkeypatch.setenv("GAIN", "4")
    runs = tmp_path / "results/s/runs/plain"
    (runs / "seed-0/result.npz").write_text("damaged")
    (runs / "seed-1").rename(runs / "seed-2")
    refused("run s.toml --seeds 5", "a run of other settings")


def test_workers_that_cannot_be_had(refused, monkeypatch):
    refused("run --steps 10 --jobs 5000", "jobs=5000")
    monkeypatch.setitem(sys.modules, "distributed", None)
    refused("run --steps 10 --scheduler unused", "`cluster` extra")


def test_a_batch_that_would_not_fit_in_memory(refused, monkeypatch):
    monkeypatch.setattr(sweep, "memory_left", lambda: 1e8)
    line = "run --learner dqn --set learner.buffer_size=100000 --steps 10 --jobs 1"
    refused(line, "20 runs of 'plain' at once would take 0.1 GiB")


def test_a_later_experiment_is_refused_before_the_first_trains(refused, tmp_path):
    (tmp_path / "cournot").touch()
    refused("reproduce bertrand cournot --seeds 1 --steps 10 --out .", "which is a file")


def test_more_seeds_than_a_range_can_count(refused, tmp_path):
    (tmp_path / "s.toml").write_text("[[condition]]\nseeds = 1e30")
    refused("run s.toml", "the limit is 200,000")


def test_a_figure_named_as_another_figures_table(refused, tmp_path):
    figures = '[{ name = "a", kind = "leaderboard" }, { name = "a-cells", kind = "table" }]'
    (tmp_path / "s.toml").write_text(f"steps = 10\nfigure = {figures}")
    refused("run s.toml", "is named 'a-cells'")


def test_a_diagnosis_or_an_audit(curb, refused, tmp_path, monkeypatch):
    (tmp_path / "paths.csv").write_text("steps = 10\nseeds = 2")
    curb("run paths.csv")
    refused("diagnose results/paths --show 7", "no seed or line 7")

    monkeypatch.delattr(diagnoses, "diagnose_stored")
    monkeypatch.delattr(curb_audit, "audit")
    (tmp_path / "out/report.html").mkdir(parents=True)
    refused("diagnose results/paths --out paths.csv/in", "which is a file")
    refused("audit paths.csv --out paths.csv/in", "which is a file")
    refused("audit paths.csv --out .", "would destroy the log")
    refused("audit paths.csv --out out", "is a folder", status=1)


def test_the_speed_benchmark(refused, monkeypatch):
    monkeypatch.setitem(speed.PARTS, "phases", lambda: pytest.fail("It was timed."))
    refused("speed phases diagnosis --strategies absent.jsonl", "does not exist")
    refused("speed phases python --before .", "holds no version")
    refused("speed phases tabular --peer '\"'", "quotation")
    monkeypatch.setitem(curb_agents._DEEP, "DQNLearner", "absent")
    refused("speed phases deep", "No module")
