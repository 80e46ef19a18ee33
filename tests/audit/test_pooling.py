"""Pooled tests, detectable effects, and rivals by distance."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from curb_audit import audit
from curb_audit.pairs import Evidence
from curb_audit.pooling import pooled
from curb_audit.result import PAIR_COLUMNS
from curb_benchmarks.audit import real_logs
from curb_benchmarks.audit.__main__ import real_trial
from curb_benchmarks.audit.worlds import World, simulate, sticky


def test_a_pooled_error_is_the_jackknife_over_blocks_of_time():
    rng = np.random.default_rng(0)
    cuts = rng.normal(size=(1, 10, 20)) + rng.normal(size=(3, 10, 20))  # [pair, block, period]
    answers = rng.normal(size=(10, 1)) * cuts + rng.normal(size=cuts.shape)
    sums = np.stack([cuts * answers, cuts**2], axis=1).sum(axis=-1)
    found, _ = pooled([Evidence(each, 1, 1, 1, 10, 1) for each in sums])

    def slope(blocks):
        return sm.OLS(answers[:, blocks].ravel(), cuts[:, blocks].ravel()).fit().params[0]

    without = np.array([slope(np.arange(10) != block) for block in range(10)])
    assert found.effect == pytest.approx(slope(np.arange(10)))
    assert found.error == pytest.approx(np.linalg.norm(without - found.effect))


def test_a_copy_of_the_log_adds_no_certainty():
    log = simulate(World(sticky, markets=1), 0, answers=0.5).assign(product="one")
    copies = pd.concat(log.assign(product=name) for name in "abcd")
    once, again = (audit(each).summary.iloc[0] for each in (log, copies))
    assert again["effect"] == pytest.approx(once["effect"])
    assert np.ptp(again[["effect_low", "effect_high"]]) > 0.75 * np.ptp(
        once[["effect_low", "effect_high"]]
    )


def test_the_summary_finds_the_firm_that_answers_and_says_what_it_would_have_seen():
    world = World(sticky, markets=4)
    found = audit(simulate(world, 0, answers=0.5)).summary.set_index(["scope", "name"])
    assert found.loc["all", "finding"].item() == "responds" and len(found.loc["market"]) == 4
    assert found.loc["seller", "finding"].tolist() == ["no evidence", "responds", "no evidence"]
    assert "would probably have been seen" in audit(simulate(world, 0)).conclusion
    short = audit(simulate(world._replace(markets=1), 0, days=55, sellers=2))
    assert short.summary["finding"][0] == "too little data" and "too little" in short.conclusion


def test_most_effects_of_the_detectable_size_are_found_but_not_all():
    rng = np.random.default_rng(0)
    log = simulate(World(sticky, markets=80), 0, days=300, sellers=2).assign(product="fuel")
    pairs = real_logs.one_pair_in_each_market(log, rng)
    shares = real_logs.detectable_shares(audit(log).findings, pairs)
    found = audit(real_logs.plant(log, shares, rng, daily=True)).findings.set_index(PAIR_COLUMNS)
    assert len(shares) > 70
    assert 0.7 <= (found.loc[list(shares), "p_corrected"] < 0.05).mean() <= 0.95


def test_a_real_placebo_keeps_its_prices_and_a_planted_one_is_found(real):
    log = real_logs.read_sources(real)["New South Wales"]
    placebo = real_logs.placebo(log, np.random.default_rng(0))
    assert placebo["price"].equals(log["price"])
    towns = log["market"].groupby(placebo["market"]).nunique()
    assert towns.equals(placebo.groupby("market")["seller"].nunique())
    counts = real_trial(log, 0)
    assert (counts["placebos_found"], counts["planted_found"]) == (0, 1)


def located(markets=8, **options):
    """Towns 111 km apart. In each, B is 1.1 km north of A, and C as far again."""
    log = simulate(World(sticky, markets=markets), 0, days=400, **options).drop(columns="cost")
    north = log["market"].str[5:].astype(int) + log["seller"].map({"A": 0, "B": 0.01, "C": 0.02})
    return log.assign(seller=log["market"] + log["seller"], latitude=40 + north, longitude=9.5)


def test_a_radius_that_takes_in_each_town_is_the_same_as_naming_them():
    log = located(answers=0.5)
    named, found = audit(log).findings, audit(log.drop(columns="market"), radius=3).findings
    columns = ["mover", "responder", "finding", "effect", "p_value", "control"]
    pd.testing.assert_frame_equal(found[columns], named[columns], rtol=1e-5)


def test_rivals_are_those_of_other_owners_within_the_radius(tmp_path):
    log = located(2).drop(columns="market")
    result = audit(log, radius=1.2)
    pairs = set(result.findings["mover"].str[-1] + result.findings["responder"].str[-1])
    assert pairs == {"AB", "BA", "BC", "CB"} and len(result.findings) == 8
    assert set(result.findings["market"]) == {"around town 1B", "around town 2B"}
    assert "distant sellers" in result.write(tmp_path).read_text("utf-8")
    owned = log.assign(owner=np.where(log["seller"].str[-1] == "C", "", "Chain"))
    assert len(audit(owned, radius=1.2).findings) == 4
    with pytest.raises(ValueError, match=r"nearest two sellers are 1\.11 km apart"):
        audit(log, radius=1.1)


def test_controls_come_from_beyond_three_radii():
    log = located(8).drop(columns="market")
    assert set(audit(log, radius=30).findings["control"]) == {"other markets"}
    assert set(audit(located(3).drop(columns="market"), radius=100).findings["control"]) == {"none"}
