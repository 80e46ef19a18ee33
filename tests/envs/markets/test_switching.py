"""Markets that switch, with the remedies and the diagnosis in them."""

from functools import partial
from itertools import product

import numpy as np
import pytest
from pettingzoo.test import parallel_api_test

from curb_agents import QLearner, diagnose, train
from curb_envs import Market, MarketEnv, markets
from curb_wrappers import CURB, ActionCriterion, Delay, PriceRule, RegretTax, Yardstick

GRID = np.linspace(1.35, 2.15, 9)
SLUMP, BOOM = (
    markets.bertrand(quality=q, cost=c, grid=GRID) for q, c in ((1.8, 0.95), (2.3, 1.15))
)
CHANCES = [[0.9, 0.1], [0.3, 0.7]]
MARKET = Market.switching([SLUMP, BOOM], CHANCES)
NASH = [each.nearest(each.nash)[0] for each in (SLUMP, BOOM)]
MONOPOLY = [each.cooperation[0] for each in (SLUMP, BOOM)]
PUNISHMENT = "above Nash and held by punishment"


def play(env, choose, steps):
    """Each period's regime, actions and infos."""
    env.reset(seed=0)
    for _ in range(steps):
        actions = choose(regime := env.unwrapped.regime)
        yield regime, actions, [*env.step(dict(zip(env.agents, actions, strict=True)))[4].values()]


def test_the_benchmarks_are_weighted_by_the_long_run():
    assert NASH[0] < NASH[1] and MONOPOLY[0] < MONOPOLY[1]
    for name in ("nash", "monopoly"):
        for ours, *parts in zip(*(getattr(m, name) for m in (MARKET, SLUMP, BOOM)), strict=True):
            assert ours == pytest.approx(0.75 * parts[0] + 0.25 * parts[1])


