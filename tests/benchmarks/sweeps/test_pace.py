import numba

from curb_benchmarks.planning import experiment
from curb_benchmarks.sweeps.store import Store
from curb_benchmarks.sweeps.sweep import Sweep
from curb_jit import waiting


def test_compilation_is_announced_once():
    told = []
    with waiting.announced(told.append):
        assert [numba.njit(lambda x: x + 1)(x) for x in (1, 1.5)] == [2, 2.5]
    assert told == [waiting.NOTICE]


def test_a_run_that_converges_is_done_before_its_limit(tmp_path):
    frozen = {"learning_rate": 0.0}
    data = {"name": "s", "seeds": 4, "steps": 10**11, "until_converged": True, "learner": frozen}
    shares = []
    Sweep(Store.at(tmp_path, experiment.parse(data))).run(1, progress=shares.append)
    assert shares == [0.25, 0.5, 0.75, 1]
