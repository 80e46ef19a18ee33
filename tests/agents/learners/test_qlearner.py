import json
import math
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from gymnasium.spaces import Discrete
from hypothesis import given
from hypothesis import strategies as st

from curb_agents import QLearner, Role, train
from curb_envs import bertrand_v0, cournot_v0
from curb_wrappers import Transition


@given(
    st.lists(
        st.tuples(*[st.integers(0, 2)] * 2, st.integers(-2, 2), st.integers(0, 2), st.booleans()),
        max_size=60,
    ),
    st.sampled_from(["low", "high"]),
    st.sampled_from([0.5, 1.0]),
)
def test_updates_and_ties_match_the_textbook_rule(steps, side, rate):
    learner = QLearner(Role("a", Discrete(3), Discrete(3), aggressive=side), rate, 0.5)
    q = np.zeros((3, 3))
    for s, a, reward, following, ends in steps:
        q[s, a] += rate * (reward + (0 if ends else 0.5 * q[following].max()) - q[s, a])
        learner.learn(Transition("a", s, a, reward, following, ends))
        ties = [np.flatnonzero(row == row.max()) for row in q]
        assert learner.policy.tolist() == [tie[0 if side == "low" else -1] for tie in ties]
    assert np.array_equal(learner.q, q)


def test_initial_values_and_exploration():
    env = cournot_v0.parallel_env()
    learner = QLearner(Role.of(env, "firm_1", seed=0), exploration_decay=1e-5)
    grid = np.linspace(50, 200 / 3, 15)
    assert learner.q[7] == pytest.approx((200 - grid.mean() - grid) * grid / 5000 / 0.05)
    counts = np.bincount([learner.act(0) for _ in range(30_000)])
    assert learner.epsilon == pytest.approx(math.exp(-0.3))
    explored = (1 - math.exp(-0.3)) / 1e-5
    assert np.delete(counts, learner.greedy(0)) == pytest.approx(explored / 15, rel=0.1)


def test_learners_share_no_array_and_no_stream():
    first, second = train(bertrand_v0.parallel_env(), QLearner, 1).learners.values()
    assert not np.shares_memory(first.q, second.q)
    assert [first.act(0) for _ in range(20)] != [second.act(0) for _ in range(20)]


def test_a_loaded_learner_goes_on_exactly(tmp_path):
    env = cournot_v0.parallel_env()
    learners = train(env, partial(QLearner, learning_rate=0.3), 5000).learners
    for agent, learner in learners.items():
        learner.save(tmp_path / agent)
    loaded = [QLearner.load(tmp_path / agent) for agent in learners]
    a, b = (train(env, each, 5000, seed=1).learners["firm_0"] for each in (learners, loaded))
    assert np.array_equal(a.q, b.q)


def test_damaged_foreign_and_future_files_are_refused(tmp_path):
    path = tmp_path / "learner.npz"
    QLearner(Role.of(bertrand_v0.parallel_env(), "firm_0")).save(path)
    whole = path.read_bytes()
    for size in (0, 10, len(whole) - 30):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="damaged"):
            QLearner.load(path)
    np.savez(path, header=np.array([print], dtype=object))
    with pytest.raises(ValueError, match="damaged"):
        QLearner.load(path)
    header = json.dumps({"kind": "QLearner", "format_version": 99}).encode()
    np.savez(path, header=np.frombuffer(header, np.uint8))
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        QLearner.load(path)


def test_bad_input():
    with pytest.raises(ValueError, match=r"2,562,890,625 states.*limit is 30,000,000"):
        train(bertrand_v0.parallel_env(memory=4), QLearner, 1)
    with pytest.raises(ValueError, match=r"observes Box.*acts in Discrete\(15\)"):
        train(bertrand_v0.parallel_env(observation="scaled"), QLearner, 1)
    learner = QLearner(Role.of(bertrand_v0.parallel_env(), "firm_0"))
    for bad, message in [
        ((225, 0, 1, 0), "=225"),
        ((0, -1, 1, 0), "=-1"),
        ((0, 0, np.nan, 0), "nan"),
    ]:
        with pytest.raises(ValueError, match=message):
            learner.learn(Transition("firm_0", *bad))
    with pytest.raises(ValueError, match=r"Discrete\(225\).*Discrete\(49\)"):
        train(bertrand_v0.parallel_env(n_actions=7), [learner, QLearner], 1)
    with pytest.raises(ValueError, match="same learner"):
        train(bertrand_v0.parallel_env(), learner, 1)


def test_without_the_extra_only_deep_learners_are_missing():
    script = (
        "import sys\n"
        "class NoTorch:\n"
        "    def find_spec(name, *_):\n"
        "        if name in ('torch', 'distributed'): raise ModuleNotFoundError(name)\n"
        "sys.meta_path.insert(0, NoTorch)\n"
        "import curb_agents, curb_cli, curb_benchmarks.launch; print('imported')\n"
        "from curb_agents import DQNLearner"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "imported\n"
    assert "`deep` extra" in done.stderr.splitlines()[-1]
