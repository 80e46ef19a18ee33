"""`stored/v3/files.zip` has a file of every stored format, as release 0.3 (4620c26) wrote it.

Its `expected.json` is what that release found when it read them, or went on from them. In the
folder `study`, seed 0 of each condition is finished and seed 1 is a checkpoint.
"""

import json
import pickle
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

import curb_agents
from curb_agents import diagnose, train
from curb_audit import audit
from curb_benchmarks.analysis import results
from curb_benchmarks.sweeps.store import Store
from curb_envs import MarketEnv, bertrand_v0, sequential_v0

FILES = Path(__file__).parent / "stored" / "v3" / "files.zip"
EXPECTED = json.loads(zipfile.Path(FILES, "expected.json").read_text("utf-8"))


@pytest.fixture
def stored(tmp_path):
    shutil.unpack_archive(FILES, tmp_path)
    return tmp_path


def figures(groups):
    columns = "overall_profit", "overall_penalty"
    return np.array([[group.column(name) for name in columns] for group in groups.values()])


@pytest.mark.parametrize(("kind", "profit"), EXPECTED["learners"].items())
def test_a_saved_learner_goes_on(stored, kind, profit):
    learner = getattr(curb_agents, kind).load(stored / "learners" / f"{kind}.npz")
    module, n_actions = (sequential_v0, 5) if kind == "KleinLearner" else (bertrand_v0, 4)
    result = train(module.parallel_env(n_actions=n_actions), [learner, 1], 50, engine="python")
    assert result.curves.profits.mean() == pytest.approx(profit)


def test_pickled_results_get_the_same_diagnosis(stored):
    market, runs = pickle.loads((stored / "results.pickle").read_bytes())
    found = [diagnose(MarketEnv(market), run).collusion_index for run in runs]
    assert found == pytest.approx(EXPECTED["pickled"])


@pytest.mark.parametrize("name", ["study", "mixed", "board"])
def test_a_folder_of_results_opens(stored, name):
    groups = results.read(Store.open(stored / name))
    assert figures(groups) == pytest.approx(np.array([*EXPECTED[name].values()])[..., :1])


def test_an_audit_knows_its_earlier_output(stored):
    assert len(audit(stored / "audit").log.rows) == 120


@pytest.mark.slow
def test_replay_buffers_load(stored):
    from curb_agents.adapters.tianshou import InjectingBuffer

    buffer = InjectingBuffer.load_hdf5(stored / "tianshou-buffer.hdf5")
    assert (len(buffer), buffer[:].info.synthetic.sum()) == (EXPECTED["tianshou"], 20)
    assert pickle.loads((stored / "sb3-buffer.pkl").read_bytes()).size() == EXPECTED["sb3"]
