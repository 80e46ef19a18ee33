"""Files in `stored/` were written by a release, and are never written again."""

import math
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

from curb_agents import DQNLearner, QLearner, Result, archives, diagnose, train
from curb_benchmarks import PAPER, built_in
from curb_benchmarks.analysis import results
from curb_benchmarks.planning import experiment
from curb_benchmarks.sweeps.store import Store
from curb_benchmarks.sweeps.sweep import Sweep
from curb_envs import MarketEnv, bertrand_v0
from curb_wrappers import CURB

V1, V2 = (Path(__file__).parent / "stored" / version for version in ("v1", "v2"))
RERUN = {"arena", "auction", "learners", "regulation", "robustness"}
RERUN |= {"tax", "tax-tuning", "robustness-tuning"}
"""The built-in experiments that use CURB's defaults or unequal Cournot firms, which 0.4 changed."""


def test_a_result_of_version_1():
    result = Result.load(V1.parent / "v4" / "result.npz")
    env = bertrand_v0.parallel_env(n_actions=4)
    again = train(CURB(env), [QLearner, "tit_for_tat"], 2000, seed=3, points=5)
    assert result.learners["firm_1"] == "tit_for_tat" and result.position == again.position
    assert result.learners["firm_0"].q == pytest.approx(again.learners["firm_0"].q)
    assert result.to_frame().to_numpy() == pytest.approx(again.to_frame().to_numpy())
    assert diagnose(env, result).cycle == diagnose(env, again).cycle


def test_learners_of_version_1():
    table, network = QLearner.load(V1 / "qlearner.npz"), DQNLearner.load(V1 / "dqn.npz")
    assert table.q.sum() == pytest.approx(858.1974622078262)
    assert table.epsilon == pytest.approx(math.exp(-4e-6 * 500))
    assert network.values(5) == pytest.approx([-0.159806, -0.230329, 0.427757, 0.42646], abs=1e-5)
    assert (network.network.age, network.replay.stored[0]) == (100, 100)


@pytest.mark.parametrize("checkpoint_version", [1, 2])
def test_a_sweep_of_version_1_resumes_from_its_result_and_its_checkpoint(
    tmp_path, checkpoint_version
):
    shutil.copytree(V1 / "study", tmp_path / "study")
    (checkpoint,) = tmp_path.rglob("checkpoint.npz")
    if checkpoint_version == 2:
        shutil.copy(V2 / "checkpoint.npz", checkpoint)
    assert archives.load(checkpoint, "run", 2)[0]["format_version"] == checkpoint_version
    with pytest.raises(ValueError, match='penalty_units = "reward"'):
        Store.at(tmp_path, experiment.load(V1 / "study.toml"))
    text = (
        (V1 / "study.toml")
        .read_text()
        .replace('"adaptive"', '"adaptive", penalty_units = "reward"')
    )
    (tmp_path / "study.toml").write_text(text)
    store = Store.at(tmp_path, experiment.load(tmp_path / "study.toml"))
    sweep = Sweep(store)
    assert (sweep.steps_left, sweep.run()) == (350, [])
    found = results.read(store)["CURB adaptive (ours)"].column("overall_profit")
    assert found == pytest.approx([0.2089992128, 0.2119564716], abs=1e-9)


@pytest.mark.parametrize("name", built_in())
def test_the_folder_of_a_released_experiment_goes_on_or_is_refused(tmp_path, name):
    shutil.unpack_archive(V2 / "experiments.zip", tmp_path / "0.2")
    shutil.unpack_archive(V2.parent / "v3" / "files.zip", tmp_path)
    wanted = experiment.load_built_in(name)
    for out in (tmp_path / "0.2", tmp_path / "built-in"):
        if not (out / name).exists():
            continue
        assert Store.open(out / name).experiment.name == name
        if name in RERUN or name in PAPER:  # Those had rows of ours too.
            with pytest.raises(ValueError, match="holds results of other settings"):
                Store.at(out, wanted)
        else:
            assert Store.at(out, wanted).folder == out / name


def test_a_result_and_a_market_that_release_0_2_pickled():
    market, result = pickle.loads((V2 / "result.pickle").read_bytes())
    again = train(MarketEnv(market), QLearner, 300, engine="python")
    assert result.collusion_index == pytest.approx(again.collusion_index)
    np.testing.assert_allclose(result.learners["firm_0"].q, again.learners["firm_0"].q)
    assert diagnose(MarketEnv(market), result).cycle == diagnose(MarketEnv(market), again).cycle
