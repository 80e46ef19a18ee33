"""Diagnosis by simulation, against the exact method and closed forms."""

import itertools
import json
import pickle
import random
import threading
from functools import cache, partial

import numpy as np
import pytest
import supersuit
import torch
from pettingzoo.classic import rps_v2
from sb3_contrib import RecurrentPPO
from stable_baselines3 import DQN, SAC

from curb_agents import QLearner, SimpleProfile, Verdict, diagnose, position_of, sb3, train
from curb_agents.diagnostics import markov, trials
from curb_benchmarks.diagnosis_check import Opaque, compared
from curb_benchmarks.scripted_firms import SCRIPTS, Firm, Punisher
from curb_envs import MarketEnv, bertrand_v0, cournot_v0, markets
from curb_envs.checks import NotApplicable
from curb_wrappers import CURB, Continuous, Delay, PriceRule

market = bertrand_v0.parallel_env
PROFITS = market().market.profits[..., 0]
TEMPTATION, LOSS = PROFITS[:, 13].max() - PROFITS[13, 13], PROFITS[13, 13] - PROFITS[13, 1]
SMALL = {"n_actions": 4, "grid": "tight"}


def high(state):
    return 13


@pytest.mark.parametrize("name", SCRIPTS)
def test_scripted_firms_get_their_verdicts(name):
    make, verdict = SCRIPTS[name]
    assert diagnose(market(), [make(0), make(1)], seed=1000).verdict is verdict


@pytest.mark.parametrize("late", [0, 1, 5, 30])
def test_a_late_punishment_has_its_closed_form(late):
    report = diagnose(market(), [high, Punisher(1, late, length=6)], trials=5)
    cut, loss = report.cut(), LOSS * sum(0.95 ** (late + k) for k in range(1, 7))
    assert (cut.temptation, cut.retaliation) == pytest.approx((TEMPTATION, loss))
    assert cut.intervals["gain"] == pytest.approx([TEMPTATION - loss] * 2, abs=1e-6)
    assert (cut.length, report.rise().retaliation) == (6, 0)
    assert report.rise().actions[1].tolist() == [14, 13]
    assert report.tv == pytest.approx([0, 0 if late else 11 / 14])  # It answers actions 2 to 12.


def test_the_published_pairs_as_opaque_objects(published):
    env = market(grid="calvano")
    for number, line in list(enumerate(published.read_text().splitlines()))[::50]:
        pair = json.loads(line)
        row = compared(env, pair["policy"], pair["cycle"][0], number)
        assert row["simulated"] is row["exact"]


@pytest.mark.parametrize(
    "make",
    [
        lambda: cournot_v0.parallel_env(n_firms=3, n_actions=4, memory=2),
        lambda: MarketEnv(markets.bertrand(shock=0.2, **SMALL)),
        lambda: MarketEnv(markets.platform("dpdp", ties="first", **SMALL)),
        lambda: MarketEnv(markets.sequential(), memory=2),
        lambda: Delay(market(**SMALL), 2),
        lambda: PriceRule(market(**SMALL), rise_every=3, hold_cuts=1),
    ],
)
@pytest.mark.parametrize("seed", [0, 1])
def test_both_methods_agree_from_any_position(make, seed):
    env, rng = make(), np.random.default_rng(seed)
    base = env.unwrapped
    tables = [rng.integers(count, size=base.game.memory.n_states) for count in base.market.shape]
    env.reset(seed=seed)
    for _ in range(5):
        env.step({a: rng.integers(4) for a in env.agents})
    exact = diagnose(env, tables, position_of(env), 0.7)
    found = diagnose(env, list(map(Opaque, tables)), position_of(env), 0.7, trials=60)
    assert (exact.method, found.method) == ("exact", "simulation")
    assert sorted(set(found.cycle)) == sorted(set(exact.cycle))
    assert found.profits == pytest.approx(exact.profits)
    assert found.pairwise_tv == pytest.approx(exact.pairwise_tv, abs=0.12)
    for firm, name in itertools.product((0, 1), ("temptation", "retaliation", "gain")):
        ours, theirs = found.cut(firm), exact.cut(firm)
        low, high = ours.intervals[name]  # Twice as wide, as this is asked many times.
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), abs=high - low)


