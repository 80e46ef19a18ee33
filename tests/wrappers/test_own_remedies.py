"""A user's remedy means the same on every path, or the user is told."""

from functools import partial
from typing import NamedTuple
from unittest import mock

import gymnasium
import numpy as np
import pytest
import supersuit
from hypothesis import given, settings
from hypothesis import strategies as st
from numba.core.errors import TypingError
from pettingzoo.utils import BaseParallelWrapper

from curb_agents import (
    LearningSeat,
    QLearner,
    SynchronousLearner,
    TabularLearner,
    diagnose,
    injected_in,
    train,
    vector_markets,
)
from curb_agents.adapters.parallel import InjectedInfos
from curb_agents.learners import rules as learning
from curb_agents.learners.registry import LEARNERS
from curb_envs import bertrand_v0
from curb_envs.checks import NotApplicable
from curb_wrappers import CURB, Continuous, Delay, Recorded, RegretTax, Remedy, rules
from curb_wrappers.registry import REMEDIES

SMALL = partial(bertrand_v0.parallel_env, n_actions=4, max_cycles=37)
QUICK = partial(QLearner, exploration_decay=1e-2)


class Charges(NamedTuple):
    """Tables that say what its cases do."""

    charges: np.ndarray
    screen: np.ndarray
    every: int
    lesson: np.ndarray
    owed: np.ndarray
    clock: np.ndarray


class Everything(Charges):
    """Its parent's cases, and one of each other rule."""


@rules.begin.case(Charges)
def _begin(core, state, actions):
    core.clock[0] = actions[0]


@rules.observe.case(Charges)
def _observe(core, period, n_firms):
    core.clock[0] += 1
    for firm in range(n_firms):
        core.owed[firm] = core.charges[period.actions[firm]]


@rules.shape.case(Charges)
def _shape(core, firm, reward):
    return reward - core.owed[firm]


