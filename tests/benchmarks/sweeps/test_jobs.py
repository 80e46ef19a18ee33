import numpy as np
import pytest

from curb_agents import QLearner, archives, train
from curb_agents.engines import choice
from curb_benchmarks.analysis import results
from curb_benchmarks.planning import assembly, experiment
from curb_benchmarks.sweeps import jobs
from curb_benchmarks.sweeps.store import Store
from curb_benchmarks.sweeps.sweep import Sweep
from curb_envs import bertrand_v0, checks
from curb_wrappers import CURB


def one(**given):
    return experiment.parse({"name": "s", "seeds": 1, **given}).conditions[0].settings


def to_the_end(chosen, stride, checkpoint=None):
    while True:
        (outcome,) = jobs.work([jobs.Job(chosen, 0, checkpoint)], stride)
        if outcome.figures:
            return outcome
        checkpoint = outcome.arrays


@pytest.mark.parametrize(
    ("steps", "curb"),
    [(3000, {}), (3004, {}), (2999, {}), (3000, {"stop": 2000}), (3000, {"inject_every": 1})],
)
@pytest.mark.parametrize("stride", [1000, 2999])
def test_the_stored_policies_are_those_that_train_ends_with(steps, curb, stride):
    outcome = to_the_end(one(steps=steps, curb=curb), stride)
    whole = train(CURB(bertrand_v0.parallel_env(), **curb), QLearner, steps)
    assert (outcome.figures["frozen_at"], outcome.figures["state"]) == (steps, whole.state)
    assert np.array_equal(outcome.arrays["policies"], [q.policy for q in whole.learners.values()])
    assert outcome.figures["collusion_index"] == whole.collusion_index


def test_results_frozen_too_late_by_an_earlier_release_say_so(tmp_path):
    store = Store.at(
        tmp_path, experiment.parse({"name": "s", "seeds": 1, "steps": 500, "curb": True})
    )
    Sweep(store).run()
    (condition,), told = store.experiment.conditions, []
    results.read(store, told.append)
    assert told == []
    outcome = store.load(condition, 0)
    del outcome.figures["frozen_at"]
    store.save(condition, 0, outcome)
    results.read(store, told.append)
    assert "just after an injection" in told[0]


@pytest.mark.parametrize("control", ["yoked", "constant"])
def test_a_donor_is_trained_once_however_often_a_control_pauses(monkeypatch, control):
    chosen, taken = one(steps=2000, curb=True, control=control), []
    unbroken = to_the_end(chosen, 10**6)

    def advance(runs, steps, real=choice.advance):
        return real(runs, steps, progress=taken.append)

    monkeypatch.setattr(choice, "advance", advance)
    paused = to_the_end(chosen, 300)
    assert sum(taken) == 2 * 2000
    assert np.array_equal(paused.arrays["curves.profits"], unbroken.arrays["curves.profits"])

    (outcome,) = jobs.work([jobs.Job(chosen, 0, None)], 300)
    while not outcome.steps:
        (outcome,) = jobs.work([jobs.Job(chosen, 0, outcome.arrays)], 300)
    del outcome.arrays["borrowed_tv"]  # As an earlier release wrote it.
    assert to_the_end(chosen, 300, outcome.arrays).figures == unbroken.figures


def test_a_run_too_large_to_analyse_keeps_its_figures(monkeypatch):
    chosen = one(steps=100)
    real = assembly.start

    def start(*arguments):
        run = real(*arguments)
        monkeypatch.setattr(checks, "MAX_CELLS", 1000)
        return run

    monkeypatch.setattr(assembly, "start", start)
    outcome = to_the_end(chosen, 100)
    assert "policies" not in outcome.arrays and outcome.figures["steps"] == 100


def test_a_run_records_the_versions_of_its_worker(tmp_path):
    store = Store.at(tmp_path, experiment.parse({"name": "s", "seeds": 1, "steps": 10}))
    (condition,) = store.experiment.conditions
    store.save(condition, 0, to_the_end(condition.settings, 10)._replace(packages={"numpy": "9"}))
    assert store.load(condition, 0).packages == {"numpy": "9"}


def test_a_flipped_bit_never_loads_as_other_content(tmp_path):
    path, arrays = tmp_path / "a.npz", {"a": np.arange(3000.0).reshape(200, 15), "b": np.arange(3)}
    archives.save(path, "run", {}, arrays)
    good, refused = path.read_bytes(), 0
    for place in [*range(450), *range(len(good) - 400, len(good))]:
        data = bytearray(good)
        data[place] ^= 1 << place % 8
        path.write_bytes(data)
        try:
            np.testing.assert_equal(archives.load(path, "run")[1], arrays)
        except archives.DamagedFileError:
            refused += 1
    assert refused > 500
