"""A user's own `Market`: refused with a reason, or played exactly as its tables say."""

import numpy as np
import pytest

from curb_agents import QLearner, train
from curb_envs import Benchmark, Market, MarketEnv, Outcomes
from curb_envs.markets.outcomes import payoff_table


def parts(rng):
    """The arguments of a valid market, in the many forms that a user might give them."""
    shape, lead = tuple(rng.integers(1, 4, 2).tolist()), tuple(rng.integers(1, 4, 2).tolist())
    forms = [np.ndarray.tolist, np.asfortranarray, lambda a: a.astype(">f4"), np.int8, np.copy]

    def table(high, size):
        return forms[rng.integers(len(forms))](rng.integers(high, size=size))

    size = (*lead, *shape)
    return {
        "grids": [table(9, count) for count in shape],
        "profits": table(9, (*size, 2)),
        "surplus": table(9, size[rng.integers(3) :]),
        "next_regime": table(lead[0], size[rng.integers(3) :]),
        "signal": table(4, size[rng.integers(3) :]),
        "nash": (table(3, 2), table(3, 2)),
        "monopoly": Benchmark(table(3, 2), [5, 6], 1),
    }


def build(grids, nash, monopoly, **tables):
    return Market("own", "price", "low", grids, Outcomes(**tables), nash, monopoly)


@pytest.mark.parametrize("seed", range(25))
def test_any_valid_form_plays_as_written_on_both_engines(seed):
    given = parts(np.random.default_rng(seed))
    env = MarketEnv(build(**given))
    profits = np.array(given["profits"])
    signal, following = (
        np.broadcast_to(given[name], profits.shape[:-1]) for name in ("signal", "next_regime")
    )
    env.reset(seed=seed)
    regime, rng = 0, np.random.default_rng(seed)
    for _ in range(30):
        joint = rng.integers(env.market.shape)
        seen, *_, infos = env.step(dict(zip(env.agents, joint, strict=True)))
        shock = np.unravel_index(env.game.position["outcome"][0], signal.shape)[1]
        where = (regime, shock, *joint)
        assert (seen["firm_0"], infos["firm_1"]["profit"]) == (signal[where], profits[where][1])
        regime = int(following[where])
    a, b = (train(env, QLearner, 60, seed, engine) for engine in ("python", "compiled"))
    assert np.array_equal(a.curves.profits, b.curves.profits)


@pytest.mark.parametrize("name", ["grids", "profits", "surplus", "next_regime", "signal", "nash"])
def test_any_harmed_part_is_refused_by_name(name):
    rng = np.random.default_rng(len(name))
    values = [np.inf, 1j, "x", *[np.nan, None] * (name != "surplus")]
    values += [-1, 0.5, 2**40] * (name in ("next_regime", "signal")) + [3] * (name == "next_regime")
    for value in [*values, "shape"] * 4:
        given = parts(rng)
        inside = name in ("grids", "nash")
        array = np.array(given[name][1] if inside else given[name]).astype(object)
        if value == "shape":
            array = np.zeros((*array.shape, 7))
        else:
            array.flat[rng.integers(array.size)] = value
        given[name] = [given[name][0], array.tolist()] if inside else array.tolist()
        with pytest.raises(ValueError, match=name):
            build(**given)


def test_the_users_arrays_stay_theirs():
    given = parts(np.random.default_rng(0))
    given["profits"] = np.array(given["profits"], float)
    market, before = build(**given), given["profits"].copy()
    given["profits"] += 1
    assert np.array_equal(market.outcomes.profits, before)
    assert not market.outcomes.profits.flags.writeable


def test_parts_that_would_go_unused_are_refused():
    given = {**parts(np.random.default_rng(0)), "signal": None, "next_regime": None}
    given |= {"grids": [[0, 1]] * 2, "profits": np.ones((2, 1, 2, 2, 2)), "surplus": 0}
    with pytest.raises(ValueError, match="never leaves the first"):
        build(**given)
    with pytest.raises(ValueError, match="is NaN, and other entries are not"):
        build(**given | {"next_regime": 1, "surplus": [1, np.nan]})
    with pytest.raises(ValueError, match="overflow"):
        build(**given | {"next_regime": 1, "profits": given["profits"] * 1e300})


@pytest.mark.parametrize("shape", [(2, 2), (2, 3), (3, 2), (3, 3)])
@pytest.mark.parametrize("form", [tuple, lambda pair: tuple(m.tolist() for m in pair)])
def test_a_matrix_for_each_firm_is_read_as_such(shape, form):
    own, other = np.indices(shape)
    pair = 5.0 + 3 * other - own, 4.0 + 4 * own - other
    market = Market.from_table(form(pair), aggressive="low")
    np.testing.assert_equal(market.profits, np.stack(pair, axis=-1))


def test_a_table_that_may_be_meant_the_other_way_is_refused(dilemma):
    oblong = np.arange(12).reshape(2, 3, 2)
    of_tuples = (((3, 0), (5, 1)), ((2, 6), (0, 1)))
    for doubtful in (np.moveaxis(dilemma, -1, 0), oblong, list(oblong), of_tuples):
        with pytest.raises(ValueError, match="a matrix for each firm"):
            payoff_table("payoffs", doubtful)
    for plain in (dilemma, list(dilemma), [[(3, 0), (5, 1)], [(2, 6), (0, 1)]]):
        np.testing.assert_equal(payoff_table("payoffs", plain), np.array(plain))
    assert payoff_table("payoffs", oblong, (3, 2))[2, 1].tolist() == [5, 11]
