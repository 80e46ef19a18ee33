"""`Market.from_profit` against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from curb_agents import QLearner, Verdict, diagnose, train
from curb_envs import Benchmark, Market, MarketEnv, Seat, markets
from curb_wrappers import CURB, Delay, PriceRule, RegretTax, Yardstick

PRICES = np.linspace(1.4, 2.0, 7)


def logit(cost=1.0, mu=0.25):
    def profit(prices):
        weights = np.exp((2 - prices) / mu)
        return (prices - cost) * weights / (1 + weights.sum())

    return profit


def assert_same_benchmarks(found, known):
    for ours, theirs in ((found.nash, known.nash), (found.monopoly, known.monopoly)):
        assert ours.actions == pytest.approx(theirs.actions, rel=1e-7, abs=1e-7)
        assert ours.profits == pytest.approx(theirs.profits, rel=1e-7, abs=1e-7)


@settings(max_examples=8)
@given(st.lists(st.floats(0.8, 1.2), min_size=2, max_size=3), st.floats(0.1, 0.5))
def test_logit_bertrand(costs, mu):
    """The grid need not hold either benchmark."""
    found = Market.from_profit(logit(np.array(costs), mu), [PRICES] * len(costs))
    assert_same_benchmarks(found, markets.bertrand(len(costs), cost=costs, mu=mu))


@pytest.mark.parametrize("costs", [[0, 0], [0, 0, 0, 0], [10, 30]])
@pytest.mark.parametrize("grid", [np.linspace(0, 120, 8), np.linspace(45, 70, 4)])
def test_linear_cournot(costs, grid):
    """Equal firms share the monopoly output, and a firm with higher costs is closed."""
    found = Market.from_profit(lambda q: (200 - q.sum() - costs) * q, [grid] * len(costs), "high")
    assert_same_benchmarks(found, markets.cournot(len(costs), cost=costs))
    assert found.action_name == "quantity"


def test_it_trains_as_the_built_in_market_does():
    known = markets.bertrand()

    def surplus(prices):
        return 0.25 * np.log1p(np.exp((2 - prices) / 0.25).sum())

    own = Market.from_profit(logit(), known.grids, surplus=surplus)
    ours, theirs = (train(CURB(MarketEnv(m)), QLearner, 200_000, seed=1) for m in (own, known))
    assert np.array_equal(ours.curves.actions, theirs.curves.actions)
    assert ours.learners["firm_0"].q == pytest.approx(theirs.learners["firm_0"].q, rel=1e-6)
    assert own.nash.surplus == pytest.approx(known.nash.surplus)
    assert ours.consumer_surplus == pytest.approx(theirs.consumer_surplus)


@pytest.fixture(scope="module")
def own():
    return Market.from_profit(logit(), [PRICES, PRICES[:-1]])


@pytest.mark.parametrize(
    "wrap",
    [
        CURB.paper,
        lambda env: CURB(env, injection="adaptive", criterion="nash"),
        RegretTax,
        Delay,
        Yardstick,
        lambda env: PriceRule(env, cap=1.7),
    ],
)
def test_it_works_under_every_remedy_with_both_engines_and_in_a_seat(own, wrap):
    fast, slow = (train(wrap(MarketEnv(own)), QLearner, 350, 0, e) for e in ("compiled", "python"))
    assert np.array_equal(fast.learners["firm_1"].q, slow.learners["firm_1"].q)
    assert diagnose(wrap(MarketEnv(own)), fast).verdict in Verdict
    seat = Seat(wrap(MarketEnv(own)), "nash")
    seat.reset(seed=0)
    assert seat.step(2)[4]["profit"] == pytest.approx(logit()(np.array([1.6, 1.5]))[0])


def test_your_own_benchmarks_are_taken_as_given():
    nash = Benchmark([1.0, 1.0], [0.0, 0.0])
    market = Market.from_profit(logit(), [PRICES] * 2, nash=nash, monopoly=[1.8, 1.9])
    assert market.nash.profits.tolist() == [0, 0]
    assert market.monopoly.profits.tolist() == logit()(np.array([1.8, 1.9])).tolist()


def test_a_benchmark_that_runs_off_the_grid_must_be_confirmed():
    game = lambda a: 3 * a[::-1] - a, [[0, 0.5, 1]] * 2
    with pytest.raises(ValueError, match=r"pass monopoly=\[1.0, 1.0\]"):
        Market.from_profit(*game)
    assert Market.from_profit(*game, monopoly=[1, 1]).nash.actions.tolist() == [0, 0]


def test_profit_that_jumps():
    def cheapest_sells(prices):
        return (prices - 1) * (5 - prices) * (low := prices == prices.min()) / low.sum()

    market = Market.from_profit(cheapest_sells, [np.linspace(1, 4, 7)] * 2)
    assert market.nash.profits == pytest.approx([0, 0], abs=1e-6)
    assert market.monopoly.actions == pytest.approx([3, 3])


def chase(a):
    return np.array([-1, 1]) * (a[0] - a[1]) ** 2


@pytest.mark.parametrize(
    ("profit", "grids", "message"),
    [
        (lambda p: p[2], [PRICES] * 2, r"profit\(\[1.4, 1.4\]\) raised IndexError"),
        (np.sum, [PRICES] * 2, "one finite number for each of the 2 firms"),
        (lambda p: np.where(p > 1.9, np.nan, p), [PRICES] * 2, r"\[1.4, 2.0\]\) gave .*nan"),
        (lambda p: None, [PRICES] * 2, "gave None"),
        (chase, [PRICES] * 2, "No pure Nash equilibrium.*nash="),
        (np.zeros((7, 7, 2)), [PRICES] * 2, "pass a function"),
        (logit(), [np.linspace(1, 2, 200)] * 9, "too many joint actions to number"),
        (logit(), PRICES, "a list of values for each firm"),
        (logit(), [PRICES, PRICES[::-1]], "ascending"),
    ],
)
def test_bad_input(profit, grids, message):
    with pytest.raises(ValueError, match=message):
        Market.from_profit(profit, grids)


@pytest.mark.parametrize("top", [100, 200])
def test_a_glut_that_sells_for_nothing_is_no_benchmark(top):
    grids = [np.linspace(0, top, 15)] * 2
    market = Market.from_profit(lambda q: max(0, 100 - q.sum()) * q, grids, "high")
    assert market.nash.actions == pytest.approx([100 / 3] * 2)


@pytest.mark.parametrize("grid", [(0, 10), (0.5, 6), (1.3, 6)])
def test_undercutting_ends_at_cost_wherever_the_grid_has_its_points(grid):
    def profit(p):
        cheapest = p == p.min()
        return (p - 1) * (10 - p) * cheapest / cheapest.sum()

    market = Market.from_profit(profit, [np.linspace(*grid, 15)] * 2)
    assert market.nash.actions == pytest.approx([1, 1])


def test_quantities_are_not_taken_for_prices_and_a_huge_reward_is_noted():
    grids = [np.linspace(20, 40, 11)] * 2
    assert Market.from_profit(lambda q: (100 - q.sum()) * q, grids).aggressive == "high"
    with pytest.raises(ValueError, match="pass aggressive='high'"):
        Market.from_profit(lambda q: (100 - q.sum()) * q, grids, "low")
    with pytest.warns(UserWarning, match="leave fixed costs out"):
        Market.from_profit(lambda q: (100 - q.sum()) * q - 1249.99, grids, "high")
