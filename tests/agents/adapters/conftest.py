import runpy
import sys
from pathlib import Path

import pytest

from curb_envs import bertrand_v0

EXAMPLES = Path(__file__).parents[3] / "examples"


@pytest.fixture
def example(monkeypatch):
    """Runs an example, and returns its variables."""

    def run(name, *arguments):
        script = str(EXAMPLES / f"{name}.py")
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        return runpy.run_path(script, run_name="__main__")

    return run


@pytest.fixture(scope="session")
def rewards():
    """`[a_0, a_1, firm]`. The Nash recipe pays a firm for action 1 against 13."""
    return bertrand_v0.parallel_env().market.rewards
