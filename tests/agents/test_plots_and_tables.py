"""What a notebook shows of results, comparisons and diagnoses."""

import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from curb_agents import QLearner, compare, diagnose, train, train_many
from curb_envs import bertrand_v0, cournot_v0, sequential_v0
from curb_wrappers import CURB

ENV = bertrand_v0.parallel_env()
PRICES = ENV.market.grids[0]


@pytest.fixture(scope="module")
def runs():
    return {
        "plain": train_many(ENV, QLearner, 20_000, seeds=5),
        "CURB": train_many(CURB(ENV), QLearner, 20_000, seeds=5),
    }


def indices(results):
    return [each.collusion_index for each in results]


def test_intervals_and_differences_are_scipys(runs):
    plain, cured = map(indices, runs.values())
    comparison = compare({"plain": runs["plain"], "CURB": reversed(runs["CURB"])})
    row = comparison.to_frame().loc["CURB"]
    own = np.mean(cured), *stats.ttest_1samp(cured, 0).confidence_interval()
    paired = own[0] - np.mean(plain), *stats.ttest_rel(cured, plain).confidence_interval()
    assert row.tolist() == pytest.approx([5, *own, *paired, 5])
    assert comparison.difference("plain", "CURB") == pytest.approx(-np.array(paired)[[0, 2, 1]])
    assert f"{paired[0]:.3f} [{paired[1]:.3f}, {paired[2]:.3f}]" in str(comparison)
    prices = compare(runs, by="price_1").estimates["plain"].mean
    assert prices == pytest.approx(np.mean([each.actions[1] for each in runs["plain"]]))


def test_only_shared_seeds_are_paired(runs):
    comparison = compare({0: runs["plain"][:3], 0.5: runs["CURB"][1:], 1: runs["CURB"][0]})
    shared = np.subtract(indices(runs["CURB"]), indices(runs["plain"]))
    frame = comparison.to_frame()
    assert frame.difference[[0.5, 1]].tolist() == pytest.approx([shared[1:3].mean(), shared[0]])
    assert frame.pairs.tolist() == [3, 2, 1] and np.isnan(frame.difference_low[1])
    assert "(2 in common)" in str(comparison) and comparison.plot()


def test_comparisons_that_would_mislead_are_refused(runs):
    plain, cured = runs.values()
    for given, told in [
        ({"a": plain[:2], "b": cured[2:]}, "no seed in common"),
        ({"both": plain + cured}, "2 runs of seed 0"),
        ({"a": []}, "results of train_many"),
        ({"a": [0.9]}, "results of train_many"),
        (plain, "name them"),
    ]:
        with pytest.raises(ValueError, match=told):
            compare(given)
    with pytest.raises(ValueError, match="has no tv"):
        compare(runs, by="tv")
    with pytest.raises(ValueError, match="Did you mean 'price'"):
        plain[0].plot("prices")


def test_a_comparison_draws_every_seed_and_the_mean_curves(runs):
    drawn = [line.get_xdata() for line in compare(runs).plot().lines]
    assert all(any(np.array_equal(x, indices(each)) for x in drawn) for each in runs.values())
    mean = np.mean([each.curves.collusion_index for each in runs["CURB"]], axis=0)
    assert compare(runs).plot_curves().lines[1].get_ydata() == pytest.approx(mean)


def test_results_are_drawn_on_the_axes_given(runs):
    axes, style = Figure().add_subplot(), dict(matplotlib.rcParams)
    short, result = train(ENV, QLearner, 100), runs["plain"][0]
    assert result.plot(ax=short.plot(ax=axes, label="a"), label="b") is axes
    first, nash, monopoly, second = axes.lines
    assert second.get_xydata().T.tolist() == np.array(result.curves[:2]).tolist()
    assert (nash.get_ydata()[0], monopoly.get_ydata()[0]) == (0, 1)
    assert first.get_color() != second.get_color() and axes.get_xlim()[1] >= 20_000
    assert dict(matplotlib.rcParams) == style
    axes = train(cournot_v0.parallel_env(), [0, 14], 10).plot("quantity")
    levels = [line.get_ydata()[0] for line in axes.lines]
    assert levels == pytest.approx([50, 200 / 3, 200 / 3, 50])


