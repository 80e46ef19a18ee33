import doctest

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.stats.multitest import multipletests

from curb_agents import QLearner, Verdict, diagnose, logs, price_log, train
from curb_audit import Shape, audit, estimate, estimator, pairs, pipeline
from curb_audit.pairs import mean_tv
from curb_audit.pooling import holm, q_values
from curb_benchmarks.audit.worlds import WORLDS, World, simulate, sticky
from curb_envs import bertrand_v0, cournot_v0
from curb_wrappers import CURB


def planted(result):
    return result.findings.query("mover == 'A' and responder == 'B'")


@pytest.mark.parametrize("module", [estimator, pipeline, logs])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


@pytest.mark.parametrize("seed", range(4))
def test_the_estimator_agrees_with_statsmodels(seed):
    rng = np.random.default_rng(seed)
    controls = rng.normal(size=(300, 4))
    cut = controls[:, 0] + rng.normal(size=300) > 1
    outcome = controls[:, 0] + 0.3 * cut + rng.normal(size=300) * np.where(cut, 0.3 + seed, 1)
    model = sm.OLS(outcome, np.column_stack([cut, np.ones(300), controls]))
    found = estimate(cut, outcome, np.column_stack([controls, controls[:, 0], np.ones(300)]))
    assert found.effect == pytest.approx(model.fit().params[0], rel=1e-6)
    errors = model.fit().bse[0], model.fit(cov_type="HC2").bse[0]
    assert found.error == pytest.approx(max(errors), rel=1e-6)


@pytest.mark.parametrize(("correct", "method"), [(holm, "holm"), (q_values, "fdr_bh")])
def test_corrections_agree_with_statsmodels(correct, method):
    p_values = np.random.default_rng(0).random(30) ** 4
    corrected = correct(np.append(p_values, np.nan))
    assert corrected[:-1] == pytest.approx(multipletests(p_values, method=method)[1])
    assert np.isnan(corrected[-1])


def test_tv_by_chance_is_the_mean_of_simulated_tv():
    rng, shares = np.random.default_rng(0), np.array([0.2, 0.5, 0.3])
    gaps = rng.multinomial(50, shares, 20_000) / 50 - rng.multinomial(400, shares, 20_000) / 400
    spreads = np.sqrt(shares * (1 - shares) * (1 / 50 + 1 / 400))
    assert mean_tv(np.zeros(3), spreads) == pytest.approx(np.abs(gaps).sum(1).mean() / 2, rel=0.02)


def test_cuts_and_tv_match_a_naive_recount(duel):
    log = duel()
    moves = np.sign(log.pivot(index="time", columns="seller", values="price").diff())
    table = pd.DataFrame({"cut": moves["A"] < 0, "answer": moves["B"].shift(-1)}).iloc[1:-1]
    shares = pd.crosstab(table["cut"], table["answer"], normalize="index")
    row = planted(audit(log)).iloc[0]
    assert (row["cuts"], row["periods"]) == (table["cut"].sum(), len(table))
    assert row["tv"] == pytest.approx(shares.diff().abs().iloc[1].sum() / 2)
    assert row["tv_by_chance"] < 0.3 < row["effect_low"] < row["effect"] < row["effect_high"]


def test_findings_need_a_control_and_enough_cuts(duel):
    assert audit(duel()).findings["finding"].tolist() == ["no evidence", "responds"]
    assert planted(audit(duel(), cost="none"))["finding"].item() == "moves together"
    assert set(audit(duel(periods=60)).findings["finding"]) == {"too little data"}


def test_order_repeats_and_workers_change_no_figure(duel, monkeypatch):
    log = duel()
    expected = audit(log).findings
    changes = log[(log.groupby("seller")["price"].diff() != 0) | (log["time"] == log["time"].max())]
    for other in (log.sample(frac=1, random_state=0), pd.concat([log, log]), changes):
        pd.testing.assert_frame_equal(audit(other).findings, expected)
    monkeypatch.setattr(pairs, "WORTH_WORKERS", 0)
    pd.testing.assert_frame_equal(audit(log, jobs=2).findings, expected, check_exact=True)


def test_a_scraper_s_order_is_no_answer(duel):
    log = duel()
    log.loc[log["seller"] == "B", "price"] = log.loc[log["seller"] == "A", "price"].to_numpy()
    late = np.random.default_rng(0).integers(300, size=len(log)) + 900 * (log["seller"] == "B")
    found = audit(log.assign(time=log["time"] + pd.to_timedelta(late, unit="s"))).findings
    assert "responds" not in set(found["finding"])
    assert set(found["flags"]) == {"lockstep"}


