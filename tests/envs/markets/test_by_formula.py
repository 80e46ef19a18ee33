"""Markets that are too large for a table."""

import pickle
from contextlib import contextmanager
from functools import partial

import gymnasium
import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test
from stable_baselines3 import PPO

from curb_agents import (
    ActorCriticLearner,
    DQNLearner,
    QLearner,
    SimpleProfile,
    SynchronousLearner,
    UCBLearner,
    diagnose,
    injected_in,
    sb3,
    train,
    train_many,
)
from curb_envs import Market, MarketEnv, bertrand_v0, cournot_v0, markets
from curb_envs.markets import formulas
from curb_wrappers import CURB, Defection, Delay, PriceRule, RegretTax, Yardstick

DQN = partial(DQNLearner, exploration_decay=1e-2, buffer_size=100, target_every=20)
GRID = np.linspace(1.3, 2.1, 6)
curb = partial(CURB, window=40, inject_every=9)


def logit(prices):
    weights = np.exp((2 - prices) / 0.25)
    return (prices - 1) * weights / (weights.sum() + 1)


def ten(**options):
    return bertrand_v0.parallel_env(n_firms=10, **options)


@contextmanager
def without_tables():
    with pytest.MonkeyPatch.context() as patch:
        for kind in (formulas.Formula, formulas.OwnFormula):
            patch.setattr(kind, "is_worth_a_table", lambda *_: False)
        yield


SMALL = {
    "bertrand": lambda: markets.bertrand(3, 6, cost=[1, 1.1, 0.9]),
    "shocks": lambda: markets.bertrand(shock=0.1),
    "cournot": lambda: markets.cournot(3),
    "unequal cournot": lambda: markets.cournot(3, cost=[0, 5, 12]),
    "own": lambda: Market.from_profit(logit, [GRID] * 3, surplus=lambda p: -p.sum()),
    "switching": lambda: Market.switching(
        [markets.bertrand(quality=q, grid=GRID, shock=q / 20) for q in (1.8, 2.2)],
        [[0.7, 0.3], [0.4, 0.6]],
    ),
}


def both(name):
    with without_tables():
        by_formula = SMALL[name]()
    assert by_formula.outcomes is None
    return SMALL[name](), by_formula


@pytest.mark.parametrize("name", SMALL)
def test_a_search_finds_what_the_table_shows(name):
    table, formula = both(name)
    assert formula.cooperation == table.cooperation
    assert formula.grid_nash_range[1] == pytest.approx(table.grid_nash_range[1], abs=1e-6)
    np.testing.assert_allclose(formula.nash.actions, table.nash.actions, 1e-6)
    np.testing.assert_allclose(formula.monopoly.profits, table.monopoly.profits, 1e-6)


@pytest.mark.parametrize(
    ("name", "remedy", "learner", "engine"),
    [
        ("bertrand", curb, DQN, "compiled"),
        ("switching", curb, DQN, "python"),
        ("shocks", lambda env: PriceRule(Delay(curb(env), 2), rise_every=3), UCBLearner, "python"),
        ("unequal cournot", partial(curb, injection="nash"), UCBLearner, "python"),
        ("cournot", lambda env: Yardstick(RegretTax(env)), UCBLearner, "python"),
        ("switching", RegretTax, [UCBLearner, "tit_for_tat"], "python"),
    ],
)
def test_a_run_is_the_same_by_formula_as_by_table(name, remedy, learner, engine):
    one, other = (
        train(remedy(MarketEnv(market, memory=2, max_cycles=70)), learner, 300, 3, engine)
        for market in both(name)
    )
    assert one.position == other.position
    for name in ("actions", "profits", "consumer_surplus", "tv"):
        np.testing.assert_array_equal(getattr(one.curves, name), getattr(other.curves, name))


def test_a_diagnosis_is_the_same_by_formula_as_by_table():
    one, other = (
        diagnose(MarketEnv(market), ["grim_trigger"] * 3, method="simulation", trials=5)
        for market in both("bertrand")
    )
    assert one.verdict == other.verdict == "above Nash and held by punishment"
    assert one.cut(1).gain == pytest.approx(other.cut(1).gain)


@pytest.mark.parametrize("n_firms", [6, 10, 15])
def test_many_firms_are_paid_and_shown_what_they_played(n_firms):
    env = bertrand_v0.parallel_env(
        n_firms=n_firms, observation=["index", *["scaled"] * 14][:n_firms]
    )
    env.reset(seed=0)
    for actions in np.random.default_rng(0).integers(15, size=(5, n_firms)):
        seen, rewards, *_, infos = env.step(dict(zip(env.agents, actions, strict=True)))
        profits = logit(env.market.grids[0][actions])
        assert [info["profit"] for info in infos.values()] == pytest.approx(profits)
        assert [*rewards.values()] == pytest.approx(profits / env.market.monopoly.profits)
        assert np.base_repr(seen["firm_0"], 15).zfill(n_firms) == "".join(f"{a:X}" for a in actions)
        assert seen["firm_1"] == pytest.approx((actions + 0.5) / 15)


def test_ten_firms_conform(no_warnings):
    with no_warnings():
        parallel_api_test(CURB(ten(observation="scaled", max_cycles=30)), 50)
        parallel_seed_test(partial(cournot_v0.parallel_env, n_firms=10, max_cycles=20))


