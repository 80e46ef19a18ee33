"""The markets of Asker et al., Klein, and Calvano et al.'s shocks, against published facts."""

from dataclasses import replace

import gymnasium
import numpy as np
import pytest

from curb_envs import bertrand_v0, checks, markets, sequential_v0
from curb_envs.markets.outcomes import pure_equilibria


def test_the_homogeneous_grid_has_the_two_published_equilibria():
    market = markets.homogeneous()
    prices = [market.grids[0][list(joint)].round(4) for joint in pure_equilibria(market.profits)]
    assert np.array_equal(prices, [[2.0282] * 2, [2.1291] * 2])
    assert market.nearest(market.nash) == (20, 20)
    assert market.profits[[99, 99], [99, 98]] == pytest.approx(
        np.array([[4, 4], [0, 7.8991]]), 1e-4
    )


@pytest.mark.parametrize(("k", "profit"), [(6, 0.0611), (1000, 1 / 12)])
def test_the_competitive_benchmark_is_the_edgeworth_cycle(k, profit):
    market = markets.sequential(k + 1)
    assert market.nash.profits == pytest.approx([profit] * 2, abs=5e-5 if k == 6 else 3e-4)
    assert market.monopoly.profits == pytest.approx([0.125] * 2)
    assert market.nearest(market.nash) in pure_equilibria(market.profits)


def test_only_the_firm_whose_turn_it_is_moves():
    env = sequential_v0.parallel_env()
    assert env.reset(options={"start": (5, 4)})[0]["firm_0"] == 4
    for actions, standing, state in [
        ({"firm_0": 3, "firm_1": 0}, (3, 4), 7 + 3),
        ({"firm_0": None, "firm_1": 2}, (3, 2), 2),
        ({"firm_0": 2}, (2, 2), 7 + 2),
    ]:
        before = env.to_move
        seen, *_, infos = env.step(actions)
        assert (env.last_actions, seen["firm_0"], seen["firm_1"]) == (standing, state, state)
        assert env.moved.tolist() == before.tolist() == (~env.to_move).tolist()
        assert [env.on_move(firm)[state] for firm in (0, 1)] == env.to_move.tolist()
    assert infos["firm_1"] == pytest.approx(
        {"price": 1 / 3, "profit": 1 / 9, "consumer_surplus": 2 / 9}
    )
    with pytest.raises(ValueError, match="No action for 'firm_1'"):
        env.step({"firm_0": 1})


@pytest.mark.parametrize("memory", [1, 2, 3])
def test_a_random_history_keeps_to_the_turns(memory):
    env = sequential_v0.parallel_env(memory=memory)
    for seed in range(10):
        digits = np.unravel_index(env.reset(seed=seed)[0]["firm_0"], (2, 7) * memory)
        assert digits[-2::-2] == (0, 1, 0)[:memory]
        assert digits[::-2][:2] == env.last_actions[::-1][:memory]


def test_the_aec_form_alternates_and_pays_both_periods():
    env = sequential_v0.env(max_cycles=3)
    env.reset(options={"start": (6, 6)})
    told, moves = [], iter([3, 3, 2])
    for agent in env.agent_iter():
        _, reward, _, truncated, _ = env.last()
        told.append((agent, round(reward * 0.125, 3)))
        env.step(None if truncated else next(moves))
    assert told[:3] == [("firm_0", 0), ("firm_1", 0), ("firm_0", 0.25 + 0.125)]
    assert dict(told[3:]) == {"firm_0": 0.222, "firm_1": 0.125}


def test_a_seat_is_undercut_every_other_period():
    seat = gymnasium.make("curb_envs:curb/Sequential-v0")
    seat.reset(options={"start": (6, 6)})
    assert [seat.step(3)[0] for _ in range(3)] == [7 + 3, 2, 7 + 3]


def test_turns_must_be_seen():
    with pytest.raises(checks.NotApplicable, match="memory=0"):
        sequential_v0.parallel_env(memory=0)
    market = markets.sequential()
    with pytest.raises(ValueError, match="does not tell the next movers"):
        replace(market, outcomes=market.outcomes._replace(signal=None), signal_shape=None)
    for movers in ([[1, 0], [0, 0]], [[1, 0, 0]], [[2, 0], [0, 1]]):
        with pytest.raises(ValueError, match="movers"):
            replace(market, movers=movers)


def test_a_shock_moves_the_outside_good():
    env = bertrand_v0.parallel_env(grid="calvano", shock=0.25)
    market, states = env.market, [markets.bertrand(quality=q) for q in (2.25, 2, 1.75)]
    low, high = states[2].nash.actions[0], states[0].monopoly.actions[0]
    assert market.grids[1][[0, -1]] == pytest.approx([1.1 * low - high / 10, 1.1 * high - low / 10])
    assert market.nash.profits == pytest.approx(sum(each.nash.profits for each in states) / 3)
    prices = market.grids[0][[2, 9]]
    for shock, outside in enumerate([-0.25, 0, 0.25]):
        weights = np.exp(np.append(2 - prices, outside) / 0.25)
        profits, surplus = (table[0, shock, 2, 9] for table in market.outcomes[:2])
        assert profits == pytest.approx((prices - 1) * weights[:2] / weights.sum())
        assert surplus == pytest.approx(0.25 * np.log(weights.sum()))
    assert env.observation_space("firm_0").n == 225
