import gymnasium
import pytest


@pytest.mark.parametrize("firm", [0, 1])
@pytest.mark.parametrize("rival", ["grim_trigger", "tit_for_tat"])
@pytest.mark.parametrize("cuts", [False, True])
def test_a_strategy_answers_moves_and_not_standing_prices(firm, rival, cuts):
    env = gymnasium.make("curb_envs:curb/Sequential-v0", rivals=rival, firm=firm).unwrapped
    monopoly = env.market.nearest(env.market.monopoly)[0]
    env.reset(options={"start": (0, 0)})
    for _ in range(4):
        env.step(monopoly - cuts)
    theirs = env.market_env.last_actions[1 - firm]
    assert theirs < monopoly if cuts else theirs == monopoly