@rules.shape_imagined.case(Charges)
def _shape_imagined(core, firm, joint, reward):
    return reward - core.charges[joint % 4 if firm else joint // 4]


@rules.show.case(Everything)
def _show(core, firm, state):
    return core.screen[state]


@rules.add_measures.case(Everything)
def _add_measures(core, n_firms, row):
    row[n_firms] += core.owed[0]


@rules.synthetic_due.case(Everything)
def _synthetic_due(core, firm):
    return 2 if core.clock[0] % core.every == core.every - 1 else 0


@rules.synthesise.case(Everything)
def _synthesise(core, game, firm, state, rng):
    action, joint, following = core.lesson[0], core.lesson[1], core.lesson[2]
    return rules.Synthetic(state, action, joint, rng.random(), following, False)


def everything(
    charges=(0, 0, 0, 0), screen=range(16), every=10**9, lesson=(0, 0, 0), of=Everything
):
    tables = np.array(charges, float), np.array(screen), every, np.array(lesson)
    return of(*tables, np.zeros(2), np.zeros(1, int))


class Share(NamedTuple):
    kept: float


@rules.shape.case(Share)
def _keep(share, firm, reward):
    return share.kept * reward


class Levy(NamedTuple):
    owed: np.ndarray


rules.shape.case(Levy)(_shape)


@rules.observe.case(Levy)
def _spoil(levy, period, n_firms):
    period.rewards[0] = 0.0


class Unruled(NamedTuple):
    """The core of a remedy in plain Python."""

    rate: float = 1.0


def remedy(core, **members):
    """A class of remedy whose cores come from calling `core`."""

    def init(self, env):
        Remedy.__init__(self, env)
        self.install()

    return type(
        "Own", (Remedy,), {"key": "own", "__init__": init, "make_core": lambda _: core(), **members}
    )


def judge(self, period, effects):
    Remedy.judge(self, period, effects)
    effects.rewards[:] -= period.actions


def end_step(self, stack, period, effects, step):
    step[1]["firm_0"] *= 0.5


def step(self, actions):
    return Remedy.step(self, {**actions, "firm_1": min(actions["firm_1"], 2)})


def reset(self, seed=None, options=None):
    seen, infos = Remedy.reset(self, seed, options)
    return dict.fromkeys(seen, np.int64(3)), infos


def begin_episode(self, seed):
    self.core.charges[:] *= 0.5


def infos(self, firm):
    return {"profit": float(firm)}


tables = st.fixed_dictionaries(
    {},
    optional={
        "charges": st.tuples(*[st.sampled_from([0.0, 0.125, 2.0])] * 4),
        "screen": st.tuples(*[st.integers(0, 15)] * 16),
        "every": st.integers(1, 9),
        "lesson": st.tuples(st.integers(-1, 3), st.integers(0, 15), st.integers(0, 15)),
    },
)


@settings(max_examples=40)
@given(
    tables, st.sampled_from([None, None, begin_episode, infos]), st.booleans(), st.integers(0, 99)
)
@pytest.mark.slow
def test_auto_equals_python_for_generated_remedies(given, method, with_curb, seed):
    core = partial(everything, **given, of=Charges if with_curb else Everything)
    kind = remedy(core, **({method.__name__: method} if method else {}))

    def run(engine):
        market = CURB(SMALL(), window=20, inject_every=7) if with_curb else SMALL()
        return train(kind(market), QUICK, 80, seed, engine, points=5)

    with mock.patch.dict(REMEDIES, own=kind):
        auto, python = run("auto"), run("python")
    assert (auto.engine == "compiled") == (method in (None, begin_episode))
    np.testing.assert_equal(auto.curves, python.curves)
    for agent, learner in auto.learners.items():
        np.testing.assert_equal(learner.q, python.learners[agent].q)


@pytest.mark.parametrize("method", [judge, end_step, step, reset])
def test_cases_beside_an_overridden_method_are_refused(method):
    own = {method.__name__: method}
    for mixed in (remedy(everything, **own), *(type("Own", (k,), own) for k in (CURB, RegretTax))):
        with pytest.raises(
            ValueError, match=f"overrides {method.__name__}, .* BaseParallelWrapper"
        ):
            mixed(SMALL())
    assert train(remedy(Unruled, **own)(SMALL()), QUICK, 5).engine == "python"


@pytest.mark.parametrize("name", ["act", "learn", "inject", "learn_alternatives", "policy_changes"])
def test_a_table_with_an_overridden_method_is_refused(name):
    with pytest.raises(ValueError, match=f"overrides {name}, .* plain class"):
        train(SMALL(), type("Own", (QLearner,), {name: lambda *_: 0}), 5)


def test_a_remedy_in_plain_python_charges():
    env = remedy(Unruled, judge=judge)(SMALL())
    env.reset(seed=0)
    rewards = env.step({"firm_0": 1, "firm_1": 3})[1]
    assert [*rewards.values()] == pytest.approx(env.market.rewards[1, 3] - [1, 3])


class Listener:
    def __init__(self, role):
        self.heard = []

    def act(self, observation):
        return 2

    def learn(self, transition):
        pass

    def inject(self, transition):
        self.heard.append(transition)


EVERY_STEP = remedy(partial(everything, every=1, lesson=(3, 0, 7)))


def test_a_remedys_own_transitions_and_curbs_are_both_given(monkeypatch):
    monkeypatch.setitem(REMEDIES, "own", EVERY_STEP)
    curb = partial(CURB, injection="nash", inject_every=10, inject_count=1)
    for env in (EVERY_STEP(curb(SMALL())), curb(EVERY_STEP(SMALL()))):
        assert train(env, QLearner, 1).engine == "python"
        actions = [each.action for each in train(env, Listener, 29).learners["firm_0"].heard]
        nash = env.market.nearest(env.market.nash)[0]
        assert (actions.count(3), actions.count(nash), len(actions)) == (2 * 29, 2, 60)


def test_own_transitions_take_every_way_that_curbs_do():
    heard, env = [], RegretTax(EVERY_STEP(SMALL()))
    env.on_injection(heard.append)
    env.reset(seed=0)
    env.step({"firm_0": 1, "firm_1": 2})
    assert env.injected == heard
    assert [(*each[:3], each.next_observation) for each in heard[1:3]] == [
        (agent, 6, 3, 7) for agent in ("firm_0", "firm_1")
    ]

    seat = LearningSeat(Continuous(EVERY_STEP(SMALL()), [0]), Listener)
    seat.reset(seed=0)
    assert [each.action for each in injected_in(seat.step(np.zeros(1))[4])] == [0.75] * 2
    seat.close()
    assert [each.action for each in seat.learners["firm_1"].heard] == [3] * 2

    stacked = supersuit.frame_stack_v1(EVERY_STEP(SMALL()), 2)
    first = train(stacked, Listener, 1).learners["firm_0"].heard[0]
    assert divmod(first.next_observation, 16) == (10, 7)


def test_more_own_transitions_than_an_info_holds_are_refused():
    env = InjectedInfos(type("Few", (EVERY_STEP,), {"inject_count": 1})(SMALL()))
    env.reset(seed=0)
    with pytest.raises(ValueError, match=r"2 synthetic transitions do not fit .* `inject_count`"):
        env.step({"firm_0": 1, "firm_1": 1})


def test_own_transitions_that_no_learner_takes_are_refused_or_warned_of():
    with pytest.raises(ValueError, match="outside Own changes rewards"):
        train(supersuit.reward_lambda_v0(EVERY_STEP(SMALL()), lambda r: 2 * r), Listener, 5)
    with pytest.raises(NotApplicable, match="stands between CURB and the injection"):
        CURB(BaseParallelWrapper(EVERY_STEP(SMALL())), injection="nash")
    (env := EVERY_STEP(SMALL())).reset(seed=0)
    with pytest.warns(UserWarning, match="Nothing reads the synthetic transitions"):
        for _ in range(5):
            env.step({"firm_0": 1, "firm_1": 1})


@pytest.mark.parametrize("engine", ["compiled", "python"])
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"charges": [np.nan] * 4}, "finite rewards"),
        ({"screen": [16] * 16}, "shows"),
        ({"every": 1, "lesson": (4, 0, 0)}, "the market lacks"),
        ({"every": 1, "lesson": (0, 0, -1)}, "the market lacks"),
    ],
)
def test_a_rules_bad_answer_is_refused_on_both_paths(given, message, engine, monkeypatch):
    monkeypatch.setitem(REMEDIES, "own", kind := remedy(partial(everything, **given)))
    with pytest.raises(ValueError, match=message):
        train(kind(SMALL()), QUICK, 50, engine=engine)


