"""Public data, which is read where it lies. Its figures are those that its own notes give."""

import pandas as pd
import pytest

from curb_audit import audit, estimate, read_log


def test_both_layouts_of_new_south_wales_give_the_same_february(real):
    def february(name):
        log = read_log(real / name, seller="Address", owner="none", timezone="Australia/Sydney")
        rows = log.rows.assign(change=log.rows.groupby("series")["price"].diff())
        month = pd.to_datetime(rows["time"] + rows["offset"], unit="s").dt.month
        rows = rows[(month == 2) & rows["product"].isin(["U91", "E10"])]
        # A month's first report is a change only to those who know the month before.
        rows.loc[~rows["series"].duplicated().to_numpy(), "change"] = 0
        names = ["market", "product", "seller", "time", "price", "change"]
        return sorted(
            rows[names]
            .astype({"seller": str})
            .assign(seller=lambda r: r["seller"].str.lower())
            .values.tolist()
        )

    events = february("nsw_2019_feb_raw_layout.csv")
    assert len(events) == 1_809
    assert events == february("nsw_2019_jan_may_events.csv")


def test_the_estimator_recovers_the_laboratory_s_randomised_effect(real):
    rows = pd.read_csv(real / "lab_pd_noisy_fudenberg_rand_dreber_2012.csv").query("error == 0.125")
    games = rows.groupby(["treatment", "id", "game"])
    rows = rows.assign(
        played=games["last.choice"].shift(-1), answer=games["last.other"].shift(-2)
    ).dropna(subset=["played", "answer"])
    cut, answer, meant = (rows[name] == "d" for name in ("played", "answer", "choice"))

    randomised = estimate(cut[~meant], answer[~meant])
    assert (cut[~meant].sum(), (~cut[~meant]).sum()) == (517, 3_434)
    assert randomised.effect == pytest.approx(0.516 - 0.303, abs=0.001)
    low, high = randomised.interval
    assert low < estimate(cut, answer, meant).effect < high < estimate(cut, answer).effect


def test_national_chains_leave_no_control(real):
    found = audit(real / "iceland_towns_events.csv", owner="company", price="diesel").findings
    assert set(found["why_no_control"]) == {"the log has no cost"}
    assert "responds" not in set(found["finding"])


@pytest.mark.parametrize(
    ("name", "price", "sellers", "markets"),
    [
        ("france_towns_events.csv", ["GAZOLE", "SP95", "E85", "GPLC", "E10", "SP98"], 39, 6),
        ("italy_belluno_daily_wide.csv", None, 16, 1),
    ],
)
def test_wide_logs(real, name, price, sellers, markets):
    # Two of France's 41 stations never give a price.
    rows = read_log(real / name, price=price).rows
    assert (rows["seller"].nunique(), rows["market"].nunique()) == (sellers, markets)


def test_reports_are_joined_to_their_stations(real):
    rows = read_log(
        real / "italy_towns_reports.csv",
        sellers=real / "italy_towns_stations.csv",
        product=["descCarburante", "isSelf"],
        time="dtComu",
        owner="none",
    ).rows
    assert (len(rows), rows["market"].nunique(), rows["product"].nunique()) == (16_514, 5, 4)