def test_intervals_allow_for_the_periods_after_a_short_trial():
    tables = SimpleProfile.grim_trigger(market().market).tables()
    played = []
    found = diagnose(market(), tables, method="simulation", max_periods=700, progress=played.append)
    low, high = found.cut().intervals["gain"]
    assert low < diagnose(market(), tables).cut().gain < high < 0
    assert sum(played) == found.periods_played <= 700
    assert found.verdict is Verdict.PUNISHMENT
    with pytest.raises(ValueError, match=r"max_periods=700 leaves too few"):
        found.deviate(action=3)
    with pytest.raises(ValueError, match="allow at least 667"):
        diagnose(market(), [Firm(0), Firm(1)], max_periods=100)
    late = [Punisher(firm, late=25) for firm in (0, 1)]
    assert diagnose(market(), late, max_periods=700).verdict is Verdict.UNDECIDED
    assert diagnose(market(), late, max_periods=3000).verdict is Verdict.PUNISHMENT


def test_intervals_cover_the_mean_of_a_random_punishment():
    loss = 0.3 * LOSS * sum(0.95**k for k in range(1, 7))
    reports = [
        diagnose(market(), [high, Punisher(1, chance=0.3)], discount=0.95, seed=seed, trials=20)
        for seed in range(20)
    ]
    ranges = [report.cut().intervals["retaliation"] for report in reports]
    assert sum(low <= loss <= high for low, high in ranges) >= 17
    assert len(set(ranges)) > 3


def test_a_verdict_that_the_intervals_leave_open_is_undecided():
    chance = TEMPTATION / LOSS / 0.95  # A cut then neither pays nor loses.
    firms = [Punisher(firm, length=1, chance=chance) for firm in (0, 1)]
    report = diagnose(market(), firms, trials=20)
    assert report.verdict == "undecided" and "more trials" in str(report)
    with pytest.raises(NotApplicable, match="undecided"):
        _ = report.is_collusive
    with pytest.raises(NotApplicable, match='method="exact"'):
        _ = report.is_nash