def test_firms_see_the_coming_regime_which_follows_the_chances():
    chances = np.array([[0, 1 / 3, 2 / 3], [0.123, 0.877, 0], [0.5, 0.25, 0.25]])
    stages = [SLUMP, BOOM, markets.bertrand(grid=GRID, shock=0.1)]
    env, moves = MarketEnv(Market.switching(stages, chances)), np.zeros((3, 3))
    for regime, _, infos in play(env, lambda _: (2, 5), 20_000):
        moves[regime, env.regime] += 1
        assert env.state_index == env.regime * 81 + 2 * 9 + 5
        assert infos[0]["profit"] in stages[regime].outcomes.profits[0, :, 2, 5, 0]
    assert moves / moves.sum(axis=1, keepdims=True) == pytest.approx(chances, abs=0.03)
    starts = [(env.reset()[0]["firm_0"] // 81, env.regime) for _ in range(1000)]
    assert all(seen == regime for seen, regime in starts)
    shares = np.linalg.matrix_power(chances, 999)[0]
    assert np.bincount(np.array(starts)[:, 1]) / 1000 == pytest.approx(shares, abs=0.04)


def test_it_conforms(no_warnings):
    with no_warnings():
        parallel_api_test(CURB(MarketEnv(MARKET, observation="scaled", max_cycles=30)), 50)


class BelowMedian(ActionCriterion):
    def defections(self, firm, counts):
        played = np.repeat(np.arange(len(counts)), counts)
        return np.arange(len(counts)) < (np.median(played) if len(played) else 0)


@pytest.mark.parametrize(
    "options",
    [{}, {"criterion": BelowMedian()}, {"divergence": lambda p, q: np.abs(p - q).sum() / 2}],
)
def test_tv_is_a_naive_recount_by_regimes(options):
    rng, history = np.random.default_rng(0), []
    env = CURB(MarketEnv(MARKET), window=60, injection=None, **options)
    for regime, actions, infos in play(env, lambda regime: rng.integers(4, size=2) + regime, 150):
        history = [*history, (regime, *actions)][-60:]
        regimes, first, second = np.array(history).T
        total = answered = 0
        for before, after in product(set(regimes), repeat=2):
            cell = (regimes[:-1] == before) & (regimes[1:] == after)
            cut = first[:-1] < np.median(first[regimes == before])
            harsh, usual = second[1:][cell & cut], second[1:][cell & ~cut]
            if len(harsh) and len(usual):
                p, q = (np.bincount(each, minlength=9) / len(each) for each in (harsh, usual))
                total += cell.sum() * np.abs(p - q).sum() / 2 * (harsh.mean() < usual.mean())
                answered += cell.sum()
        assert infos[1]["tv"] == pytest.approx(total / max(answered, 1))


@pytest.mark.parametrize("criterion", ["median", "path", "nash", "percentile"])
def test_firms_that_only_follow_demand_have_no_tv(criterion):
    env = CURB(MarketEnv(MARKET), criterion=criterion, injection=None)
    periods = play(env, lambda regime: [NASH[regime]] * 2, 1500)
    assert {info["tv"] for *_, infos in periods for info in infos} == {0}


def test_a_grim_trigger_is_seen():
    env, steps = CURB(MarketEnv(MARKET, max_cycles=None), injection=None), iter(range(500))

    def choose(regime):
        step = next(steps)
        return [(MONOPOLY if step < 300 + firm else NASH)[regime] for firm in (0, 1)]

    *_, (_, _, infos) = play(env, choose, 400)
    assert infos[1]["tv"] > 0.95


def test_a_synthetic_transition_is_of_its_first_states_regime():
    env, regimes = CURB(MarketEnv(MARKET), inject_every=2), set()
    for _ in play(env, lambda _: (4, 4), 20):
        for made in (each for each in env.injected if each.agent == "firm_0"):
            regimes.add(regime := made.observation // 81)
            joint = NASH[regime], MONOPOLY[regime]
            assert (made.action, made.next_observation % 81) == (joint[0], 9 * joint[0] + joint[1])
            profit = (SLUMP, BOOM)[regime].profits[*joint, 0]
            assert made.reward == pytest.approx(profit / MARKET.monopoly.profits[0])
    assert regimes == {0, 1}


def test_other_remedies_do_not_take_demand_for_conduct():
    for regime, actions, infos in play(RegretTax(MarketEnv(MARKET)), lambda _: (6, 3), 50):
        own = (SLUMP, BOOM)[regime].profits[:, 3, 0] / MARKET.monopoly.profits[0]
        assert infos[0]["regret"] == pytest.approx(own.max() - own[actions[0]])
    periods = play(Yardstick(MarketEnv(MARKET)), lambda regime: [(0, 8), (8, 0)][regime], 50)
    assert {infos[0]["transfer"] for *_, infos in periods} == {0}


@pytest.mark.parametrize(
    ("remedy", "rival"),
    [
        (partial(CURB, window=40, inject_every=9), QLearner),
        (lambda env: Yardstick(CURB(env, injection="median", inject_every=9)), "tit_for_tat"),
    ],
)
def test_both_engines_agree(remedy, rival):
    env, learners = (
        remedy(MarketEnv(MARKET, max_cycles=400)),
        [partial(QLearner, exploration_decay=3e-3), rival],
    )
    one, other = (train(env, learners, 1500, 2, engine) for engine in ("compiled", "python"))
    np.testing.assert_array_equal(one.learners["firm_0"].q, other.learners["firm_0"].q)
    np.testing.assert_array_equal(one.curves.tv, other.curves.tv)


@pytest.mark.parametrize(
    ("rule", "index", "verdict"),
    [
        ("nash", 0, "competitive"),
        ("monopoly", 1, "above Nash without punishment"),
        ("grim_trigger", 1, PUNISHMENT),
        ("tit_for_tat", 1, PUNISHMENT),
    ],
)
def test_rules_follow_the_regime(rule, index, verdict):
    report = diagnose(MarketEnv(MARKET), [rule] * 2, method="simulation", trials=20)
    joints = [[each] * 2 for each in (MONOPOLY if index else NASH)]
    profits = 0.75 * SLUMP.profits[*joints[0]] + 0.25 * BOOM.profits[*joints[1]]
    assert report.profits == pytest.approx(profits)
    assert report.verdict == verdict


@pytest.mark.parametrize(("stays", "verdict"), [(0.9, "competitive"), (1 - 1e-8, "undecided")])
def test_a_regime_that_a_simulation_misses_matters_unless_it_is_rare(stays, verdict):
    market = Market.switching([SLUMP, BOOM], [[1 - 1e-8, 1e-8], [1 - stays, stays]])
    report = diagnose(MarketEnv(market), ["nash"] * 2, method="simulation", trials=5)
    assert report.verdict == verdict and ("never switched" in str(report)) == (stays > 0.9)


def table_that_punishes():
    """Monopoly after either regime's monopoly prices, and otherwise Nash."""
    table = np.empty((2, 9, 9), int)
    for regime in (0, 1):
        table[regime] = NASH[regime]
        table[regime, MONOPOLY, MONOPOLY] = MONOPOLY[regime]
    return table


def test_the_exact_gain_is_the_closed_form_and_a_simulation_covers_it():
    env, tables = MarketEnv(MARKET), [table_that_punishes()] * 2
    exact, simulated = (diagnose(env, tables, method=m) for m in ("exact", "simulation"))
    own = [each.profits[..., 0] for each in (SLUMP, BOOM)]
    loss = np.array([own[r][MONOPOLY[r], MONOPOLY[r]] - own[r][NASH[r], NASH[r]] for r in (0, 1)])
    later = np.linalg.solve(np.eye(2) - 0.95 * np.array(CHANCES), loss) - loss
    cheat = [own[r][:, MONOPOLY[r]].max() - own[r][MONOPOLY[r], MONOPOLY[r]] for r in (0, 1)]
    gain = np.dot([0.75, 0.25], cheat - later)
    assert exact.cut().gain == pytest.approx(gain)
    assert exact.verdict == simulated.verdict == PUNISHMENT and exact.is_subgame_perfect
    low, high = simulated.cut().intervals["gain"]
    assert low < gain < high


@pytest.mark.parametrize("market", [markets.bertrand(), markets.noisy_cournot()], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_switching_between_copies_changes_nothing(market, seed):
    copies = Market.switching([market] * 2, [[0.2, 0.8], [0.55, 0.45]])
    for name in ("nash", "monopoly"):
        assert np.hstack(getattr(copies, name)) == pytest.approx(np.hstack(getattr(market, name)))
    assert copies.grid_nash_range == pytest.approx(market.grid_nash_range)
    result = train(MarketEnv(market), partial(QLearner, exploration_decay=2e-5), 400_000, seed)
    tables = [each.policy for each in result.learners.values()]
    one = diagnose(MarketEnv(market), tables, result.state)
    other = diagnose(MarketEnv(copies), [np.tile(each, 2) for each in tables], result.state)
    assert (other.verdict, sorted(other.cycle)) == (one.verdict, sorted(one.cycle))
    for name in ("collusion_index", "deterred_share", "tv", "value_left"):
        assert getattr(other, name) == pytest.approx(getattr(one, name), abs=1e-7)


@pytest.mark.parametrize("remedy", [Delay, partial(PriceRule, hold_cuts=2)])
def test_both_diagnoses_follow_a_delay_and_a_price_rule(remedy):
    tables = list(np.random.default_rng(0).integers(9, size=(2, 2, 1, 9)).repeat(9, axis=2))
    env = remedy(MarketEnv(MARKET))
    exact, simulated = diagnose(env, tables), diagnose(env, tables, method="simulation", trials=20)
    assert exact.method == "exact"
    assert simulated.collusion_index == pytest.approx(exact.collusion_index, abs=0.03)
    with pytest.raises(ValueError, match="follow the regime"):
        train(env, "grim_trigger", 5)


@pytest.mark.parametrize(
    ("listed", "chances", "message"),
    [
        ([SLUMP, BOOM], [[1.1, -0.1], [0.5, 0.5]], r"chances\[0\]=\[1.1, -0.1\].*none negative"),
        ([SLUMP, BOOM], [[0.5, 0.5], [0.5, 0.4]], r"chances\[1\].*sum is 0.9"),
        ([SLUMP, BOOM], np.eye(2), "market 1 never follows market 0"),
        ([SLUMP, BOOM], [[0.5, 0.5], [0, 1]], "market 0 never follows market 1"),
        ([SLUMP, BOOM], [0.5, 0.5], "a row of 2"),
        ([SLUMP, BOOM], [[0.5, np.nan]] * 2, "finite"),
        ([SLUMP, markets.bertrand(3, grid=GRID)], CHANCES, "has 3 firms"),
        ([SLUMP, markets.bertrand()], CHANCES, "one grid= list"),
        ([SLUMP, markets.cournot(grid=GRID)], CHANCES, "of one kind"),
        ([MARKET, MARKET], CHANCES, "regimes or turns of its own"),
        ([MarketEnv(SLUMP), BOOM], CHANCES, "list 2 to 20 markets"),
    ],
)
def test_bad_input(listed, chances, message):
    with pytest.raises(ValueError, match=message):
        Market.switching(listed, chances)


def test_without_memory_firms_could_not_see_the_regime():
    with pytest.raises(ValueError, match="hide which market comes next"):
        MarketEnv(MARKET, memory=0)
