"""Under `Continuous`, a market with a formula pays between the points of its grid."""

import json
from typing import NamedTuple

import numpy as np
import pytest

from curb_agents import diagnose, position_of
from curb_envs import Market, MarketEnv, TurnByTurn, bertrand_v0, homogeneous_v0, markets
from curb_wrappers import CURB, Continuous, Delay, PriceRule, RegretTax, Remedy, rules

GRID = np.linspace(1.3, 2.2, 10)


def logit(prices):
    weights = np.exp((2 - prices) / 0.25)
    return (prices - 1) * weights / (weights.sum() + 1)


def market(**options):
    return bertrand_v0.parallel_env(grid=GRID, observation="scaled", **options)


def asking(price):
    """The grid's ten parts of the box reach from 1.25 to 2.25."""
    return np.array([2 * (price - 1.75)])


def step(env, *prices):
    return env.step(dict(zip(env.agents, map(asking, prices), strict=True)))


def started(env):
    env = Continuous(env)
    env.reset(seed=0, options={"start": (4, 4)})
    return env


@pytest.mark.parametrize("own", [False, True])
def test_profits_and_observations_follow_the_price(own):
    stage = Market.from_profit(logit, [GRID] * 2) if own else market().market
    env = started(MarketEnv(stage, observation=["scaled", "index"], memory=2))
    earlier = np.array([1.7, 1.7])
    for prices in np.random.default_rng(0).uniform(1.3, 2.2, (20, 2)):
        seen, rewards, *_, infos = step(env, *prices)
        assert [info["price"] for info in infos.values()] == pytest.approx(prices)
        assert [*rewards.values()] == pytest.approx(logit(prices) / stage.reward_scale, 1e-5)
        assert seen["firm_0"] == pytest.approx(np.hstack([earlier, prices]) - 1.25, abs=1e-6)
        assert divmod(seen["firm_1"] % 100, 10) == tuple(np.abs(GRID[:, None] - prices).argmin(0))
        earlier = prices


def test_an_uneven_grid_is_followed_and_its_points_are_hit_exactly():
    grid = [1.3, 1.4, 1.8, 2.2, 2.3]
    env = started(bertrand_v0.parallel_env(grid=grid))
    infos = env.step({"firm_0": [-0.3], "firm_1": env.unquote("firm_1", 1)})[4]
    assert [info["price"] for info in infos.values()] == [pytest.approx(1.5), 1.4]


def test_a_market_without_a_formula_plays_the_grid():
    env = started(homogeneous_v0.parallel_env(n_actions=10))
    assert step(env, 1.52, 1.9)[4]["firm_0"]["price"] == env.market.grids[0][2]


def test_curb_measures_on_the_grid_and_charges_the_real_reward():
    real, whole = started(CURB(market(), injection=None)), CURB(market(), injection=None)
    whole.reset(seed=0)
    for prices in np.random.default_rng(0).uniform(1.3, 2.2, (60, 2)):
        _, rewards, *_, infos = step(real, *prices)
        nearest = dict(zip(real.agents, np.abs(GRID[:, None] - prices).argmin(0), strict=True))
        expected = whole.step(nearest)[4]["firm_0"]
        assert infos["firm_0"]["tv"] == expected["tv"]
        paid = logit(prices)[0] / real.market.reward_scale[0] - expected["penalty"]
        assert rewards["firm_0"] == pytest.approx(paid, abs=1e-6)


def test_regret_is_that_of_the_real_prices():
    env = started(RegretTax(market()))
    best = max(logit(np.array([price, 1.87]))[0] for price in GRID)
    regret = (best - logit(np.array([1.94, 1.87]))[0]) / env.market.reward_scale[0]
    assert step(env, 1.94, 1.87)[4]["firm_0"]["regret"] == pytest.approx(regret, 1e-5)


def test_a_price_rule_binds_real_prices():
    env = started(PriceRule(market(), rise_every=4, cap=1.8))
    prices = [step(env, price, 1.5)[4]["firm_0"]["price"] for price in (1.62, 1.64, 1.9, 1.83)]
    assert prices == pytest.approx([1.62, 1.62, 1.62, 1.8])