@pytest.mark.parametrize("engine", [pytest.param("compiled", marks=pytest.mark.slow), "python"])
def test_a_rule_that_writes_into_the_period_does_not_compile(engine, monkeypatch):
    monkeypatch.setitem(REMEDIES, "own", kind := remedy(lambda: Levy(np.zeros(2))))
    with pytest.raises(TypingError, match="may only read"):
        train(kind(SMALL()), QUICK, 20, engine=engine)


def test_the_measures_of_two_remedies_add_up():
    levy = remedy(partial(everything, charges=[1] * 4), infos=lambda self, firm: {"penalty": 1.0})
    curb = partial(CURB, injection=None, divergence=Recorded(0.5), penalty_units="reward")
    assert train(levy(curb(SMALL())), QUICK, 10).penalty.tolist() == [1.25, 0.25]


def test_a_change_of_rewards_reaches_those_that_were_not_earned():
    half, market = remedy(lambda: Share(0.5)), SMALL().market
    env = half(CURB(SMALL(), inject_every=1))
    env.reset(seed=0)
    env.step({"firm_0": 3, "firm_1": 3})
    defection = market.nearest(market.nash)[0], market.nearest(market.monopoly)[1]
    assert env.injected[0].reward == market.rewards[defection][0] / 2

    myopic = partial(SynchronousLearner, learning_rate=1, discount=0, initial=0)
    env = half(SMALL())
    q = train(env, myopic, 1).learners["firm_0"].q.sum(axis=0)
    assert q == pytest.approx(market.rewards[:, env.last_actions[1], 0] / 2)


def test_a_charge_that_cannot_be_known_for_other_actions_is_refused():
    for kind in (remedy(Unruled, judge=judge), remedy(lambda: Levy(np.zeros(2)))):
        for inner, outer in ((CURB, kind), (kind, CURB)):
            with pytest.raises(NotApplicable, match=r"synthetic rewards must .*shape_imagined"):
                outer(inner(SMALL()))
        with pytest.raises(NotApplicable, match=r"SynchronousLearner learns .*_imagined\. If"):
            train(kind(SMALL()), SynchronousLearner, 1)
    with pytest.raises(NotApplicable, match="stands between Own and the injection"):
        remedy(lambda: Share(0.5))(BaseParallelWrapper(CURB(SMALL())))


@pytest.mark.parametrize(
    ("outermost", "action"),
    [
        (LearningSeat, 1),
        (partial(vector_markets, num_envs=1), [[1, 2]]),
        (InjectedInfos, {"firm_0": 1, "firm_1": 2}),
    ],
)
def test_a_wrapper_that_synthetic_rewards_go_round_is_refused(outermost, action):
    class Doubled(BaseParallelWrapper):
        def step(self, actions):
            seen, rewards, *rest = self.env.step(actions)
            return seen, {agent: 2 * reward for agent, reward in rewards.items()}, *rest

    env = outermost(Doubled(CURB(SMALL(), inject_every=1)))
    env.reset(seed=0)
    with pytest.raises(ValueError, match="outside CURB changes rewards"):
        env.step(action)