def test_a_seat_among_ten_is_shown_a_defection_from_monopoly():
    options = {"n_firms": 10, "observation": "scaled", "curb": {"inject_every": 2}}
    seats = gymnasium.make_vec("curb_agents:curb/BertrandCURB-v1", 2, **options)
    seats.reset(seed=0)
    infos = [seats.step(np.array([4, 5]))[4] for _ in range(2)][1]
    market, made = seats.market, injected_in(infos, 1)[0]
    defection = np.array([1, *[13] * 9])
    assert made.next_observation == pytest.approx((defection + 0.5) / 15)
    assert made.reward == pytest.approx(
        logit(market.grids[0][defection])[0] / market.reward_scale[0]
    )


def test_a_made_up_state_varies_in_every_firms_action():
    env = CURB(cournot_v0.parallel_env(n_firms=20, n_actions=8), inject_every=1, inject_count=20)
    env.reset(seed=0)
    env.step(dict.fromkeys(env.agents, 0))
    states = np.array([each.observation for each in env.injected])
    assert all(len(set(states // 8**firm % 8)) == 8 for firm in range(20))


def test_a_recipe_of_ones_own_is_priced_by_formula():
    env = CURB(ten(), injection=lambda situation: Defection([2] * 10), inject_every=1)
    env.reset(seed=0)
    env.step(dict.fromkeys(env.agents, 0))
    profit = logit(env.market.grids[0][[2] * 10])[0]
    assert env.injected[0].reward == pytest.approx(profit / env.market.reward_scale[0])


def test_ten_networks_train_alike_in_both_engines_and_are_saved(tmp_path):
    env = curb(ten(max_cycles=25))
    (_, compiled), python = train_many(env, DQN, 60, 2), train(env, DQN, 60, 1, "python")
    assert compiled.engine == "compiled"
    np.testing.assert_array_equal(compiled.curves.profits, python.curves.profits)
    (learner := compiled.learners["firm_9"]).save(tmp_path / "saved")
    loaded = DQNLearner.load(tmp_path / "saved")
    np.testing.assert_array_equal(
        loaded.values(15**10 - 7), python.learners["firm_9"].values(15**10 - 7)
    )
    assert learner.encode(15**10 - 7)[-2:] == pytest.approx([14.5 / 15, 8.5 / 15])


@pytest.mark.parametrize(
    ("rule", "verdict"),
    [
        ("grim_trigger", "above Nash and held by punishment"),
        ("monopoly", "above Nash without punishment"),
        ("best_response", "competitive"),
    ],
)
def test_ten_firms_are_diagnosed(rule, verdict):
    report = diagnose(ten(), [rule] * 10, discount=0.95, trials=5, max_periods=6000)
    assert (report.method, report.verdict) == ("simulation", verdict)
    if rule == "monopoly":
        prices = np.tile(report.market.monopoly.actions, (15, 1))
        prices[:, 0] = report.market.grids[0]
        gain = max(logit(each)[0] for each in prices) - report.market.monopoly.profits[0]
        assert report.cut().gain == pytest.approx(gain)


def test_a_function_of_ten_firms_has_the_closed_form_benchmarks():
    market = Market.from_profit(lambda q: (110 - q.sum()) * q, [np.linspace(5, 11, 13)] * 10)
    assert market.outcomes is None
    assert market.nash.actions == pytest.approx([10] * 10)
    assert market.monopoly.actions == pytest.approx([5.5] * 10)
    env = pickle.loads(pickle.dumps(MarketEnv(market)))
    env.reset(seed=0)
    assert env.step(dict.fromkeys(env.agents, 2))[4]["firm_3"] == {"profit": 300, "quantity": 6}


def test_a_function_that_has_changed_since_is_refused():
    with without_tables():
        made = [Market.from_profit(lambda q: (d - q.sum()) * q, [range(9)] * 2) for d in (12, 15)]  # noqa: B023
    MarketEnv(made[1]).reset()
    with pytest.raises(ValueError, match="variable that has changed"):
        MarketEnv(made[0]).reset()


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: train(ten(), QLearner, 9), "QLearner's table of 576,650,390,625 states"),
        (lambda: train(ten(memory=0), QLearner, 9), "by formula: use initial="),
        (lambda: train(ten(memory=0), ActorCriticLearner, 9), "by formula"),
        (lambda: train(ten(memory=0), partial(SynchronousLearner, initial=0), 9), "needs a table"),
        (lambda: train(ten(), UCBLearner, 9, engine="compiled"), "played by formula"),
        (lambda: train(ten(), sb3(PPO), 9), "observation='scaled'"),
        (lambda: CURB(ten(), injection="adaptive"), 'needs a table.*injection="paper"'),
        (lambda: CURB(ten(), criterion="nash"), "needs a table.*median"),
        (lambda: CURB(RegretTax(ten())), "needs a table.*injection=None"),
        (lambda: Yardstick(CURB(ten())), "needs a table.*injection=None"),
        (lambda: diagnose(ten(), ["nash"] * 10, method="exact"), 'method="simulation"'),
        (lambda: SimpleProfile.grim_trigger(ten().market), "needs a table"),
        (lambda: ten().market.profits, "needs a table"),
        (lambda: ten().on_move(0), "needs a table"),
        (lambda: ten().game.ledger, "played by formula"),
        (lambda: ten(memory=2), "the limit is 2.62"),
        (lambda: bertrand_v0.parallel_env(n_firms=16, memory=0), "16 firms with 15 actions"),
        (lambda: bertrand_v0.parallel_env(n_firms=21, n_actions=4), "n_firms=21.*2 to 20"),
        (lambda: Market.from_profit(logit, [[1, 2]] * 21), "21 firms; the limit is 20"),
    ],
)
def test_what_needs_a_table_says_so(work, message):
    with pytest.raises(ValueError, match=message):
        work()
