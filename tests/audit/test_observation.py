"""What a log cannot show: the order within a round, unobserved periods, and its own units."""

import numpy as np
import pandas as pd
import pytest

from curb_audit import audit, estimate
from curb_benchmarks.audit.worlds import World, simulate, sticky

START = pd.Timestamp("2023-01-01 06:00")


def scraped(minutes, missed=0.0, moving=0.1):
    """Sellers that only share shocks, visited four minutes apart in rounds `minutes` apart."""
    rng = np.random.default_rng(0)
    shocks = rng.choice([-0.1, 0, 0.1], len(minutes), p=[moving, 1 - 2 * moving, moving])
    starts, parts = START + pd.to_timedelta(np.cumsum(minutes), "min"), []
    for turn, seller in enumerate("ABC"):
        price = (20 + np.cumsum(shocks * (rng.random(len(shocks)) < 0.8))).round(2)
        rows = pd.DataFrame({"time": starts + pd.Timedelta(minutes=4 * turn), "price": price})
        parts.append(rows.assign(seller=seller)[rng.random(len(rows)) >= missed])
    return pd.concat(parts)


UNEVEN = np.random.default_rng(1).integers(14 * 60, 34 * 60, 500)


@pytest.mark.parametrize(
    ("log", "period"),
    [
        (scraped(UNEVEN), None),
        (scraped(UNEVEN, missed=0.1), None),
        (scraped(UNEVEN), "3d"),
        (scraped(np.full(500, 1440)), "3d"),
        (scraped(np.full(8000, 60), moving=0.005), None),
    ],
    ids=["uneven", "sellers missed", "uneven, longer period", "longer period", "slow sellers"],
)
def test_the_order_within_a_round_is_no_answer(log, period):
    result = audit(log, period=period)
    assert any("in rounds" in guess for guess in result.log.notes.guesses)
    assert set(result.findings["finding"]) == {"no evidence"}
    assert result.summary["p_value"][0] > 0.05


@pytest.mark.parametrize("minutes", [UNEVEN, np.full(500, 1440)], ids=["uneven", "daily"])
def test_rounds_that_store_only_changes_are_asked_about(minutes):
    log = scraped(minutes)
    log = log[(log.groupby("seller")["price"].diff() != 0).to_numpy()]
    with pytest.raises(ValueError, match=r"in rounds.*--period 1day.*--period 8min"):
        audit(log)
    assert set(audit(log, period="1day").findings["finding"]) == {"no evidence"}
    assert "moves together" in set(audit(log, period="8min").findings["finding"])


@pytest.mark.parametrize("days", [[3], [3, 4], [3, 390]])
def test_a_name_that_a_panel_hardly_has_changes_nothing(duel, days):
    log = duel()
    strays = log.iloc[days].assign(seller="typo", price=200)
    effects = (audit(each).summary["effect"][0] for each in (log, pd.concat([log, strays])))
    assert next(effects) == pytest.approx(next(effects), abs=0.01)


@pytest.mark.parametrize("unit", [0.5, 0.1, 1 / 3, 2.5])
def test_the_numbering_of_periods_changes_nothing(duel, unit):
    log, periods = duel(), np.tile(np.arange(400), 2)
    whole, parts = (audit(log.assign(time=(periods * each).round(2))) for each in (1, unit))
    pd.testing.assert_frame_equal(parts.findings, whole.findings)


def test_an_answer_in_the_next_uneven_round_is_seen(duel):
    log = duel(500)
    starts = START + pd.to_timedelta(UNEVEN.cumsum(), "min")
    found = audit(log.assign(time=[*starts, *(starts + pd.Timedelta(minutes=4))])).findings
    pd.testing.assert_frame_equal(found[["cuts", "tv"]], audit(log).findings[["cuts", "tv"]])
    assert found["finding"].tolist() == ["no evidence", "responds"]


@pytest.fixture
def panel():
    steps = np.random.default_rng(0).choice([-0.01, 0, 0.01], (600, 2), p=[0.3, 0.4, 0.3])
    days = pd.date_range("2022-01-01", periods=600, name="time")
    return pd.DataFrame((10 + steps.cumsum(axis=0)).round(2), days, ["A", "B"])


def long(panel):
    return panel.reset_index().melt("time", var_name="seller", value_name="price").dropna()


@pytest.mark.parametrize("who", [["A", "B"], ["A"], ["B"]])
@pytest.mark.parametrize("days", [range(150, 450), range(400, 600), range(5, 600, 9)])
def test_unobserved_days_are_left_out_as_in_a_naive_recount(panel, who, days):
    panel.loc[panel.index[days], who] = np.nan
    moves = panel.diff()
    seen = pd.concat([moves, moves["B"].shift(-1).rename("next")], axis=1).dropna()
    row = audit(long(panel).assign(cost=5)).findings.query("mover == 'A'").iloc[0]
    assert (row["periods"], row["cuts"], row["control"]) == (
        len(seen),
        (seen["A"] < 0).sum(),
        "cost",
    )
    assert row["otherwise"] == pytest.approx((seen["next"][seen["A"] >= 0] < 0).mean())


def test_an_outage_in_a_log_of_changes(panel):
    panel = panel.drop(index=panel.index[150:450])
    row = audit(long(panel.where(panel.diff() != 0))).findings.query("mover == 'A'").iloc[0]
    assert 290 < row["periods"] < 300 and row["otherwise"] == pytest.approx(0.3, abs=0.06)


@pytest.mark.parametrize(("outcomes", "controls"), [(1e-12, 1), (1e9, 1), (1, 1e-9)])
def test_an_estimate_has_no_units(outcomes, controls):
    rng = np.random.default_rng(0)
    control, cut = rng.normal(size=400), rng.random(400) < 0.3
    outcome = 0.5 * cut + control + rng.normal(size=400)
    scaled = estimate(cut, outcome * outcomes, control * controls)
    assert scaled.p_value == pytest.approx(estimate(cut, outcome, control).p_value)
    assert estimate(cut, control * outcomes, control).p_value == 1


@pytest.mark.parametrize("cost", ["cost", "none"])
@pytest.mark.parametrize(("prices", "costs"), [(1e-10, 1e-10), (1e-3, 1e9)])
def test_an_audit_has_no_units(cost, prices, costs):
    log = simulate(World(sticky, markets=2), 0, answers=0.5, days=200)
    scaled = log.assign(price=log["price"] * prices, cost=log["cost"] * costs)
    pd.testing.assert_frame_equal(
        *(audit(each, cost=cost).findings for each in (log, scaled)), rtol=1e-3
    )
