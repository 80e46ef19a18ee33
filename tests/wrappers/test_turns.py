"""CURB where firms take turns."""

import numpy as np
import pytest

from curb_envs import sequential_v0
from curb_wrappers import CURB


def play(env, moves, idle):
    env.reset(seed=0)
    for period, (move, ignored) in enumerate(zip(moves, idle, strict=True)):
        step = env.step({f"firm_{period % 2}": move, f"firm_{1 - period % 2}": ignored})
        yield step


def test_only_a_move_counts_as_a_response():
    # Firm 0 moves 5 5 2 5 5 2 5 5, and firm 1 answers the first cut with 1 and all else with 5.
    moves = np.column_stack([[5, 5, 2, 5, 5, 2, 5, 5], [5, 5, 1, 5, 5, 5, 5, 5]]).ravel()
    idle = np.random.default_rng(0).integers(7, size=len(moves))
    *_, last = play(CURB(sequential_v0.parallel_env(n_actions=7)), moves, idle)
    assert [info["tv"] for info in last[4].values()] == pytest.approx([0, 0.5])


def test_each_firm_is_injected_when_it_is_about_to_move():
    env = CURB(sequential_v0.parallel_env(), injection="nash", inject_every=10, inject_count=1)
    got = []
    for period, step in enumerate(play(env, [3] * 25, [0] * 25), 1):
        got += [(period, t.agent, t.observation == step[0][t.agent]) for t in env.injected]
    assert got == [(t + firm, f"firm_{firm}", True) for t in (10, 20) for firm in (0, 1)]
