"""The recipe of the paper's authors, and recipes that name a source state."""

from collections import Counter
from functools import partial

import gymnasium
import numpy as np
import pytest
import supersuit
from pettingzoo.utils import BaseParallelWrapper
from scipy.stats import chisquare

from curb_agents import DQNLearner, LearningSeat, QLearner, train, train_many
from curb_envs import bertrand_v0, cournot_v0, noisy_cournot_v0, platform_v0, sequential_v0
from curb_envs.play.game import random_state
from curb_wrappers import CURB, Continuous, Defection, Delay, RegretTax

bertrand = bertrand_v0.parallel_env
SCALED = partial(bertrand, observation="scaled")


def one_injection(env, joint=(8, 9)):
    env.reset(seed=0)
    for _ in range(100):
        env.step(dict(zip(env.agents, joint, strict=True)))
    return env.injected


class Listener:
    """Keeps the synthetic transitions that `train` hands it."""

    def __init__(self, role):
        self.space, self.heard = role.action_space, []
        self.inject = self.heard.append

    def act(self, observation):
        return np.zeros(self.space.shape, self.space.dtype)

    def learn(self, transition):
        pass


def heard(env):
    return train(env, Listener, 100).learners["firm_0"].heard


def test_transitions_worked_out_by_hand():
    # Nash is 1.472927 (action 1) and monopoly 1.924981 (action 13), with a profit of 0.337490.
    nash, monopoly = np.exp((2 - np.array([1.472927, 1.924981])) / 0.25)
    reward = 0.472927 * nash / (1 + nash + monopoly) / 0.337490
    made = one_injection(CURB.paper(bertrand()))
    assert [t.agent for t in made] == ["firm_0"] * 5 + ["firm_1"] * 5
    for t, following in zip(made, [15 * 1 + 13] * 5 + [15 * 13 + 1] * 5, strict=True):
        assert t[2:] == pytest.approx((1, reward, following, False, False), rel=1e-5)
    assert len({t.observation for t in made}) > 5

    # The authors' Cournot: 100 (action 12) against 75 (action 2) earns 100 · 125 of 11,250.
    market = cournot_v0.parallel_env(intercept=300, grid=np.linspace(70, 105, 15))
    assert one_injection(CURB.paper(market))[0][2:5] == pytest.approx((12, 10 / 9, 15 * 12 + 2))


def test_the_next_state_remembers_the_source_and_not_the_present():
    for t in one_injection(CURB.paper(bertrand(memory=2), firms=[0], inject_count=50)):
        assert t.next_observation == t.observation % 225 * 225 + 15 * 1 + 13


def test_under_imperfect_monitoring_the_next_state_is_a_price_with_its_shock():
    made = one_injection(CURB.paper(noisy_cournot_v0.parallel_env(), inject_count=50))
    # 290 or 310 less 175, among prices that start at 80 and rise by 2.5.
    assert {t.next_observation for t in made} == {14, 22}


@pytest.mark.parametrize("options", [{}, {"n_actions": 4, "memory": 2}, {"n_firms": 3}])
def test_source_states_are_uniform(options):
    env = CURB.paper(bertrand(**options), inject_count=10_000)
    n_states = env.observation_space("firm_0").n
    made = one_injection(env, [2] * len(env.possible_agents))
    counts = np.bincount([t.observation for t in made], minlength=n_states)
    assert len(counts) == n_states and chisquare(counts).pvalue > 0.001


def test_source_states_are_uniform_beyond_the_precision_of_one_draw():
    game, rng = bertrand(n_actions=4, memory=15).game, np.random.default_rng(0)
    newest = Counter(random_state(game, 0, False, rng) % 16 for _ in range(2000))
    assert chisquare([newest[signal] for signal in range(16)]).pvalue > 0.001


