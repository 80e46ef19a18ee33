import numba
import pytest

from curb_benchmarks.planning import experiment
from curb_benchmarks.sweeps.store import Store
from curb_benchmarks.sweeps.sweep import Forecast, Pace, Sweep
from curb_jit import waiting


def test_the_time_left_is_by_kind_of_run():
    table, network = Pace("q", 1, 1, True), Pace("dqn", 1, 1, False)
    forecast = Forecast()
    forecast.note(table, 1000, 2.0)
    assert forecast.seconds([(table, 500), (network, 10)]) == (1.0, False)
    forecast.note(network, 10, 5.0)
    assert forecast.seconds([(table, 500), (network, 10)]) == (6.0, True)


def test_compilation_is_announced_once_and_stops_the_clock(monkeypatch):
    told, now = [], [0.0]
    monkeypatch.setattr(waiting.time, "perf_counter", lambda: now[0])
    began = waiting.clock_without_compiling()
    with waiting.announced(lambda notice: (told.append(notice), now.__setitem__(0, 30.0))):
        assert [numba.njit(lambda x: x + 1)(x) for x in (1, 1.5)] == [2, 2.5]
    assert told == [waiting.NOTICE]
    assert waiting.clock_without_compiling() - began == pytest.approx(0, abs=1e-6)


def test_runs_to_convergence_are_not_forecast_at_their_limit(tmp_path):
    frozen = {"learning_rate": 0.0}
    data = {"name": "s", "seeds": 3, "steps": 10**11, "until_converged": True, "learner": frozen}
    sweep, seen = Sweep(Store.at(tmp_path, experiment.parse(data))), []
    assert sweep.time_left() == (0, False)
    sweep.run(1, progress=lambda: seen.append(sweep.time_left()))
    assert all(whole and seconds < 1000 for seconds, whole in seen) and len(seen) == 3