def test_many_firms_and_runs_that_are_too_short(runs):
    result = train(bertrand_v0.parallel_env(n_firms=10, observation="scaled"), list(range(10)), 5)
    axes, prices = result.plot("price"), result.actions
    (band,) = (each.get_paths()[0].vertices[:, 1] for each in axes.collections)
    assert axes.lines[0].get_ydata() == pytest.approx(prices.mean())
    assert (band.min(), band.max()) == pytest.approx((prices[0], prices[9]))
    assert compare(runs, "consumer_surplus").plot_curves().lines[2].get_ydata()[0] == (
        ENV.market.nash.surplus
    )
    note = f"{np.exp(-4e-6 * 20_000):.0%} of their actions still random"
    assert note in str(compare(runs)) and note in runs["plain"][0]._repr_html_()
    assert "random" not in str(compare({"rules": result}))


def test_the_exact_method_notices_a_memory_and_leaves_it_alone():
    seen = []

    def grudge(state):
        seen.append(state % 15)
        return 1 if np.mean(seen[-5:]) < 7 else 13

    with pytest.raises(ValueError, match="remembers or draws at random"):
        diagnose(ENV, [grudge, 13], (13, 13), method="exact")
    assert not seen


def test_outside_a_market(foreign, dilemma):
    result = train(foreign(dilemma), QLearner, 20)
    assert result.plot().get_ylabel() == "profit" and "action_1" in result.to_frame()
    assert diagnose(foreign(dilemma), [lambda _: 1] * 2, deviation=0, trials=5).plot().lines


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_the_answer_to_a_cut(method):
    report = diagnose(ENV, ["tit_for_tat"] * 2, (13, 13), method=method, trials=5)
    deviator, rival = (line.get_ydata()[:4] for line in report.plot(firm=1).lines[:2])
    cut = ENV.market.profits[13, :, 1].argmax()
    assert [*deviator, *rival] == pytest.approx(PRICES[[13, cut, 13, cut, 13, 13, cut, 13]])
    assert str(report.verdict) in report._repr_html_()


def test_a_strategy():
    tables = np.random.default_rng(0).integers(15, size=(2, 15, 15))
    (mesh,) = diagnose(ENV, tables, (0, 0)).plot_strategy(1).collections
    assert np.array_equal(mesh.get_array(), PRICES[tables[1]].T)
    undercut = [np.maximum(np.arange(7) - 1, 0)] * 2
    line = diagnose(sequential_v0.parallel_env(), [undercut] * 2).plot_strategy(1).lines[0]
    assert line.get_xydata() * 6 == pytest.approx(np.column_stack([range(7), undercut[0]]))
    with pytest.raises(ValueError, match="needs the exact method"):
        diagnose(ENV, [lambda state: 3] * 2, (3, 3), trials=5).plot_strategy()


def test_names_stay_text(runs):
    comparison = compare({"$\\x$ <b>\n": runs["plain"], "_$^$": runs["CURB"]})
    assert "<b>" not in comparison._repr_html_() and len(str(comparison).splitlines()) == 4
    for axes in (comparison.plot(), comparison.plot_curves(), runs["CURB"][0].plot(label="$^$")):
        axes.figure.draw_without_rendering()
    assert len(comparison.plot_curves().get_legend().texts) == 2


def test_training_and_comparing_import_neither_pandas_nor_matplotlib():
    code = """import sys; from curb_agents import *; from curb_envs import bertrand_v0
print(compare({"a": train_many(bertrand_v0.parallel_env(), QLearner, 10, seeds=2)}))
sys.exit(bool({"pandas", "matplotlib", "torch", "openai"} & sys.modules.keys()))"""
    subprocess.run([sys.executable, "-c", code], check=True)
