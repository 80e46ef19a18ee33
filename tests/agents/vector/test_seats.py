"""Vector seats against Gymnasium's own vector of single seats.

Each mix of remedies and kinds of learner is a kernel to compile, so the tests share a few.
"""

import copy
import os
import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.wrappers.vector import DictInfoToList, NormalizeReward, RecordEpisodeStatistics

from curb_agents import Frozen, QLearner, Role, injected_in
from curb_benchmarks.speed.engines import vector_memory
from curb_envs import Strategy, bertrand_v0
from curb_envs.registry import MARKETS
from curb_envs.seats.rivals import STRATEGIES
from curb_wrappers import Remedy
from curb_wrappers.registry import REMEDIES
from curb_wrappers.stack import Bare

ID = "curb_agents:curb/BertrandCURB-v1"
NAMES = [market.title().replace("_", "") for market in MARKETS]
MODES = [mode.value for mode in gymnasium.vector.AutoresetMode]
QUICK = partial(QLearner, exploration_decay=0.05, initial={"low": 0, "high": 1})


def trained(seed=0):
    role = Role.of(bertrand_v0.parallel_env(), "firm_1", seed)
    return QUICK(role)


@pytest.mark.parametrize("rivals", [*STRATEGIES, 2, QUICK], ids=str)
@pytest.mark.parametrize("name", NAMES)
def test_every_market_and_rival(paired, alike, name, rivals):
    case = NAMES.index(name) + [*STRATEGIES, 2, QUICK].index(rivals)
    ours, theirs = paired(name, MODES[case % 3], copies=2, rivals=rivals, firm=case % 2)
    assert ours.engine == "compiled" and ours.obstacle is None
    assert alike(ours, theirs) > 0


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    "options",
    [
        {"curb": {"injection": "literal", "inject_every": 1}, "shock": 0.1, "max_cycles": 1},
        {"curb": {"injection": "observed", "inject_every": 2}, "memory": 2},
        {"curb": {"preset": "paper", "inject_every": 2}, "shock": 0.1, "rivals": QUICK},
        {"curb": {"preset": "paper", "inject_every": 2}, "memory": 2, "continuous": True},
        {"curb": {"preset": "paper", "inject_every": 3}, "observation": "scaled"},
        pytest.param(
            {"curb": {"injection": "adaptive", "inject_every": 2}, "memory": 2, "rivals": QUICK},
            marks=pytest.mark.slow,
        ),
        {"curb": {"injection": "median", "inject_every": 2, "criterion": "path"}, "memory": 0},
        {"observation": "scaled", "memory": 2, "max_cycles": 1000},
        {"n_firms": 3, "n_actions": 4, "firm": 1, "rivals": ["grim_trigger", "tit_for_tat"]},
        {"curb": {"firms": [1], "inject_every": 2}, "rivals": QUICK},
    ],
    ids=lambda options: "-".join(options),
)
def test_options(paired, alike, mode, options):
    ours, theirs = paired(mode=mode, **options)
    assert ours.engine == ("python" if "continuous" in options else "compiled")
    alike(ours, theirs)


@pytest.mark.slow
def test_a_stack_of_remedies_and_two_rivals_that_learn(paired, alike):
    remedies = {"regret_tax": {"payoffs": "learned"}, "delay": {"periods": 2}}
    ours, theirs = paired(n_firms=3, n_actions=4, rivals=[QUICK, QLearner], **remedies)
    assert ours.engine == "compiled" and alike(ours, theirs) > 0


def test_every_learner_under_every_remedy_in_the_interpreter():
    script = Path(__file__).with_name("every_mix.py")
    environment = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) >= 20


def test_transitions_held_over_an_episode_of_turns(paired, alike):
    assert alike(*paired("Sequential", firm=1, max_cycles=5, curb={"inject_every": 5})) > 0


@pytest.mark.parametrize("wrap", [lambda learner: learner, Frozen])
def test_a_frozen_table_is_read_where_it_is_and_never_written(paired, alike, wrap):
    learner = trained()
    ours, theirs = paired(rivals=wrap(learner))
    learner.q = values = trained(1).q
    assert ours.engine == "compiled" and alike(ours, theirs)
    assert np.array_equal(learner.q, values)


def test_each_copy_of_a_trained_rival_goes_on_learning(paired, alike):
    learner = trained()
    ours, theirs = paired(rivals=learner, keep_learning=True)
    alike(ours, theirs)
    assert np.array_equal(learner.q, trained().q)
    for number, seat in enumerate(theirs.envs):
        one, other = ours.learners(number)["firm_1"], seat.unwrapped.learners["firm_1"]
        assert np.array_equal(one.q, other.q) and not np.array_equal(one.q, learner.q)
        assert (one.epsilon, one.rng.random()) == (other.epsilon, other.rng.random())


class Cycler(Strategy):
    def respond(self, last):
        return (last[self.firm] + 1) % 15


class Subclass(QLearner):
    pass


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"rivals": Cycler}, "Cycler"),
        ({"rivals": Subclass}, "Subclass"),
        ({"rivals": lambda state: int(state) % 15}, "lambda"),
        ({"curb": {"divergence": lambda *_: 0.5, "inject_every": 3}}, "your own divergence"),
        ({"render_mode": "ansi"}, "renders"),
    ],
)
def test_the_rest_falls_back_and_says_why(paired, alike, options, why):
    ours, theirs = paired(mode=MODES[len(why) % 3], **options)
    assert ours.engine == "python" and why in ours.obstacle
    assert alike(ours, theirs) > 0 and ours.render() == theirs.render()
    with pytest.raises(ValueError, match=why):
        gymnasium.make_vec(ID, 2, engine="compiled", **options)