def test_every_plain_way_to_curb_is_the_papers_method():
    seat = gymnasium.make("curb_agents:curb/BertrandCURB-v1").unwrapped
    for env in (CURB(bertrand()), CURB.from_settings(bertrand(), {}), seat.curb):
        assert env.injection == "paper" and env.penalty == pytest.approx([0.5 / 0.337490] * 2, 1e-5)


def test_the_other_arguments_take_effect(foreign, dilemma):
    env = CURB.paper(foreign(dilemma), [0.1, 0.3], window=7, injection=None, aggressive="low")
    assert (env.penalty.tolist(), env.window, env.injection) == ([0.1, 0.3], 7, None)


@pytest.mark.parametrize(
    ("make", "learner"),
    [
        (lambda: CURB.paper(bertrand(max_cycles=411)), QLearner),
        (lambda: CURB.paper(bertrand(n_actions=4, memory=2), inject_every=7), QLearner),
        (lambda: CURB.paper(noisy_cournot_v0.parallel_env(), inject_every=7), QLearner),
        (lambda: CURB.paper(platform_v0.parallel_env(rule="dpdp"), firms=[1]), QLearner),
        (lambda: RegretTax(CURB.paper(bertrand(memory=0), inject_every=7)), QLearner),
        (lambda: CURB.paper(bertrand(memory=2), inject_every=7), DQNLearner),
    ],
)
def test_the_engines_agree_bit_for_bit(make, learner):
    quick = partial(learner, exploration_decay=5e-3)
    one, other = (train(make(), quick, 1500, 3, engine) for engine in ("python", "compiled"))
    np.testing.assert_equal(one.curves, other.curves)
    for agent, each in one.learners.items():
        np.testing.assert_equal(each.snapshot(), other.learners[agent].snapshot())


def test_both_parts_are_needed_and_together_reach_nash():
    def index(**options):
        env = CURB.paper(bertrand(), **options)
        return np.mean([run.collusion_index for run in train_many(env, QLearner, 3_000_000, 6)])

    assert index(penalty=0.5) < 0.08
    assert index(penalty=0.0) > 0.65 and index(penalty=0.5, injection=None) > 0.3


def test_made_up_states_reach_a_learner_through_its_wrappers():
    def wrapped(env):
        return supersuit.agent_indicator_v0(supersuit.normalize_obs_v0(env, -1, 1))

    bare = heard(CURB.paper(SCALED()))
    for shown, raw in zip(heard(wrapped(Continuous(CURB.paper(SCALED())))), bare, strict=True):
        np.testing.assert_allclose(shown.observation, [*2 * raw.observation - 1, 1, 0], atol=1e-6)
        np.testing.assert_allclose(shown.next_observation, [-0.8, 0.8, 1, 0], atol=1e-6)
        assert shown.action == pytest.approx([-0.8])
    assert len(bare) == 5


@pytest.mark.parametrize("stack", [supersuit.frame_stack_v1, supersuit.frame_stack_v2])
@pytest.mark.parametrize("inside", [False, True])
def test_a_frame_stack_is_filled_with_the_made_up_state(stack, inside):
    for market, join in (
        (SCALED, np.concatenate),
        (bertrand, lambda frames: np.ravel_multi_index(frames, (225,) * 3)),
    ):
        env = CURB(stack(market(), 3)) if inside else stack(CURB(market()), 3)
        for shown, bare in zip(heard(env), heard(CURB(market())), strict=True):
            before, after = bare.observation, bare.next_observation
            np.testing.assert_equal(shown.observation, join([before] * 3))
            np.testing.assert_equal(shown.next_observation, join([before, before, after]))


def test_real_transitions_keep_their_first_state_under_a_frame_stack():
    class Watcher(Listener):
        def learn(self, transition):
            steps.append(np.array([transition.observation, transition.next_observation]))

    steps = []
    train(supersuit.frame_stack_v1(CURB(SCALED()), 2), Watcher, 1)
    seat = LearningSeat(supersuit.frame_stack_v1(CURB(SCALED()), 2), Watcher)
    seat.reset(seed=0)
    seat.step(3)
    seat.close()
    assert len(steps) == 3
    for before, after in steps:
        assert (before[:2] == 0).all() and (before[2:] == after[:2]).all()


