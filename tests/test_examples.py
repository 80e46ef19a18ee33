import doctest
import importlib
import pkgutil
import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ("curb_jit", "curb_envs", "curb_wrappers", "curb_agents")
# These run in tests/agents/adapters, which looks into their buffers too.
ELSEWHERE = ("rllib_pair", "single_file_dqn", "tianshou_pair", "torchrl_iql")
SCRIPTS = sorted(path for path in ROOT.glob("examples/*.py") if path.stem not in ELSEWHERE)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_example_runs_and_reports_finite_figures(script, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script), "300"])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert not re.search(r"\bnan\b", printed)


def test_a_learner_and_a_recipe_take_under_forty_lines():
    assert len((ROOT / "examples/own_learner_and_recipe.py").read_text().splitlines()) < 40


@pytest.mark.parametrize("package", PACKAGES)
def test_docstring_examples(package):
    found = pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}.")
    names = [module.name for module in found if module.name != "curb_agents.adapters.rllib"]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