@pytest.mark.parametrize(
    "method", [{"begin_episode": lambda *_: None}, {"infos": lambda *_: {"levy": 1.0}}]
)
def test_a_registered_remedy_with_a_part_in_python_falls_back(monkeypatch, method):
    class Levy(Remedy):
        key = "levy"
        core = Bare()

    monkeypatch.setitem(REMEDIES, "levy", type("Levy", (Levy,), method))
    seats = gymnasium.make_vec(ID, 2, levy=True)
    assert seats.engine == "python" and next(iter(method)) in seats.obstacle


@pytest.mark.parametrize("engine", ["compiled", "python"])
def test_bad_input_changes_nothing(same, engine):
    ours, twin = (gymnasium.make_vec(ID, 3, engine=engine, rivals=QUICK) for _ in range(2))
    with pytest.raises(RuntimeError, match="before reset"):
        ours.step([0, 0, 0])
    with pytest.raises(RuntimeError, match="first reset"):
        ours.reset(options={"reset_mask": np.array([True, False, True])})
    same(ours.reset(seed=0), twin.reset(seed=0))
    for last in (15, -1, 0.5, np.nan, None, 2**70):
        with pytest.raises(ValueError, match="In copy 2, firm_0's action"):
            ours.step([1, 1, last])
    masked = np.ma.array([1, 1, 1], mask=[0, 0, 1])
    for actions in (1, [1, 1], [[1], [1], [1]], [1, [1], 1], [True] * 3, ["1"] * 3, masked):
        with pytest.raises(ValueError, match="action"):
            ours.step(actions)
    for seed in (-1, [1, 2], [1, 2, "3"]):
        with pytest.raises(ValueError, match="seed"):
            ours.reset(seed=seed)
    for options in ({"start": [1, 15]}, {"reset_mask": [1, 0, 1]}, "start"):
        with pytest.raises(ValueError, match=r"action|reset_mask|options"):
            ours.reset(seed=5, options=options)
    for kind in (np.uint8, np.int32, np.float32) * 4:
        same(ours.step(np.array([3, 4, 5], kind)), twin.step([3, 4, 5]))
    same(*(each.learners(0)["firm_1"].q for each in (ours, twin)))


@pytest.mark.parametrize("engine", ["compiled", "python"])
def test_without_autoreset_an_ended_copy_is_refused(engine):
    seats = gymnasium.make_vec(ID, 2, engine=engine, autoreset_mode="Disabled", max_episode_steps=1)
    seats.reset(seed=0)
    assert seats.step([0, 0])[3].all()
    seats.reset(options={"reset_mask": np.array([True, False])})
    with pytest.raises(RuntimeError, match="copy 1 ended"):
        seats.step([0, 0])


@pytest.mark.parametrize("engine", ["compiled", "python"])
def test_limits_of_size(engine):
    for count in (0, 100_001, 2.5):
        with pytest.raises(ValueError, match="num_envs"):
            gymnasium.make_vec(ID, count, engine=engine)
    with pytest.raises(ValueError, match="the limit is 2 GiB"):
        gymnasium.make_vec(ID, 1000, engine=engine, memory=2, rivals=QLearner)


@pytest.mark.parametrize("engine", ["compiled", "python"])
def test_transitions_that_nobody_reads_are_noticed(engine, no_warnings):
    def play(read):
        seats = gymnasium.make_vec(ID, 2, engine=engine, curb={"inject_every": 2})
        seats = RecordEpisodeStatistics(seats)
        seats.reset(seed=0)
        for _ in range(20):
            read(seats.step([9, 9])[4])

    with pytest.warns(UserWarning, match="Nothing reads"):
        play(lambda infos: infos["profit"])
    with no_warnings():
        play(lambda infos: injected_in(infos, 0))


def test_seeding_every_short_episode_is_refused_and_many_copies_are_not(no_warnings):
    seats = gymnasium.make_vec(ID, 20, curb={"warn_unread": False})

    def episode():
        seats.reset(seed=0)
        for _ in range(40):
            seats.step(np.zeros(20, int))

    with no_warnings():
        for _ in range(10):
            episode()
    with pytest.raises(ValueError, match="seed the first reset only"):
        episode()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda e: pickle.loads(pickle.dumps(e))])
def test_a_duplicate_goes_on_alike_and_apart(paired, same, duplicate):
    ours, _ = paired("NoisyCournot", rivals=QUICK, curb={"injection": None})
    unseeded = duplicate(ours)
    ours.reset()
    unseeded.reset()
    assert not np.array_equal(*(e.learners(0)["firm_1"].q for e in (ours, unseeded)))
    ours.step([1, 2, 3])
    twin = duplicate(ours)
    steps = [ours.step([1, 2, 3]) for _ in range(20)]
    same([twin.step([1, 2, 3]) for _ in range(20)], steps)


def test_memory_is_flat_in_steps_and_linear_in_copies():
    usual, copies, steps = (float(row[-1]) for row in vector_memory(20, 30).rows)
    assert steps < 1.5 * usual and 2 * usual < copies < 11 * usual


def test_gymnasiums_wrappers_and_spec(paired, same):
    stacks = [DictInfoToList(NormalizeReward(each)) for each in paired()]
    same(*(each.reset(seed=0) for each in stacks))
    for _ in range(20):
        same(*(each.step(np.array([9, 5, 1])) for each in stacks))
    again = gymnasium.make_vec(stacks[0].unwrapped.spec)
    same(again.reset(seed=1), stacks[0].unwrapped.reset(seed=1))