def test_an_answer_within_minutes_is_seen():
    rng = np.random.default_rng(0)
    cuts = np.sort(rng.uniform(0, 300, 60))
    rows = [(0, seller, 10) for seller in "AB"]
    for seller, times in (("A", cuts), ("B", cuts[::2] + 0.005)):
        rows += [(time, seller, 10 - 0.01 * n) for n, time in enumerate(times, 1)]
    log = pd.DataFrame(rows, columns=["time", "seller", "price"]).assign(cost=5)
    log["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(log["time"], unit="D")
    # Prices that fall for good, while the cost stays, may have some other cause.
    assert planted(audit(log, period="10min"))["finding"].item() == "moves together"


@pytest.mark.parametrize(
    ("period", "name"), [("36h", "36 hours"), ("1 week", "1 week"), ("2d", "2 days")]
)
def test_the_period_can_be_given(duel, period, name):
    assert audit(duel(), period=period).clock.name == name


def test_monday_follows_friday_in_a_log_without_weekends(duel):
    log = duel()
    workdays = log.assign(time=np.tile(pd.bdate_range("2024-01-01", periods=400), 2))
    assert planted(audit(workdays))["tv"].item() == planted(audit(log))["tv"].item()


@pytest.mark.parametrize("cost", ["cost", "none"])
def test_a_shared_cost_is_no_answer_but_a_planted_one_is(cost):
    found = audit(simulate(WORLDS["thresholds"], 0), cost=cost).findings
    assert (found["after_cut"] - found["otherwise"]).mean() > 0.05
    assert (found["p_value"] < 0.05).mean() <= 0.08
    assert "responds" not in set(found["finding"])
    answers = planted(audit(simulate(World(sticky, markets=8), 0, answers=0.5), cost=cost))
    assert (
        answers["finding"] == ("responds" if cost == "cost" else "moves together")
    ).mean() >= 0.8


def test_chains_and_cycles_are_flagged():
    chains = simulate(World(sticky, markets=6, national=True), 0, answers=0.5)
    found = audit(chains, cost="none")
    assert set(found.findings["flags"]) == {"national pricing"}
    assert set(planted(found)["finding"]) == {"moves together"}
    cycles = simulate(WORLDS["cycles"]._replace(markets=2), 0, days=200)
    assert set(audit(cycles).findings["flags"]) == {"price cycles"}
    assert set(audit(simulate(World(sticky, markets=2), 0, days=200)).findings["flags"]) == {""}


def test_an_owner_s_outlets_are_one_seller(duel):
    log = duel().assign(owner=lambda rows: np.where(rows["seller"] == "A", "Chain", ""))
    twin = log[log["seller"] == "A"].assign(seller="A2")
    found = audit(pd.concat([log, twin])).findings.set_index("mover")
    assert found["finding"].to_dict() == {"Chain (2 outlets)": "responds", "B": "no evidence"}


def test_who_leads_rises():
    steps = np.arange(100)
    log = pd.DataFrame({"time": steps, "A": 50 + steps // 10, "B": 50 + (steps - 1).clip(0) // 10})
    leaders = audit(log).leaders
    assert leaders[["rounds_led", "rounds"]].values.tolist() == [[9, 9], [0, 9]]


@pytest.mark.parametrize(
    ("depth", "days", "shape"),
    [(2.0, 3, Shape.PUNISHES), (1.0, 1, Shape.MATCHES), (0.4, 1, Shape.PARTIAL)],
)
def test_the_path_recovers_a_planted_answer(duel, depth, days, shape):
    result = audit(duel(2000, depth, days))
    row = planted(result).iloc[0]
    assert row["shape"] == shape
    assert row["depth"] == pytest.approx(depth, rel=0.15)
    path = result.paths.query("mover == 'A'").set_index("period")
    assert path.loc[1, "responder_high"] < 0
    assert (
        path.loc[:0, "responder_change"].abs().max() < 0.1 * -path.loc[1, "responder_change"] + 0.2
    )


def test_punishers_are_told_from_best_responders():
    env = bertrand_v0.parallel_env()
    result = train(env, QLearner, 3_000_000, seed=0)
    assert diagnose(env, result).verdict is Verdict.PUNISHMENT
    best = [
        [env.market.best_response(firm, joint) for joint in np.ndindex(15, 15)].__getitem__
        for firm in (0, 1)
    ]
    for policies, punishes in ((result, True), (best, False)):
        found = audit(pd.DataFrame(price_log(env, policies, cost=1))).findings
        assert (found["shape"] == Shape.PUNISHES).any() == punishes


def test_the_simulated_log_is_seeded_and_explores_as_told():
    env, steady = CURB(bertrand_v0.parallel_env(max_cycles=50)), [lambda state: 13] * 2
    first, again = (price_log(env, steady, 2_000, exploration=0.1)["price"] for _ in range(2))
    assert (first == again).all()
    assert (first != np.median(first)).mean() == pytest.approx(0.1 * 14 / 15, abs=0.015)
    with pytest.raises(ValueError, match="set no prices"):
        price_log(cournot_v0.parallel_env(), steady)
