"""A user's remedy means the same on every path, or the user is told."""

from functools import partial
from typing import NamedTuple
from unittest import mock

import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo.utils import BaseParallelWrapper

from curb_agents import (
    LearningSeat,
    QLearner,
    SarsaLearner,
    SynchronousLearner,
    TabularLearner,
    diagnose,
    train,
    vector_markets,
)
from curb_agents.adapters.parallel import InjectedInfos
from curb_agents.learners import rules as learning
from curb_agents.learners.registry import LEARNERS
from curb_envs import bertrand_v0
from curb_envs.checks import NotApplicable
from curb_wrappers import CURB, Delay, Recorded, RegretTax, Remedy, rules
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


@rules.lessons_due.case(Everything)
def _lessons_due(core, firm):
    return 2 if core.clock[0] % core.every == core.every - 1 else 0


@rules.synthesise.case(Everything)
def _synthesise(core, game, firm, state, rng):
    action, joint, following = core.lesson[0], core.lesson[1], core.lesson[2]
    return rules.Lesson(state, action, joint, rng.random(), following, False)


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


def remedy(core, **members):
    """A class of remedy whose cores come from calling `core`."""

    def init(self, env):
        Remedy.__init__(self, env)
        self.install()

    return type(
        "Own", (Remedy,), {"key": "own", "__init__": init, "make_core": lambda _: core(), **members}
    )


def judge(self, period, verdicts):
    Remedy.judge(self, period, verdicts)
    verdicts.rewards[:] -= period.actions


def end_step(self, stack, period, verdicts, step):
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


METHODS = [judge, end_step, step, reset, begin_episode, infos]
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
@given(tables, st.sampled_from([None] * 6 + METHODS), st.booleans(), st.integers(0, 99))
@pytest.mark.slow
def test_auto_equals_python_for_generated_remedies(given, method, with_curb, seed):
    with_curb = with_curb and method not in (step, end_step)  # Injections cannot follow those.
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


def test_a_remedys_own_transitions_and_curbs_are_both_given(monkeypatch):
    class Counting(QLearner):
        def inject(self, transition):
            actions.append(transition.action)

    actions, kind = [], remedy(partial(everything, every=1, lesson=(3, 0, 0)))
    monkeypatch.setitem(REMEDIES, "own", kind)
    curb = CURB(SMALL(), injection="nash", inject_every=10, inject_count=1)
    assert train(kind(curb), QLearner, 1).engine == "python"
    train(kind(curb), Counting, 29)
    nash = curb.market.nearest(curb.market.nash)[0]
    assert (actions.count(3), actions.count(nash), len(actions)) == (2 * 2 * 29, 2 * 2, 120)


def test_own_transitions_that_no_learner_takes_are_refused_or_warned_of(monkeypatch):
    monkeypatch.setitem(REMEDIES, "own", kind := remedy(partial(everything, every=1)))
    with pytest.raises(NotApplicable, match="cannot pass through BaseParallelWrapper"):
        train(BaseParallelWrapper(kind(SMALL())), SarsaLearner, 5)
    (env := kind(SMALL())).reset(seed=0)
    with pytest.warns(UserWarning, match="No learner took the transitions that Own made"):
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


def test_a_rule_that_writes_into_the_period_leaves_the_market_as_it_was(monkeypatch):
    monkeypatch.setitem(REMEDIES, "own", kind := remedy(lambda: Levy(np.zeros(2))))
    env = kind(SMALL())
    assert train(env, QUICK, 20).engine == "python"
    np.testing.assert_equal(env.game.rewards, SMALL().game.rewards)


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
    in_python = remedy(lambda: Share(1.0), judge=judge)
    for kind in (
        in_python,
        type("Tax", (RegretTax,), {"judge": judge}),
        remedy(lambda: Levy(np.zeros(2))),
    ):
        for inner, outer in ((CURB, kind), (kind, CURB)):
            with pytest.raises(
                NotApplicable, match=r"synthetic rewards must .* rules.shape_imagined"
            ):
                outer(inner(SMALL()))
    with pytest.raises(NotApplicable, match="stands between Own and the injection"):
        remedy(lambda: Share(0.5))(BaseParallelWrapper(CURB(SMALL())))

    with pytest.raises(NotApplicable, match="what SynchronousLearner learns must include"):
        train(in_python(SMALL()), SynchronousLearner, 1)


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

    def blind(self, period, verdicts):
        verdicts.states[1] = 0

    env = remedy(lambda: Share(1.0), judge=blind)(SMALL())
    env.reset(seed=0)
    assert env.step({"firm_0": 1, "firm_1": 2})[0] == {"firm_0": 6, "firm_1": 0}


def test_a_remedy_that_would_do_nothing_is_refused_or_installed():
    with pytest.raises(ValueError, match="Own would do nothing, as Unruled has no case"):
        remedy(lambda: NamedTuple("Unruled", [("rate", float)])(1.0))(SMALL())
    env = remedy(lambda: Share(0.0), __init__=Remedy.__init__)(SMALL())
    env.reset()
    assert env.step({"firm_0": 1, "firm_1": 1})[1] == {"firm_0": 0, "firm_1": 0}


@pytest.mark.parametrize("method", [judge, reset, begin_episode])
def test_a_vector_steps_its_copies_in_python_for_an_own_method(method, monkeypatch):
    monkeypatch.setitem(REMEDIES, "own", remedy(everything, **{method.__name__: method}))
    seats = gymnasium.make_vec(
        "curb_agents:curb/BertrandCURB-v1", 2, n_actions=4, curb=False, own=True
    )
    assert seats.engine == "python"


@pytest.mark.parametrize(
    ("members", "engine"),
    [
        ({"inject": lambda self, transition: None}, "python"),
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


class Tally(NamedTuple):
    asked: np.ndarray


@rules.show.case(Tally)
@rules.shape.case(Tally)
def _count(tally, firm, given):
    tally.asked[firm] += 1
    return tally.asked[firm] % 16


def test_a_rule_that_changes_its_core_when_asked_is_asked_once_a_period(monkeypatch):
    monkeypatch.setitem(REMEDIES, "own", kind := remedy(lambda: Tally(np.zeros(2, int))))
    result = train(env := kind(SMALL()), QLearner, 10)
    assert env.core.asked.tolist() == [1 + 2 * 10] * 2
    with pytest.raises(NotApplicable, match="may depend on earlier play"):
        diagnose(env, result)
    with pytest.raises(NotApplicable, match=r"rules.shape_imagined"):
        CURB(env, injection="nash")
    with pytest.raises(NotApplicable, match="what Own would show of them is not known"):
        CURB(env)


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


def test_a_learner_of_unplayed_actions_asks_only_for_the_rule_that_it_uses():
    class Judged(RiseFee):
        def judge(self, period, verdicts):
            verdicts.rewards[:] -= period.actions

    with pytest.raises(NotApplicable, match=r"give Rises a case of rules\.shape_imagined\. If"):
        train(Judged(SMALL()), SynchronousLearner, 5)
