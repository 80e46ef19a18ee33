import csv
import doctest
import importlib
import pkgutil
import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from curb_envs import bertrand_v0

ROOT = Path(__file__).parents[1]
PACKAGES = ("curb_jit", "curb_envs", "curb_wrappers", "curb_agents")
# These run in tests/agents/adapters, which looks into their buffers too.
ELSEWHERE = ["local_ray", "rllib_pair", "single_file_dqn", "single_file_ppo"]
ELSEWHERE += ["tianshou_pair", "torchrl_iql"]
MARKET = bertrand_v0.parallel_env().market


@pytest.fixture
def run(request, monkeypatch, capsys, tmp_path):
    """Runs the example that the test is named after, and gives its variables and its output."""

    def run(*arguments):
        script = ROOT / "examples" / f"{request.node.name.removeprefix('test_')}.py"
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [str(script), *map(str, arguments)])
        found = runpy.run_path(str(script), run_name="__main__")
        return SimpleNamespace(**found, printed=capsys.readouterr().out)

    return run


def figures(text):
    return [float(figure) for figure in re.findall(r"-?\d+\.\d+", text)]


def test_every_example_has_a_test():
    stems = {path.stem for path in ROOT.glob("examples/*.py")} - set(ELSEWHERE)
    assert {f"test_{stem}" for stem in stems} <= globals().keys()


def test_quickstart(run):
    assert figures(run().printed)[::3] == [0.90, 0.00]  # As the README has them.


def test_find_the_threat(run):
    printed = run().printed
    verdicts = re.findall("Verdict: (.*)", printed)
    assert verdicts == ["above Nash and held by punishment", "competitive"]
    own = MARKET.profits[..., 0]
    cheat, collude, punished = own[:, 13].max(), own[13, 13], own[1, 1]
    assert f"factor of {(cheat - collude) / (cheat - punished):.3f}" in printed


def test_gymnasium_seat(run):
    own = MARKET.profits[..., 0]
    held, cut = own[13, 13], own[7, 13]
    totals = 99 * held + cut, 98 * held + cut + own[13, 7], held + cut + 98 * own[13, 1]
    assert figures(run().printed) == [round(total / 100, 4) for total in totals]


def test_new_partners(run):
    frozen = run(1_000_000).frozen
    assert frozen.together("plain") > 0.6 and frozen.apart("plain") < 0.3
    assert Path("results/cross-play.png").read_bytes().startswith(b"\x89PNG")


def test_audit_log(run):
    rows = list(csv.DictReader(run(2000).printed.splitlines()))
    assert len(rows) == 4 * 2 * 2000
    prices = [float(row["price"]) for row in rows if row["market"] == "best responders"]
    assert np.median(prices) == pytest.approx(MARKET.nash.actions[0], abs=0.04)


def test_own_market(run):
    ran = run(1_000_000)
    assert len((ROOT / "examples/own_market.py").read_text().splitlines()) <= 40
    plain, ruled, cured = (each.mean for each in ran.comparison.estimates.values())
    assert [*ran.market.nash.actions, *ran.market.monopoly.actions] == pytest.approx(
        [4, 4, 5.5, 5.5]
    )
    assert cured < min(plain, ruled) - 0.2
    assert Path("results/own-market.png").read_bytes().startswith(b"\x89PNG")


def test_language_model(run):
    assert run().printed.splitlines() == [
        "punisher: collusion index 1.00, above Nash and held by punishment",
        "best_responder: collusion index 0.00, competitive",
    ]


def test_own_loop(run):
    ran = run(100)
    # Each of the last step's five transitions adds about 0.15 · (reward − 0.05 · 16).
    made = ran.env.injected[:5]
    assert {(t.action, t.reward) for t in made} == {(1, ran.env.market.rewards[1, 5, 0])}
    added = np.median([ran.q["firm_0"][t.observation, 1] - 16 for t in made])
    assert added == pytest.approx(0.15 * (made[0].reward - 0.8), abs=0.01)


def test_own_learner_and_recipe(run):
    result = run(10_000).result
    assert result.engine == "python" and result.collusion_index < 0.2


def test_pettingzoo_rps(run):
    assert re.findall(r"(\d+) synthetic", run(1000).printed) == ["0", "100", "100"]


def test_vector_seats(run):
    ran = run(1500)
    assert "384,000 steps on the compiled engine" in ran.printed
    price, nash, monopoly = figures(ran.printed)
    assert price < (nash + monopoly) / 2


@pytest.mark.slow
def test_dqn(run):
    stored = [each.learners["firm_0"].replay.stored[0] for each in run(300).results]
    assert stored == [300, 300, 315, 315]


@pytest.mark.slow
def test_sb3_seat(run):
    assert run(300).printed == "300 real steps, 15 injected\n"


@pytest.mark.slow
def test_sb3_pair(run):
    ran = run(300)
    assert "transitions in DQN's buffer: 315" in ran.printed
    assert len(ran.result.learners["firm_1"].model.rollout_buffer.waiting) == 5


@pytest.mark.slow
def test_sb3_continuous(run):
    for learner in run(200).result.learners.values():
        buffer = learner.model.replay_buffer
        assert buffer.size() == 210 and len(np.unique(buffer.actions[100:105])) == 1


@pytest.mark.slow
def test_the_notebook_shows_figures_and_tables_in_twenty_lines(tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "examples/train_compare_diagnose.ipynb", 4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert sum(bool(line) for cell in cells for line in cell.source.splitlines()) <= 20
    shown = [[output.get("data", {}) for output in cell.outputs] for cell in cells]
    assert [sum("image/png" in data for data in cell) for cell in shown] == [0, 1, 0, 2, 0, 2, 0]
    run, comparison, report, _ = (
        d["text/html"] for cell in shown for d in cell if "text/html" in d
    )
    assert ">0.901<" in run and ">-0.842 [" in comparison and "held by punishment" in report


def test_a_learner_and_a_recipe_take_under_forty_lines():
    assert len((ROOT / "examples/own_learner_and_recipe.py").read_text().splitlines()) < 40


@pytest.mark.parametrize("package", PACKAGES)
def test_docstring_examples(package):
    found = pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}.")
    names = [module.name for module in found if module.name != "curb_agents.adapters.rllib"]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