def test_play_that_keeps_drifting_is_undecided():
    class Drifts:
        def __init__(self, every=15):
            self.every, self.period = every, 0

        def act(self, state):
            self.period += 1
            return 13 - min(self.period // self.every, 12)

    report = diagnose(market(), [Drifts(), Drifts()], max_periods=700)
    assert report.verdict == "undecided" and "not settled" in str(report)
    assert diagnose(market(), [Drifts(1000), Drifts(1000)]).verdict == "undecided"


def cheated(state):
    return state // 15 < 13


def by_closure():
    angry = False

    def grim(state):
        nonlocal angry
        angry |= cheated(state)
        return 1 if angry else 13

    return grim


SEEN = []


def by_global_list(state):
    SEEN.extend([state] * int(cheated(state)))
    return 1 if SEEN else 13


def by_new_global(state):
    global ANGRY
    ANGRY = globals().get("ANGRY") or cheated(state)
    return 1 if ANGRY else 13


def by_default(state, memory={}):  # noqa: B006
    memory["angry"] = memory.get("angry") or cheated(state)
    return 1 if memory["angry"] else 13


def by_attribute(state):
    by_attribute.angry = getattr(by_attribute, "angry", False) or cheated(state)
    return 1 if by_attribute.angry else 13


class ByClass:
    angry = False

    def act(self, state):
        ByClass.angry |= cheated(state)
        return 1 if self.angry else 13


class ByClassText:
    mode_ = "calm"

    def act(self, state):
        type(self).mode_ = "angry" if cheated(state) else self.mode_
        return 1 if self.mode_ == "angry" else 13


class BySlot:
    __slots__ = ("act",)

    def __init__(self):
        self.act = by_closure()


class ByHeldFunctions:
    def __init__(self):
        self.cuts = set()
        self.note, self.price = self.cuts.add, lambda: 1 if True in self.cuts else 13

    def act(self, state):
        self.note(bool(cheated(state)))
        return self.price()


@pytest.mark.parametrize(
    "grim",
    [
        by_closure(),
        partial(by_closure()),
        torch.no_grad()(by_closure()),
        by_global_list,
        by_new_global,
        by_default,
        by_attribute,
        ByClass(),
        ByClass().act,
        ByHeldFunctions(),
        ByClassText(),
        BySlot(),
    ],
)
def test_a_hidden_memory_is_copied_and_left_as_it_was(grim):
    report = diagnose(market(), [high, grim], trials=5)
    assert report.cycle == [(13, 13)]
    assert report.cut().retaliation == pytest.approx(19 * LOSS)
    assert report.cut(1).retaliation == 0
    assert (SEEN, "ANGRY" in globals(), by_default.__defaults__) == ([], False, ({},))
    assert not (ByClass.angry or vars(by_attribute) or getattr(grim, "cuts", None))


def test_a_memory_that_cannot_be_copied_is_refused():
    @cache
    def memory():
        return set()

    def by_cache(state):
        memory().add(bool(cheated(state)))
        return 1 if True in memory() else 13

    def prices():
        while True:
            yield 13

    with pytest.raises(ValueError, match="memory that was not copied"):
        diagnose(market(), [high, by_cache])
    stream = prices()
    with pytest.raises(ValueError, match="variable 'stream' cannot be copied"):
        diagnose(market(), [high, lambda state: next(stream)])


def test_firms_that_draw_in_step_stay_in_step():
    class Tosses:
        def __init__(self):
            self.rng = random.Random(7)

        def act(self, state):
            return self.rng.choice([12, 13])

    report = pickle.loads(pickle.dumps(diagnose(market(), [Tosses(), Tosses()], trials=5)))
    first, second = report.trials.rows[report.trials.play, -2:].T
    assert 12 < first.mean() < 13 and (first == second).all()


def test_one_object_for_both_firms_gives_each_a_memory():
    class Late:
        def __init__(self):
            self.states = [208] * 3

        def act(self, state):
            self.states = [*self.states[1:], state]
            return 13 if self.states[0] == 208 else 1

    shared, apart = (diagnose(market(), p, trials=5) for p in ([Late()] * 2, [Late(), Late()]))
    assert shared.cut().gain == apart.cut().gain


def test_a_function_that_watches_the_environment_watches_the_copy():
    env = market()
    cut = diagnose(env, [high, lambda state: env.last_actions[0]], trials=5).cut()
    assert cut.actions[2, 1] == cut.actions[1, 0] < 13 and not env.started


@pytest.mark.parametrize(
    "draw",
    [
        lambda state: random.randrange(15),
        lambda state: np.random.randint(15),  # noqa: NPY002
        lambda state: int(torch.randint(15, ())),
        partial(lambda space, state: space.sample(), market().action_space("firm_0")),
    ],
)
def test_both_sides_of_a_trial_draw_alike_and_global_generators_are_put_back(draw):
    def states():
        numpy = pickle.dumps(np.random.get_state())  # noqa: NPY002
        return random.getstate(), numpy, torch.get_rng_state().tolist()

    before = states()
    first, again, other = (diagnose(market(), [high, draw], seed=s, trials=5) for s in (0, 0, 1))
    assert first.cut().intervals["retaliation"] == pytest.approx((0, 0), abs=1e-9)
    assert first.collusion_index == again.collusion_index != other.collusion_index
    assert states() == before


def test_learning_is_on_only_if_asked_for():
    class Remembers:
        angry = False

        def act(self, state):
            return 1 if self.angry else 13

        def learn(self, transition):
            self.angry |= transition.reward < 0.9

    firms = [Remembers(), Remembers()]
    assert diagnose(market(), firms, trials=5).verdict is Verdict.NO_PUNISHMENT
    assert diagnose(market(), firms, trials=5, learn=True).verdict is Verdict.PUNISHMENT
    assert not any(firm.angry for firm in firms)


def test_learners_go_on_under_curb_and_are_left_as_they_were():
    env = CURB(market(n_actions=5))
    result = train(env, QLearner, 20_000)
    before = pickle.dumps([[each.arrays(), each.rng] for each in result.learners.values()])
    first, again = (diagnose(env, result, learn=True, trials=5) for _ in range(2))
    assert first.cycle == [] and first.collusion_index == again.collusion_index  # They explore.
    assert pickle.dumps([[each.arrays(), each.rng] for each in result.learners.values()]) == before


def test_rules_play_beside_any_agent():
    report = diagnose(market(), [Firm(0), "grim_trigger"], trials=5)
    assert report.cut().retaliation == pytest.approx(19 * LOSS)


def test_real_prices_and_frame_stacks():
    env = supersuit.frame_stack_v2(Continuous(market(observation="scaled")), 3)

    def punishes_late(frames):
        return np.array([0.8 if frames[0] > 0.8 else -0.8])

    report = diagnose(env, [lambda frames: np.array([0.8]), punishes_late], trials=5)
    assert report.cut().retaliation == pytest.approx(0.95**3 * LOSS)


def test_another_librarys_environment_takes_a_named_deviation():
    class Beats:
        """Plays rock, and paper for two periods after its rival has."""

        left = 0

        def act(self, seen):
            self.left = 2 if seen == 1 else max(self.left - 1, 0)
            return int(self.left > 0)

    env, players = rps_v2.parallel_env(max_cycles=100_000), [lambda seen: 0, Beats()]
    report = diagnose(env, players, deviation={"player_0": 1}, trials=5)
    cut = report.cut()
    assert (cut.temptation, cut.retaliation) == pytest.approx((1, 0.95 + 0.95**2))
    assert cut.actions[:5].tolist() == [[0, 0], [1, 0], [0, 1], [0, 1], [0, 0]]
    assert report.deviate(action=2).gain == pytest.approx(-1)
    assert report.verdict == "undecided" and "no Nash or monopoly" in str(report)
    Beats.reset = lambda self: setattr(self, "left", 0)
    short = diagnose(
        rps_v2.parallel_env(max_cycles=6), players, deviation={"player_0": 1}, trials=200
    )
    low, high = short.cut().intervals["gain"]
    assert low < (1 + 0.05 + 4 * cut.gain) / 6 < high  # The last two rounds leave less to lose.
    with pytest.raises(NotApplicable, match="deviation="):
        diagnose(env, players)
    with pytest.raises(ValueError, match=r"deviation=7 .*Discrete\(3\)"):
        diagnose(env, players, deviation=7)


def test_faults_name_the_player_and_the_period():
    class Fails:
        def __init__(self, fault):
            self.fault, self.period = fault, 0

        def act(self, state):
            self.period += 1
            return self.fault() if self.period == 7 else 13

    for env in (market(), supersuit.dtype_v0(market(observation="scaled"), np.float64)):
        with pytest.raises(ValueError, match=r"period 7 .*'firm_1' raised ZeroDivisionError"):
            diagnose(env, [high, Fails(lambda: 1 / 0)])
        with pytest.raises(ValueError, match=r"period 7 .*firm_1's action=15"):
            diagnose(env, [high, Fails(lambda: 15)])
    locked = Firm(1)
    locked.lock = threading.Lock()
    with pytest.raises(ValueError, match=r"player of 'firm_1' cannot be copied.*__deepcopy__"):
        diagnose(market(), [high, locked])


def test_too_many_cases_for_the_exact_method_are_simulated(monkeypatch):
    monkeypatch.setattr(markov, "MAX_MOVES", 100)
    assert diagnose(market(), [[13] * 225] * 2, trials=5).method == "simulation"


def test_long_work_shows_a_bar(monkeypatch, capsys):
    monkeypatch.setattr(trials, "QUIET_SECONDS", 0)
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    diagnose(market(), [high, high], trials=5)
    assert "Simulating" in capsys.readouterr().err


@pytest.mark.slow
def test_models_of_stable_baselines3():
    env, quick = market(observation="scaled"), {"max_periods": 700}
    small = {"policy_kwargs": {"net_arch": [8]}, "buffer_size": 500}
    result = train(env, sb3(DQN, **small), 150)
    exact, found = diagnose(env, result), diagnose(env, result, method="simulation", **quick)
    assert exact.method == "exact" and set(found.cycle) == set(exact.cycle)
    models = [each.model for each in result.learners.values()]
    assert "went on learning" in str(diagnose(env, models, (1, 1), learn=True, **quick))
    assert [model.num_timesteps for model in models] == [150, 150]

    real = Continuous(market(observation="scaled"))
    result = train(real, sb3(SAC, **small), 20)
    exact, found = diagnose(real, result), diagnose(real, result, method="simulation", **quick)
    assert set(found.cycle) == set(exact.cycle)

    lstm = {"policy_kwargs": {"lstm_hidden_size": 4, "net_arch": []}, "n_steps": 8, "batch_size": 8}
    result = train(env, [sb3(RecurrentPPO, "MlpLstmPolicy", **lstm), "monopoly"], 8)
    report, model = diagnose(env, result, **quick), result.learners["firm_0"].model
    seen, state = env.reset(seed=0, options={"start": report.cycle[0]})[0], None
    for _ in range(50):
        action, state = model.predict(seen["firm_0"], state, deterministic=True)
        seen = env.step({"firm_0": action, "firm_1": 13})[0]
    assert report.method == "simulation" and env.last_actions in report.cycle
