"""λ is the same share of the gain from collusion in every market."""

import numpy as np
import pytest
import supersuit
from hypothesis import given, settings
from hypothesis import strategies as st

from curb_envs import Market, MarketEnv, bertrand_v0, cournot_v0
from curb_envs.registry import MARKETS, make_env
from curb_wrappers import CURB
from curb_wrappers.curb.reference import ReferenceCURB

PAPER = bertrand_v0.parallel_env().market
GAIN = 0.337490 - 0.222927
"""A firm's monopoly profit less its Nash profit, in the duopoly of Calvano et al. (2020)."""


def share_of_gain(env):
    """What each firm pays at a TV of 1."""
    market = env.market
    gain = (market.monopoly.profits.sum() - market.nash.profits.sum()) / market.n_firms
    return env.penalty * market.reward_scale / gain


def test_in_the_papers_market_it_is_profit_to_the_bit():
    default, named = (CURB(MarketEnv(PAPER), 0.3, penalty_units=u) for u in ("paper", "profit"))
    assert default.penalty.tolist() == named.penalty.tolist()


def test_in_the_papers_cournot_market_it_is_within_three_percent_of_the_authors():
    # Profits are a²/8 at monopoly and a²/9 at Nash, so the gain is a ninth of a reward.
    assert CURB(cournot_v0.parallel_env()).penalty == pytest.approx([0.5 / 9 / GAIN] * 2, 1e-4)


@pytest.mark.parametrize("recipe", ["paper", "nash", "adaptive", None])
@pytest.mark.parametrize("name", MARKETS)
def test_it_depends_on_no_market_and_no_recipe(name, recipe):
    assert share_of_gain(CURB(make_env(name), injection=recipe)) == pytest.approx(0.5 / GAIN, 1e-4)


@pytest.mark.filterwarnings("ignore:Rewards, which are")
@settings(max_examples=25)
@given(currency=st.floats(1e-3, 1e6), fixed=st.tuples(*[st.sampled_from([0, 0.1, 0.3, 2])] * 2))
def test_a_currency_or_a_fixed_cost_leaves_it_the_same_share(currency, fixed):
    def profit(prices):
        weights = np.exp((2 - prices) / 0.25)
        return currency * ((prices - 1) * weights / (1 + weights.sum()) - fixed)

    known = {"nash": PAPER.nash.actions, "monopoly": PAPER.monopoly.actions}
    market = Market.from_profit(profit, PAPER.grids, **known)
    env = CURB(MarketEnv(market))
    assert env.penalty * market.reward_scale == pytest.approx([0.5 * currency] * 2)
    assert ReferenceCURB(MarketEnv(market)).weights == pytest.approx(env.penalty)


def test_it_follows_rewards_that_a_wrapper_inside_rescales():
    rescaled = supersuit.reward_lambda_v0(MarketEnv(PAPER), lambda reward: 100 * reward - 3)
    env = CURB(rescaled, payoffs=100 * PAPER.rewards - 3)
    assert env.penalty == pytest.approx(100 * CURB(MarketEnv(PAPER)).penalty)


def test_without_benchmarks_it_is_reward(foreign, dilemma):
    options = {"injection": None, "aggressive": "low"}
    assert CURB(foreign(dilemma), **options).penalty.tolist() == [0.5, 0.5]
    with pytest.raises(ValueError, match="needs a built-in market"):
        CURB(foreign(dilemma), penalty_units="profit", **options)
