import shlex
import sys

import pytest

from curb_benchmarks import speed
from curb_benchmarks.speed import command, engines, timing


def test_the_speed_benchmark_runs_a_peer(monkeypatch):
    monkeypatch.setattr(engines, "STEPS", 3000)
    monkeypatch.setattr(engines, "train_seeds", lambda env, learner, steps, **_: steps)
    table = engines.tabular(1, shlex.join([sys.executable, "-c", "print('steps:', 1000)"]))
    assert table.header[-1] == "× peer"
    assert (table.rows[-1][0], table.rows[-1][-1], table.rows[0][2]) == ("peer", "1.00", "1.00")
    with pytest.raises(ValueError, match="prints the number of its steps last"):
        engines.run_peer(shlex.join([sys.executable, "-c", "pass"]))


def test_ratios_are_taken_within_each_round(monkeypatch):
    monkeypatch.setattr(timing, "timed", lambda work: (1.0, work()))
    now, then = iter([10, 40, 90]).__next__, iter([5, 80, 30]).__next__
    table = timing.compare("", {"a": now, "b": lambda: 20}, ["b"], 3, {"a": then})
    assert table.header[2:] == ["× b", "× before"]
    assert table.rows == [["a", "40", "2.00", "2.00"], ["b", "20", "1.00", ""]]


def test_an_earlier_version_runs_its_own_code(tmp_path):
    sources = {
        "curb_envs": "from unittest.mock import Mock\nbertrand_v0 = noisy_cournot_v0 = Mock()",
        "wrappers": "CURB = None",
        "benchmarks": "",
        "curb_agents": "from unittest.mock import Mock\nQLearner = None\n"
        "def train_many(env, learner, steps, seeds, jobs): return [Mock(steps=steps + 7)]",
    }
    for folder, source in sources.items():
        with pytest.raises(ValueError, match="holds no version"), timing.version_at(tmp_path):
            pass
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "__init__.py").write_text(source)
    with timing.works_at(tmp_path, {"plain": 50}) as works:
        assert works["plain"]() == 57
    with (
        pytest.raises(ValueError, match="failed at 'CURB'"),
        timing.works_at(tmp_path, {"CURB": 1}),
    ):
        pass


def test_a_commands_peak_memory_leaves_out_the_benchmarks_own():
    ballast = b"x" * (600 * 2**20)
    assert 10 < command._run_curb(["--help"]) < len(ballast) / 2**20


def test_a_flag_that_no_chosen_part_reads_is_named(monkeypatch):
    monkeypatch.setitem(speed.PARTS, "phases", lambda repeats: repeats)
    told = []
    assert list(speed.measure(["phases"], {"peer": "x"}, told.append)) == [3]
    assert told == ["--peer has no effect here: it goes with tabular."]
