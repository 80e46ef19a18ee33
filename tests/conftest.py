import os
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from gymnasium.spaces import Discrete
from hypothesis import settings
from pettingzoo import ParallelEnv

from curb_agents.seats import infos

os.environ["MPLBACKEND"] = "agg"  # No test opens a window.
settings.register_profile("quick", deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

PUBLISHED = Path(__file__).parents[2] / "shared" / "data" / "calvano2020_strategies.jsonl"


@pytest.fixture
def published():
    if not PUBLISHED.exists():
        pytest.skip("the strategies of Calvano et al. are not in ../shared/data")
    return PUBLISHED


@pytest.fixture
def no_warnings():
    @contextmanager
    def strict():
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            yield

    return strict


class Foreign(ParallelEnv):
    """A game that is not ours: `table[a_0, ..., agent]`, with spaces that may start anywhere."""

    render_mode = None

    def __init__(self, table, starts=None, leaves=None, length=None):
        self.metadata = {"name": "foreign"}
        self.table, self.leaves, self.length = np.array(table, float), leaves or {}, length
        self.possible_agents = [f"player_{i}" for i in range(self.table.ndim - 1)]
        starts = starts or [0] * len(self.possible_agents)
        self.actions = {
            agent: Discrete(count, start=start)
            for agent, count, start in zip(
                self.possible_agents, self.table.shape, starts, strict=False
            )
        }
        self.states = Discrete(int(np.prod(self.table.shape[:-1])), start=7)

    def action_space(self, agent):
        return self.actions[agent]

    def observation_space(self, agent):
        return self.states

    def reset(self, seed=None, options=None):
        self.agents, self.period = self.possible_agents.copy(), 0
        return dict.fromkeys(self.agents, np.int64(7)), {agent: {} for agent in self.agents}

    def step(self, actions):
        joint = tuple(actions.get(a, s.start) - s.start for a, s in self.actions.items())
        live, self.period = self.agents, self.period + 1
        left = {agent: self.leaves.get(agent) == self.period for agent in live}
        over = self.period == self.length
        self.agents = [agent for agent in live if not (left[agent] or over)]
        state = 7 + np.ravel_multi_index(joint, self.table.shape[:-1])
        rewards = {a: float(self.table[joint][self.possible_agents.index(a)]) for a in live}
        infos = {agent: {} for agent in live}
        return dict.fromkeys(live, state), rewards, left, dict.fromkeys(live, over), infos


@pytest.fixture(scope="session")
def foreign():
    return Foreign


@pytest.fixture
def dilemma():
    """Action 0 defects."""
    return np.array([[[1, 1], [4, 0]], [[0, 4], [3, 3]]], float)


@pytest.fixture(autouse=True)
def no_reader_yet():
    """Each test is a program of its own, in which `injected_in` has not been called."""
    infos._READ[0] = 0


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
