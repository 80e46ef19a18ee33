"""A diagnosis judges the game that was played, by the firms that played it."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pytest
import supersuit
from pettingzoo.utils import BaseParallelWrapper

from curb_agents import Frozen, QLearner, Verdict, cross_play, diagnose, price_log, train
from curb_benchmarks.planning.experiment import parse
from curb_benchmarks.sweeps.jobs import Job, work
from curb_envs import Benchmark, Market, MarketEnv, Strategy, bertrand_v0
from curb_envs.checks import NotApplicable
from curb_wrappers import CURB, Delay, PriceRule, Remedy, rules

GRIM = [lambda state: 13 if state == 13 * 15 + 13 else 1] * 2


class Screen(NamedTuple):
    states: np.ndarray


@rules.show.case(Screen)
def _show(screen, firm, state):
    return screen.states[firm, state]


class Scrambled(Remedy):
    key = "scrambled"

    def make_core(self):
        return Screen(np.random.default_rng(0).integers(225, size=(2, 225)))


def scrambled(env):
    env = Scrambled(env)
    env.install()
    return env


@pytest.mark.parametrize("inner", [lambda env: env, Delay])
def test_what_a_remedy_shows_is_followed(inner):
    env = scrambled(inner(bertrand_v0.parallel_env()))
    tables = np.random.default_rng(1).integers(15, size=(2, 225))
    seen, played = env.reset(seed=0, options={"start": (13, 13)})[0], []
    for _ in range(600):
        seen = env.step({agent: tables[k, seen[agent]] for k, agent in enumerate(env.agents)})[0]
        played.append(env.last_actions)
    report = diagnose(env, tables, start=(13, 13))
    assert set(report.cycle) == set(played[300:])
    assert cross_play(env, [tables, tables]).indices == pytest.approx(report.collusion_index)


class Capped(BaseParallelWrapper):
    def step(self, actions):
        return self.env.step({agent: min(action, 9) for agent, action in actions.items()})


class Blind(BaseParallelWrapper):
    def step(self, actions):
        seen, *rest = self.env.step(actions)
        return dict.fromkeys(seen, 0), *rest


class Remembering(Scrambled):
    def begin_episode(self, seed):
        self.core.states[:] = 0


@pytest.mark.parametrize(
    ("wrap", "cycle"),
    [
        (Capped, [(1, 1)]),  # The cap looks like a cut.
        (lambda env: CURB(Blind(env)), [(1, 1)]),
        (lambda env: supersuit.frame_skip_v0(env, 2), [(13, 13)]),
        (Remembering, [(1, 1)]),
    ],
)
def test_what_the_exact_method_cannot_follow_is_simulated(wrap, cycle):
    env, tables = wrap(bertrand_v0.parallel_env()), [list(map(GRIM[0], range(225)))] * 2
    env.reset(seed=0, options={"start": (13, 13)})
    report = diagnose(env, tables, (13, 13), trials=5)
    assert (report.method, report.cycle) == ("simulation", cycle)
    assert cross_play(env, [tables] * 2).indices == pytest.approx(report.collusion_index)
    with pytest.raises(NotApplicable, match='method="simulation"'):
        diagnose(env, tables, method="exact")


def test_a_firm_is_forced_to_the_best_that_a_wrapper_lets_it_play():
    class Floor(BaseParallelWrapper):
        def step(self, actions):
            return self.env.step({a: max(14 - action, 11) for a, action in actions.items()})

    report = diagnose(Floor(bertrand_v0.parallel_env()), [lambda state: 1] * 2, trials=5)
    assert report.cut().actions[1].tolist() == [11, 13]
    assert report.deviate(action=12).actions[1].tolist() == [12, 13]


def test_nobody_hears_of_a_simulation():
    class Logged(BaseParallelWrapper):
        def step(self, actions):
            self.log(actions)
            return self.env.step(actions)

    heard = []
    env = Logged(CURB(bertrand_v0.parallel_env(), callbacks=[heard.append]))
    env.log = heard.append
    assert diagnose(env, GRIM, trials=5).cycle == [(13, 13)]
    assert (heard, env.unwrapped.agents) == ([], [])


def test_firms_that_played_under_another_display_are_refused():
    market = bertrand_v0.parallel_env()
    result = train(Delay(market, 2), QLearner, 10, engine="python")
    with pytest.raises(ValueError, match=r"played under Delay\(periods=2\)"):
        diagnose(Delay(market, 1), result)


class Subclass(QLearner):
    model = "of the world, as in Dyna-Q"

    def greedy(self, observation):
        return super().greedy(observation)


@pytest.mark.parametrize("kind", [QLearner, Subclass])
def test_a_run_does_not_end_on_an_injection(kind):
    heard, learner = [], partial(kind, learning_rate=1)
    env = CURB(bertrand_v0.parallel_env(), callbacks=[heard.append])
    result = train(env, learner, 300)
    assert len(heard) == 2 * 2 * 5  # After steps 100 and 200.
    report, bare = (diagnose(env, each, method="exact") for each in (result, result.learners))
    assert (report.policies.tolist(), report.cycle) == (bare.policies.tolist(), bare.cycle)
    assert cross_play(env, [result] * 2).indices == pytest.approx(report.collusion_index)
    assert len(price_log(env, result, 99)["price"]) == 2 * 99

    env.reset(seed=0)
    for _ in range(300):
        env.step({"firm_0": 3, "firm_1": 3})
    with pytest.raises(ValueError, match="an injection has just bent them"):
        diagnose(env, result.learners)


def test_learners_that_were_changed_since_are_judged_as_they_stand():
    market = bertrand_v0.parallel_env()
    result = train(CURB(market), QLearner, 300)
    assert diagnose(market, replace(result, learners=[lambda state: 4] * 2)).cycle == [(4, 4)]
    for learner in result.learners.values():
        learner.q = np.arange(15) == 7
    assert diagnose(market, result).cycle == [(7, 7)]


def test_a_subclass_of_the_market_is_followed_or_refused():
    class OwnPrice(MarketEnv):
        def observe(self, agent, state):
            return np.int64(divmod(state, 15)[agent == "firm_1"])

    class Costly(MarketEnv):
        def step(self, actions):
            *rest, infos = super().step(actions)
            return *rest, {agent: {"profit": info["profit"] - 1} for agent, info in infos.items()}

    market = bertrand_v0.parallel_env().market
    result = train(env := OwnPrice(market), QLearner, 1)
    for learner in result.learners.values():
        learner.q = np.eye(15)[np.where(np.arange(225) < 15, 3, 9)]
    assert diagnose(env, result).cycle == [(3, 3)]
    with pytest.raises(NotApplicable, match="Costly overrides step"):
        diagnose(Costly(market), GRIM)


def test_a_sweep_freezes_the_same_policies():
    (condition,) = parse({"name": "a", "steps": 300_000, "curb": {"penalty": 0.2}}).conditions
    (outcome,) = work([Job(condition.settings, 0)], 300_000)
    env = CURB(bertrand_v0.parallel_env(), penalty=0.2)
    result = train(env, QLearner, 300_000)
    np.testing.assert_equal(diagnose(env, result).policies, outcome.arrays["policies"])
    assert result.standing().position == outcome.figures["position"]


@pytest.mark.parametrize(
    ("surplus", "change"), [([[5, 4], [4, 1]], -0.8), ([[-1, 0], [0, -3]], -2)]
)
def test_harm_to_consumers_is_read_from_the_table_without_a_benchmark(dilemma, surplus, change):
    market = Market.from_table(dilemma, aggressive="low", surplus=surplus)
    market = replace(market, nash=Benchmark(market.nash.actions, market.nash.profits))
    report = diagnose(MarketEnv(market), [[[0, 0], [0, 1]]] * 2)
    assert report.is_collusive and report.surplus_change == pytest.approx(change)


def test_without_consumers_there_is_a_verdict_but_no_finding_of_harm(dilemma):
    env = MarketEnv(Market.from_table(dilemma, aggressive="low"))
    report = diagnose(env, [[[0, 0], [0, 1]]] * 2)
    assert report.verdict is Verdict.PUNISHMENT and "Nash: not known" in str(report)
    with pytest.raises(ValueError, match="no consumer surplus"):
        _ = report.is_collusive
    assert not diagnose(env, [[[1, 1], [1, 1]]] * 2).is_collusive


def test_a_price_log_starts_a_recurrent_model_afresh_in_each_episode():
    class Climbs:
        def predict(self, observation, deterministic, state=0):
            return state, state + 1

    env = bertrand_v0.parallel_env(grid=[1, 2, 3, 4, 5, 6], max_cycles=3)
    log = price_log(env, [Climbs(), 0], 6, exploration=0)
    assert log["price"][::2].tolist() == [1, 2, 3, 1, 2, 3]


def test_outside_policies_start_where_their_play_stands():
    env = bertrand_v0.parallel_env()
    corner = [lambda state: 13 if min(divmod(int(state), 15)) >= 12 else 1] * 2
    assert diagnose(env, corner).collusion_index == pytest.approx(1)
    env.reset(seed=0, options={"start": (1, 1)})
    env.step(dict.fromkeys(env.agents, 1))
    assert diagnose(env, corner).verdict == "competitive"
    env.step(dict.fromkeys(env.agents, 5))
    with pytest.raises(ValueError, match=r"pass start=position_of\(env\)"):
        diagnose(env, corner)


def test_a_frozen_strategy_watches_the_play_that_it_is_judged_by():
    class Copycat(Strategy):
        def respond(self, last):
            return last[1 - self.firm]

    env = bertrand_v0.parallel_env()
    cut = diagnose(env, [lambda state: 13, Frozen(Copycat(env, 1))], trials=5).cut()
    assert cut.actions[2, 1] == cut.actions[1, 0] < 13
    with pytest.raises(ValueError, match="watches another market"):
        diagnose(bertrand_v0.parallel_env(), [lambda state: 13, Copycat(env, 1)])


def test_a_very_patient_learner_is_judged_at_the_highest_discount():
    class Grim:
        discount = 0.99999

        def greedy(self, state):
            return int(state == 3)

    env = MarketEnv(Market.from_table([[(1, 1), (90, -99)], [(-99, 90), (3, 3)]], aggressive="low"))
    assert diagnose(env, [Grim()] * 2).verdict == "above Nash and held by punishment"


@pytest.mark.parametrize("engine", ["auto", "python"])
@pytest.mark.parametrize("rule", ["grim_trigger", "tit_for_tat"])
@pytest.mark.parametrize(
    ("remedy", "action"),
    [
        (lambda env: PriceRule(env, rise_every=3), 13),
        (lambda env: PriceRule(env, hold_cuts=4), 13),
        (lambda env: PriceRule(env, cap=1.71), 7),
        (lambda env: Delay(env, 2), 13),
    ],
)
def test_rules_do_not_punish_what_a_rival_could_not_help(remedy, action, rule, engine):
    market = bertrand_v0.parallel_env()
    for seed in range(4):
        result = train(remedy(market), [rule] * 2, 200, seed, engine)
        assert result.actions == pytest.approx([market.market.grids[0][action]] * 2)
