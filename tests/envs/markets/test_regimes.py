"""Nothing depends on how a market's regimes are numbered."""

import numpy as np
import pytest

from curb_agents import SimpleProfile, diagnose
from curb_envs import Benchmark, Market, MarketEnv, Outcomes, bertrand_v0
from curb_wrappers import CURB, RegretTax

GRID = np.linspace(1.3, 2.3, 10)
ORDERS = (1.5, 2.5), (2.5, 1.5)


def stages(qualities):
    return [bertrand_v0.parallel_env(quality=q, grid=list(GRID)).market for q in qualities]


def persistent(qualities):
    """Two levels of demand, which firms see. Each lasts another period nine times in ten."""
    markets = stages(qualities)
    profits = np.stack([each.outcomes.profits[0].repeat(10, 0) for each in markets])
    surplus = np.stack([each.outcomes.surplus[0].repeat(10, 0) for each in markets])
    following = np.array([[0] * 9 + [1], [1] * 9 + [0]])[:, :, None, None]
    outcomes = Outcomes(
        profits, surplus, following, following * 100 + np.arange(100).reshape(10, 10)
    )
    ends = [
        Benchmark(*(np.mean(parts, 0) for parts in zip(*each, strict=True)))
        for each in ([m.nash for m in markets], [m.monopoly for m in markets])
    ]
    return Market(
        "persistent", "price", "low", (GRID,) * 2, outcomes, *ends, signal_shape=(2, 10, 10)
    )


@pytest.mark.parametrize("qualities", ORDERS)
def test_the_stage_game_is_the_mean_of_the_regimes(qualities):
    mean = np.mean([each.profits for each in stages(qualities)], axis=0)
    np.testing.assert_allclose(persistent(qualities).profits, mean)


@pytest.mark.parametrize("taxed", [False, True])
@pytest.mark.parametrize("qualities", ORDERS)
def test_a_synthetic_reward_is_that_of_its_first_states_regime(qualities, taxed):
    market, regimes = persistent(qualities), set()
    env = CURB(RegretTax(MarketEnv(market), 1, 0) if taxed else MarketEnv(market), inject_every=5)
    tables = [each.profits / market.reward_scale for each in stages(qualities)]
    env.reset(seed=0)
    for _ in range(50):
        env.step(dict.fromkeys(env.agents, 4))
        for made in (each for each in env.injected if each.agent == "firm_0"):
            regimes.add(regime := int(made.observation) // 100)
            rewards = tables[regime][:, market.cooperation[1], 0]
            assert made.reward == pytest.approx(rewards[made.action] - taxed * rewards.max())
    assert regimes == {0, 1}


def test_the_verdict_is_the_same_in_either_order():
    grim = [lambda state: 4 if state % 100 == 44 else 1] * 2
    one, other = (diagnose(MarketEnv(persistent(q)), grim, (4, 4), method="exact") for q in ORDERS)
    assert one.verdict == other.verdict == "above Nash and held by punishment"
    assert one.collusion_index == pytest.approx(other.collusion_index)


def test_a_theory_of_one_stage_game_is_refused():
    with pytest.raises(ValueError, match="regimes that differ"):
        SimpleProfile.grim_trigger(persistent(ORDERS[0]))
