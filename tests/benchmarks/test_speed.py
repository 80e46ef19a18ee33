import shlex
import sys

import pytest

from curb_benchmarks.speed import command, engines, parts


def test_the_speed_benchmark_runs_a_peer(monkeypatch):
    monkeypatch.setattr(engines, "STEPS", 3000)
    table = engines.tabular(1, shlex.join([sys.executable, "-c", "print('steps:', 1000)"]))
    assert table.header[-1] == "× peer"
    assert (table.rows[-1][0], table.rows[-1][-1], table.rows[0][2]) == ("peer", "1.00", "1.00")
    with pytest.raises(ValueError, match="prints the number of its steps last"):
        engines._run_peer(shlex.join([sys.executable, "-c", "pass"]))


def test_a_commands_peak_memory_leaves_out_the_benchmarks_own(tmp_path):
    ballast = b"x" * (600 * 2**20)
    assert 10 < command._run_curb(["--help"], tmp_path) < len(ballast) / 2**20


def test_a_flag_that_no_chosen_part_reads_is_named(monkeypatch):
    monkeypatch.setitem(parts.PARTS, "phases", lambda repeats: repeats)
    told = []
    assert list(parts.measure(["phases"], {"peer": "x"}, told.append)) == [3]
    assert told == ["--peer has no effect here: it goes with tabular."]
