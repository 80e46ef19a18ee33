import numpy as np
import pytest

from curb_agents import Frozen, QLearner, cross_play, diagnose, train_many
from curb_envs import bertrand_v0

ENV = bertrand_v0.parallel_env()


def always(*actions):
    return [Frozen(lambda state, action=action: action) for action in actions]


@pytest.mark.parametrize("steps", [0, 20])
def test_rows_give_firm_0_and_columns_its_rivals(steps):
    env = bertrand_v0.parallel_env(n_firms=3, n_actions=5)
    found = cross_play(
        env, {"a": [always(1, 2, 3), always(2, 2, 2)], "b": [always(4, 0, 1)]}, steps
    )
    table, index = env.market.profits, env.market.collusion_index
    assert found.profits[2, 0] == pytest.approx(table[4, 2, 3])
    assert found.together("b") == pytest.approx(index(table[4, 0, 1]))
    assert found.apart("a") == pytest.approx(index(table[[1, 2], 2, [2, 3]]).mean())
    assert found.apart("a", "b") == pytest.approx(index(table[[1, 2], 0, 1]).mean())
    assert np.isnan(found.apart("b"))


def test_collusion_needs_the_old_partner_or_new_exploration(tmp_path):
    runs = train_many(ENV, QLearner, 2_000_000, seeds=3)
    before = runs[0].learners["firm_0"].q.copy()
    frozen, again = cross_play(ENV, runs), cross_play(ENV, runs, 2_000_000, explore=True)
    assert frozen.indices.diagonal().tolist() == [diagnose(ENV, r).collusion_index for r in runs]
    assert frozen.apart() < 0.5 < min(frozen.together(), again.apart())
    assert cross_play(ENV, runs, random_starts=3).apart() < 0.5
    assert np.array_equal(runs[0].learners["firm_0"].q, before)
    image = frozen.plot(tmp_path / "matrix.png").axes[0].images[0]
    assert np.array_equal(image.get_array(), frozen.indices) and (tmp_path / "matrix.png").exists()


@pytest.mark.parametrize(
    ("runs", "options", "message"),
    [
        ([always(1, 1)], {}, "Got 1 runs"),
        ([always(1, 1)] * 2, {"explore": True}, "explore= is for firms that go on learning"),
        ([always(1, 1)] * 2, {"patience": 5}, "patience= is for"),
        ([always(1, 1)] * 2, {"steps": 5, "random_starts": 2}, "for frozen firms"),
        ([[[0] * 225] * 2] * 2, {"steps": 5}, "cannot go on learning"),
    ],
)
def test_what_makes_no_sense_is_refused(runs, options, message):
    with pytest.raises(ValueError, match=message):
        cross_play(ENV, runs, **options)