def test_a_delay_shows_real_prices_late():
    env = started(Delay(market(), 2))
    seen = [step(env, *prices)[0]["firm_0"] for prices in ((1.52, 1.93), (1.54, 1.71), (1.61, 2))]
    assert np.array(seen) + 1.25 == pytest.approx(
        np.array([[1.52, 1.7], [1.54, 1.7], [1.61, 1.93]])
    )


def test_a_switching_market_pays_and_shows_real_prices():
    stages = [markets.bertrand(grid=GRID), markets.bertrand(grid=GRID, cost=1.2)]
    env = started(MarketEnv(Market.switching(stages, [[0, 1], [1, 0]]), observation="scaled"))
    for _ in range(2):
        regime, prices = env.regime, np.array([1.52, 1.93])
        seen, *_, infos = step(env, *prices)
        assert infos["firm_0"]["profit"] == pytest.approx(
            logit(prices)[0] / 0.52 * (0.52 - regime / 5)
        )
        assert seen["firm_0"] == pytest.approx([0.75 - regime / 2, *(prices - 1.25)])


def test_a_formula_that_fails_between_points_is_refused_and_nothing_is_played():
    def made(fails):
        def profit(prices):
            return logit(prices) * (np.nan if fails(prices[0]) else 1)

        return MarketEnv(Market.from_profit(profit, [GRID] * 2, nash=1.5, monopoly=1.9))

    with pytest.raises(ValueError, match=r"profit\(\[1.35.*between the grids' points"):
        Continuous(made(lambda price: np.abs(GRID - price).min() > 1e-9))
    env = started(made(lambda price: 1.51 < price < 1.53))
    with pytest.raises(ValueError, match=r"profit\(\[1.5"):
        step(env, 1.52, 1.6)
    assert env.unwrapped.periods_played == 0 and not env.unwrapped.asked


def test_a_diagnosis_is_of_the_real_prices():
    def grim(seen):
        return asking(1.93 if seen.min() + 1.25 > 1.895 else 1.47)

    env = Continuous(market())
    report = diagnose(env, [grim] * 2, (7, 7), trials=5)
    kept, war = (logit(np.array([price] * 2))[0] for price in (1.93, 1.47))
    cheat = max(logit(np.array([price, 1.93]))[0] for price in np.linspace(1.3, 2.2, 999))
    assert report.profits == pytest.approx([kept] * 2, 1e-5)
    assert report.cut().temptation == pytest.approx(cheat - kept, abs=1e-4)
    low, high = report.cut().intervals["gain"]
    assert low < cheat - kept - 19 * (kept - war) < high
    assert report.verdict == "above Nash and held by punishment"
    with pytest.raises(ValueError, match="sets real prices"):
        diagnose(env, [grim] * 2, method="exact")


@pytest.mark.parametrize("remedy", [lambda env: env, lambda env: Delay(env, 2)])
def test_a_diagnosis_starts_from_the_real_prices(remedy):
    def grim(seen):
        return asking(1.93 if seen.min() + 1.25 > 1.925 else 1.47)

    env = started(remedy(market(memory=2)))
    for _ in range(4):
        step(env, 1.93, 1.93)
    for start in (None, json.loads(json.dumps(position_of(env)))):
        assert diagnose(env, [grim] * 2, start, trials=5).actions == pytest.approx([1.93] * 2)


def test_a_remedy_of_ones_own_binds_real_prices():
    class Highest(NamedTuple):
        action: int

    rules.allow.case(Highest)(lambda core, firm, action: min(action, core.action))

    class Cap(Remedy):
        def make_core(self):
            return Highest(5)

    env = started(Cap(market()))
    prices = [step(env, price, 1.5)[4]["firm_0"]["price"] for price in (1.77, 1.83, 2.1)]
    assert prices == pytest.approx([1.77, 1.8, 1.8])


def test_firms_set_real_prices_in_turn():
    env = TurnByTurn(Continuous(market()))
    env.reset(seed=0)
    for price in (1.52, 1.93):
        env.step(asking(price))
    assert env.infos["firm_1"]["price"] == pytest.approx(1.93)


def test_the_grids_own_equilibria_excuse_no_real_price():
    env = Continuous(bertrand_v0.parallel_env(grid=[1.3, 1.6, 1.9]))
    assert env.market.grid_nash_range[1] > 0.4
    report = diagnose(env, [lambda seen: np.array([-0.1])] * 2, trials=5)
    assert 0.2 < report.collusion_index < 0.4
    assert report.verdict == "above Nash without punishment"
