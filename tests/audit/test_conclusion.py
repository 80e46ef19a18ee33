"""The opening sentence says only what a log can show, and agrees with what is below it."""

import re

import numpy as np
import pandas as pd
import pytest

from curb_audit import audit
from curb_audit.conclusion import points
from curb_benchmarks.audit.worlds import WORLDS, World, simulate, sticky

FOUND = {"responds", "moves together"}


def sales(a, b, **columns):
    return pd.DataFrame({"time": range(len(a)), "A": 9.0 - a, "B": 9.0 - b, **columns})


@pytest.mark.parametrize(
    ("world", "why"),
    [
        ("weekly cost column", "out of date"),
        ("monthly cost column", "out of date"),
        ("constant cost column", "drift together"),
        ("local costs, national column", "drift together"),
        ("brief local shocks", "^$"),
    ],
)
def test_sellers_that_share_a_cost_which_the_log_misses_only_move_together(world, why):
    result = audit(simulate(WORLDS[world]._replace(markets=1), 0, days=8000))
    assert result.findings["why_no_control"].str.contains(why).all()
    assert result.summary["finding"][0] == "moves together"
    assert "responds" not in {*result.summary["finding"], *result.findings["finding"]}
    assert "cannot tell a reaction from a shared cause" in result.conclusion
    assert "answer" not in result.conclusion


@pytest.mark.parametrize("per_day", [1, 24])
def test_an_answer_is_claimed_only_beside_the_true_cost(per_day):
    log = simulate(World(sticky, markets=5, per_day=per_day), 0, answers=0.5)
    assert audit(log).conclusion.startswith("Sellers in this log answer")
    without = audit(log, cost="none")
    assert without.summary["finding"][0] == "moves together"
    assert "each seller's current cost" in without.conclusion


def test_pairs_without_a_cost_are_pooled_too():
    a, b = np.random.default_rng(1).random((2, 400)) < 0.1
    log = pd.concat([sales(a, np.roll(a, 1), product="tea"), sales(a, b, product="salt", cost=5)])
    assert audit(log).summary["finding"][0] == "moves together"


def test_a_finding_that_the_whole_log_dilutes_is_mentioned():
    rng = np.random.default_rng(0)
    first, *others = rng.random((12, 600)) < 0.15
    avoiders = [sales(a, (rng.random(600) < 0.15) & ~np.roll(a, 1)) for a in others]
    logs = [sales(first, np.roll(first, 1)), *avoiders]
    result = audit(pd.concat(log.assign(market=k) for k, log in enumerate(logs)))
    assert result.summary["finding"][0] == "no evidence"
    assert result.conclusion.endswith("there is a finding for 1 market and 1 pair.")


def test_findings_agree_with_their_ranges():
    marginal = 0
    for seed in range(40):
        a, own, met = np.random.default_rng(seed).random((3, 300)) < [[0.15], [0.15], [0.2]]
        result = audit(sales(a, own | (np.roll(a, 1) & met), cost=5))
        rows = pd.concat([result.summary, result.findings])
        marginal += ((rows["p_corrected"] < 0.05) & (rows["effect_low"] <= 0)).sum()
        assert (rows.loc[rows["finding"].isin(FOUND), "effect_low"] > 0).all()
        assert not (rows.loc[rows["finding"] == "too little data", "effect_low"] > 0).any()
    assert marginal


def test_the_rise_that_would_have_been_seen_mostly_is():
    def played(seed, share):
        rng = np.random.default_rng(seed)
        cuts = rng.random((2, 400)) < 0.45
        for day in range(1, 400):
            cuts[:, day] |= cuts[::-1, day - 1] & (rng.random(2) < share)
        return audit(sales(*(cuts.cumsum(axis=1) - 1000)))

    rise = float(re.search(r"a rise of ([\d.]+) percentage", played(0, 0).conclusion)[1]) / 100
    # An answer raises the chance of a cut only where there would have been none.
    seen = [played(seed, rise / 0.55).summary["finding"][0] in FOUND for seed in range(40)]
    assert 0.6 < np.mean(seen) < 1


def test_ranges_stay_within_what_is_possible():
    a, own = np.random.default_rng(0).random((2, 300)) < [[0.06], [0.01]]
    result = audit(sales(8.9 * a, 8.9 * (np.roll(a, 1) | own), cost=0.05))
    assert result.findings["effect_high"].max() == 1
    assert -100 < result.paths["mover_low"].min() < -95


def test_small_figures_are_not_rounded_to_zero():
    assert [*map(points, (0.0004, 0.051, -0.279, 0))] == ["0.04", "5.1", "−28", "0"]