def test_what_is_shown_holds_from_the_reset_and_from_python_too():
    env = remedy(partial(everything, screen=[5] * 16))(SMALL())
    assert env.reset(seed=0, options={"start": (0, 0)})[0] == {"firm_0": 5, "firm_1": 5}
    with pytest.raises(NotApplicable, match="put Delay inside"):
        Delay(env)

    def blind(self, period, effects):
        effects.states[1] = 0

    env = remedy(Unruled, judge=blind)(SMALL())
    env.reset(seed=0)
    assert env.step({"firm_0": 1, "firm_1": 2})[0] == {"firm_0": 6, "firm_1": 0}


def test_a_remedy_that_would_do_nothing_is_refused_or_installed():
    with pytest.raises(ValueError, match="Own would do nothing, as Unruled has no case"):
        remedy(Unruled)(SMALL())
    env = remedy(lambda: Share(0.0), __init__=Remedy.__init__)(SMALL())
    env.reset()
    assert env.step({"firm_0": 1, "firm_1": 1})[1] == {"firm_0": 0, "firm_1": 0}


@pytest.mark.parametrize("method", [judge, reset, begin_episode])
def test_a_vector_steps_its_copies_in_python_for_an_own_method(method, monkeypatch):
    monkeypatch.setitem(REMEDIES, "own", remedy(Unruled, **{method.__name__: method}))
    seats = gymnasium.make_vec(
        "curb_agents:curb/BertrandCURB-v1", 2, n_actions=4, curb=False, own=True
    )
    assert seats.engine == "python"


@pytest.mark.parametrize(
    ("members", "engine"),
    [
        ({"state_of": lambda self, observation: int(observation) % 15}, "python"),
        ({"state_of": lambda self, observation: int(observation)}, "compiled"),
    ],
)
def test_a_registered_learners_own_methods_take_effect(members, engine, monkeypatch):
    monkeypatch.setitem(LEARNERS, "own", kind := type("Own", (QLearner,), members))
    auto, python = (
        train(CURB(bertrand_v0.parallel_env()), kind, 300, engine=e) for e in ("auto", "python")
    )
    assert auto.engine == engine
    np.testing.assert_equal(auto.learners["firm_0"].q, python.learners["firm_0"].q)


def _count(tally, firm, given):
    tally.asked[firm] += 1
    return given


@pytest.mark.parametrize("name", ["allow", "shape", "show"])
def test_a_rule_that_changes_its_core_when_asked_does_not_compile(name):
    class Tally(NamedTuple):
        asked: np.ndarray

    getattr(rules, name).case(Tally)(_count)
    env = remedy(lambda: Tally(np.zeros(2, int)))(SMALL())
    with pytest.raises(TypingError, match="may only read"):
        train(env, QLearner, 10)
    if name != "shape":
        with pytest.raises(TypingError, match="may only read"):
            diagnose(env, np.zeros((2, 16), int), start=0)


def test_the_papers_recipe_is_refused_beside_an_own_case_of_show():
    with pytest.raises(NotApplicable, match="what Own would show of them is not known"):
        CURB(remedy(everything)(SMALL()))


class Last(NamedTuple):
    greedy: np.ndarray
    changes: np.ndarray


@learning.learn.case(Last)
def _copy_the_rival(last, state, action, reward, following, terminated):
    last.greedy[0] = following % 4


def test_a_learner_whose_rules_read_a_state_that_it_ignores_is_refused(monkeypatch):
    class Copier(TabularLearner):
        kind = "Copier"

        def __init__(self, role):
            super().__init__(role)
            self.core = Last(np.ones(1, int), np.zeros(1, int))

    monkeypatch.setitem(LEARNERS, "copier", Copier)
    with pytest.raises(ValueError, match="override state_of"):
        train(SMALL(), Copier, 5)


class Rises(NamedTuple):
    fee: float


@rules.shape_synthetic.case(Rises)
def _fee_from_the_first_state(rises, firm, made):
    before = made.state % 15 if firm else made.state // 15
    return made.reward - rises.fee * max(made.action - before, 0)


class RiseFee(Remedy):
    def make_core(self):
        return Rises(0.5)


def test_a_charge_can_depend_on_the_state_that_a_synthetic_transition_starts_from():
    market = bertrand_v0.parallel_env()
    env = RiseFee(CURB.paper(market, inject_every=1, inject_count=200))
    env.reset(seed=0)
    env.step({"firm_0": 0, "firm_1": 0})
    paid = {(each.observation < 15, each.reward) for each in env.injected if each.agent == "firm_0"}
    stage = market.market.rewards[1, 13, 0]
    assert paid == {(True, stage - 0.5), (False, stage)}
    with pytest.raises(ValueError, match="RiseFee, which is not listed in"):
        train(env, QLearner, 10, engine="compiled")
