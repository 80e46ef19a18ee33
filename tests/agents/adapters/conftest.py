import runpy
import sys
from pathlib import Path

import numpy as np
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


@pytest.fixture(scope="session")
def papers_rows(rewards):
    """Checks firm 0's synthetic rows under the paper's recipe, given what shows a scaled state."""

    def check(seen, actions, paid, following, shown=lambda state: state):
        market = bertrand_v0.parallel_env(observation="scaled")
        states = np.array([shown(market.observe("firm_0", state)) for state in range(225)])
        seen, following = (np.reshape(each, (len(each), 1, -1)) for each in (seen, following))
        sources = np.isclose(seen, states, atol=1e-4).all(axis=2)
        assert sources.any(axis=1).all() and len(set(sources.argmax(axis=1))) > len(seen) / 2
        assert np.allclose(following, states[15 * 1 + 13], atol=1e-4)
        assert (np.asarray(actions) == 1).all() and np.allclose(paid, rewards[1, 13, 0])

    return check
