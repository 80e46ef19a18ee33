"""`stored/v3/files.zip` has a file of every stored format, as release 0.3 (4620c26) wrote it.

Its `expected.json` is what that release found when it read them, or went on from them. In the
folder `study`, seed 0 of each condition is finished and seed 1 is a checkpoint.
"""

import json
import pickle
import re
import shutil
import zipfile
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

import curb_agents
from curb_agents import diagnose, train
from curb_audit import audit
from curb_benchmarks.analysis import results
from curb_benchmarks.output import report
from curb_benchmarks.planning import experiment
from curb_benchmarks.sweeps.store import Store
from curb_benchmarks.sweeps.sweep import Sweep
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


def test_a_folder_is_refused_with_the_lines_by_which_it_resumes_as_it_was_run(stored):
    path, lines = stored / "study.toml", {}
    for _ in range(5):
        with pytest.raises(ValueError, match="other settings") as refused:
            Store.at(stored, experiment.load(path))
        name, line = re.search(r"\(.(.*). had .*`(.*)`", str(refused.value)).groups()
        lines[name] = line
        block = rf'(?s)(name = "{re.escape(name)}"\n.*?)curb = [^\n]*'
        path.write_text(re.sub(block, rf"\1{line}", path.read_text(), count=1))
    assert lines["CURB"] == 'curb = { injection = "nash", penalty_units = "reward" }'
    assert lines["paper's CURB, Cournot"] == 'curb = { penalty = 0.2, penalty_units = "reward" }'
    assert lines["paper's CURB, own market"] == 'curb = { penalty = 0.2, penalty_units = "profit" }'
    assert "injection = false" in lines["SARSA, CURB"]

    store = Store.at(stored, experiment.load(path))
    sweep = Sweep(store)
    assert (sweep.steps_left, sweep.run()) == (6 * 350, [])
    found = figures(results.read(Store.open(store.folder)))
    assert found == pytest.approx(np.array([*EXPECTED["study"].values()]), rel=1e-9)


def test_runs_in_which_only_some_firms_took_injection_never_gain_others(stored):
    assert results.read(Store.open(stored / "mixed"))["CURB"].label == "CURB (partial injection)"
    with pytest.raises(ValueError, match=r"'some firms only'\): choose another --out"):
        Store.at(stored, experiment.load(stored / "mixed.toml"))


def test_an_old_run_without_injection_is_not_taken_for_a_new_one_with_it(stored):
    text = (stored / "board.toml").read_text()
    text = text.replace("true", '{ injection = "nash", penalty_units = "reward" }')
    (stored / "board.toml").write_text(text)
    wanted = experiment.load(stored / "board.toml")
    with pytest.raises(ValueError, match=r"'ucb: CURB' had curb\.injection = False\): choose"):
        Store.at(stored, wanted)
    Store.at(stored / "new", wanted).create()
    shutil.copytree(stored / "board" / "runs", stored / "new" / "board" / "runs")
    with pytest.raises(ValueError, match=r"ucb-curb.*a run of other settings"):
        Sweep(Store.at(stored / "new", wanted))


@pytest.mark.parametrize(("remedy", "goes_on"), [("CURB", False), ("RegretTax", True)])
def test_a_users_remedy_that_makes_a_curb_gains_no_runs(tmp_path, remedy, goes_on):
    def store(seeds):
        data = {"name": "s", "steps": 10, "remedy": {"name": f"curb_wrappers:{remedy}"}}
        return Store.at(tmp_path, experiment.parse(data, seeds))

    assert Sweep(store(1)).run() == [] and len(Sweep(store(2)).pending) == 1
    (path,) = tmp_path.rglob("run_config.json")  # Release 0.3 wrote the same, as version 1.
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 1}))
    assert Sweep(store(1)).pending == []
    with nullcontext() if goes_on else pytest.raises(ValueError, match="an earlier release"):
        Sweep(store(2))


def test_an_old_leaderboard_keeps_the_penalty_alone_apart(stored):
    store = Store.open(stored / "board")
    (board,) = report.headlines(store.experiment, results.read(store))
    reach = {row[0]: row[2] for row in board.rows}
    assert reach == {"none": "2 of 2", "CURB (ours)": "1 of 2", "CURB (no injection)": "1 of 2"}


def test_the_default_comparison_leaves_its_old_folder_alone(stored):
    wanted = experiment.comparison({}, None, None, {}, None, None, None)
    assert not Store.at(stored / "built-in", wanted).folder.exists()


def test_an_audit_knows_its_earlier_output(stored):
    assert len(audit(stored / "audit").log.rows) == 120


@pytest.mark.slow
def test_replay_buffers_load(stored):
    from curb_agents.adapters.tianshou import InjectingBuffer

    buffer = InjectingBuffer.load_hdf5(stored / "tianshou-buffer.hdf5")
    assert (len(buffer), buffer[:].info.synthetic.sum()) == (EXPECTED["tianshou"], 20)
    assert pickle.loads((stored / "sb3-buffer.pkl").read_bytes()).size() == EXPECTED["sb3"]