@pytest.mark.parametrize("wrap", [lambda env: CURB(Delay(env, 3)), lambda env: Delay(CURB(env), 3)])
def test_under_a_delay_rivals_have_kept_to_monopoly_all_along(wrap):
    made = heard(wrap(bertrand()))
    assert made == heard(CURB(bertrand()))
    # A real step after three periods of that shows the same next state.
    env = Delay(bertrand(), 3)
    env.reset(seed=0)
    seen = [env.step({"firm_0": own, "firm_1": 13})[0]["firm_0"] for own in (9, 4, 7, 1)]
    assert {t.next_observation for t in made} == {seen[-1]}


@pytest.mark.parametrize("memory", [1, 2])
def test_where_firms_take_turns_a_transition_runs_from_one_move_to_the_next(memory):
    env = CURB(sequential_v0.parallel_env(memory=memory), inject_every=1, inject_count=3000)
    env.reset(seed=0)
    for firm in (1, 0):
        env.step(dict.fromkeys(env.agents, 5))
        assert {t.agent for t in env.injected} == {f"firm_{firm}"}
        # A signal is 7 · (who moves next) + the price just set. Nash is 1/6, and monopoly 3/6.
        own, rivals = 7 * (1 - firm), 7 * firm
        following = rivals + 3 + 14 * (own + 1) * (memory - 1)
        assert {t[2:5] for t in env.injected} == {(1, 1 / 6 * (1 - 1 / 6) / 0.125, following)}
        counts = Counter(t.observation for t in env.injected)
        earlier = range(14 * own, 14 * (own + 7), 14) if memory == 2 else [0]
        assert set(counts) == {e + rivals + price for e in earlier for price in range(7)}
        assert chisquare([*counts.values()]).pvalue > 0.001


class Blurred(BaseParallelWrapper):
    def step(self, actions):
        seen, *rest = super().step(actions)
        return {agent: each / 2 for agent, each in seen.items()}, *rest


def test_states_that_cannot_be_made_are_refused_with_the_way_out(foreign, dilemma):
    for make in (
        lambda: CURB(foreign(dilemma), aggressive="low"),
        lambda: CURB(foreign(dilemma), payoffs=dilemma, aggressive="low"),
        lambda: CURB(BaseParallelWrapper(Delay(bertrand()))),
        lambda: heard(Blurred(CURB(SCALED()))),
        lambda: heard(CURB(Blurred(SCALED()))),
        lambda: heard(supersuit.frame_stack_v1(Blurred(CURB(SCALED())), 2)),
    ):
        with pytest.raises(ValueError, match=r"injection='paper'.*such as injection=\"nash\""):
            make()
    assert heard(CURB(BaseParallelWrapper(bertrand()))) == heard(CURB(bertrand()))


@pytest.mark.parametrize(
    ("source", "advance", "states"),
    [
        (500, False, (500, 500)),
        (500, True, (500, 50 * 225 + 38)),
        ((0, 3), True, (3 * 225 + 3, 3 * 225 + 38)),
    ],
)
def test_a_recipe_of_ones_own_names_its_source(source, advance, states):
    env = CURB(bertrand(memory=2), injection=lambda _: Defection((2, 8), advance, source=source))
    assert {(t.observation, t.next_observation) for t in heard(env)} == {states}


@pytest.mark.parametrize(
    ("market", "source", "message"),
    [
        (bertrand, 225, "source=225"),
        (bertrand, (1, 15), "firm 1's source action in your recipe=15"),
        (bertrand, (1, 2, 3), "source actions"),
        (lambda: BaseParallelWrapper(Delay(bertrand())), 3, "advance=True or a source"),
    ],
)
def test_a_bad_source_is_named(market, source, message):
    with pytest.raises(ValueError, match=message):
        heard(CURB(market(), injection=lambda _: Defection((2, 8), source=source)))
