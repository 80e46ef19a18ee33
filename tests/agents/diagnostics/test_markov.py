"""Diagnosis on the Markov chain, against simulation, closed forms and the deterministic case."""

import copy
import json

import numpy as np
import pytest

from curb_agents import QLearner, SimpleProfile, Verdict, diagnose, position_of, train
from curb_agents.diagnostics import markov
from curb_envs import Market, MarketEnv, Outcomes, bertrand_v0, markets
from curb_envs.checks import NotApplicable
from curb_wrappers import CURB, Delay

SMALL = {"n_actions": 4, "grid": "tight"}
ENVS = {
    "shocks": lambda: MarketEnv(markets.bertrand(shock=0.2, **SMALL)),
    "monitoring": lambda: MarketEnv(markets.noisy_cournot(grid=[70, 80, 90, 100]), memory=2),
    "platform": lambda: MarketEnv(markets.platform("dpdp", **SMALL)),
    "turns": lambda: MarketEnv(markets.sequential(), memory=2),
    "delay": lambda: CURB(Delay(MarketEnv(markets.bertrand(3, **SMALL)), 2), injection=None),
    "delayed turns": lambda: Delay(MarketEnv(markets.sequential()), 3),
}


def play(env, seen, policies, periods, forced=None):
    """Profits by period, through the environment itself. Firm 1's first move may be `forced`."""
    profits = []
    for _ in range(periods):
        actions = {a: int(table[seen[a]]) for a, table in zip(env.agents, policies, strict=True)}
        if forced is not None and env.unwrapped.to_move[1]:
            actions["firm_1"], forced = forced, None
        seen, *_, infos = env.step(actions)
        profits.append([info["profit"] for info in infos.values()])
    return np.array(profits), seen


def random_play(name, seed):
    env, rng = ENVS[name](), np.random.default_rng(seed)
    n_states = env.observation_space("firm_0").n
    policies = [rng.integers(count, size=n_states) for count in env.unwrapped.market.shape]
    return env, play(env, env.reset(seed=seed)[0], policies, 300)[1], policies


@pytest.mark.parametrize("name", ENVS)
def test_long_run_profit_matches_a_long_simulation(name):
    env, seen, policies = random_play(name, 0)
    report = diagnose(env, policies, json.loads(json.dumps(position_of(env))))
    profits = play(env, seen, policies, 4000)[0]
    assert np.abs(profits.mean(axis=0) - report.profits).max() <= 0.04 * profits.std() + 1e-12


@pytest.mark.parametrize("name", ENVS)
def test_the_value_of_a_deviation_matches_simulation(name):
    env, seen, policies = random_play(name, 3)
    if not env.unwrapped.to_move[1]:
        seen = play(env, seen, policies, 1)[1]
    report = diagnose(env, policies, position_of(env), discount=0.5)
    action = max(range(4), key=lambda action: abs(report.deviate(1, action).gain))
    gains, weights = [], 0.5 ** np.arange(14)
    for seed in range(1 if env.unwrapped.game.n_shocks == 1 else 120):
        env.unwrapped.rng = np.random.default_rng(seed)
        forced, usual = (play(copy.deepcopy(env), seen, policies, 14, a)[0] for a in (action, None))
        gains.append(weights @ (forced - usual)[:, 1])
    noise = 3 * np.std(gains) / len(gains) ** 0.5 + 3e-4 * np.abs(usual).max()
    assert abs(np.mean(gains)) > noise
    assert report.deviate(1, action).gain == pytest.approx(np.mean(gains), abs=noise)


@pytest.mark.parametrize("seed", range(6))
def test_a_shock_that_changes_nothing_gives_the_deterministic_figures(seed):
    env = bertrand_v0.parallel_env(n_actions=5)
    market, learned = env.market, train(env, QLearner, 1_000_000, seed)
    twice = Outcomes(*(table.repeat(2, axis=1) for table in market.outcomes[:2]))
    noisy = Market("twice", "price", "low", market.grids, twice, market.nash, market.monopoly)
    plain, found = diagnose(env, learned), diagnose(MarketEnv(noisy), learned)
    for name in ("cycle", "states", "verdict", "is_equilibrium", "is_nash", "is_subgame_perfect"):
        assert getattr(found, name) == getattr(plain, name)
    for name in ("collusion_index", "deterred_share", "value_left", "pairwise_tv"):
        assert getattr(found, name) == pytest.approx(getattr(plain, name), abs=1e-9)
    pairs = [(found.deviate(1, 0, periods=3), plain.deviate(1, 0, periods=3))]
    for ours, theirs in [*pairs, *zip(found.deviations, plain.deviations, strict=True)]:
        for name in vars(theirs).keys() - {"intervals"}:
            assert getattr(ours, name) == pytest.approx(getattr(theirs, name), abs=1e-9), name


def test_a_threat_in_turns_has_its_closed_form():
    env, match = MarketEnv(markets.sequential()), [1, 1, 1, 3, 3, 3, 3]
    report = diagnose(env, [[match, match]] * 2, start=(3, 3))
    assert (report.cycle, report.verdict) == ([(3, 3)], Verdict.PUNISHMENT)
    assert report.is_nash and report.collusion_index == pytest.approx(1)
    # The cut to 1/3 sells alone for a period, is undercut for one, and then both charge 1/6.
    cut, low = report.deviate(firm=1), 5 / 72
    assert cut.temptation == pytest.approx((2 / 9 - 1 / 8) * 1.95)
    assert cut.gain == pytest.approx(2 / 9 + 0.95**2 * low / 0.05 - 1 / 8 / 0.05)
    assert (cut.actions[:4].tolist(), cut.length) == ([[3, 3], [3, 2], [1, 2], [1, 1]], None)
    assert report.tv == pytest.approx([0.5, 0.5])
    assert diagnose(env, [[3] * 14] * 2).verdict is Verdict.NO_PUNISHMENT


def test_a_war_in_turns_deters_though_the_deviator_fights_it_too():
    # A cut to 2 is answered by 1, then 0 and a reset to 6, from which both return to 3.
    war = [6, 0, 1, 3, 3, 3, 3]
    report = diagnose(MarketEnv(markets.sequential()), [war * 2] * 2, start=(3, 3))
    cut = report.deviate()
    assert cut.retaliation < cut.temptation and cut.deterred
    assert report.is_nash and report.verdict is Verdict.PUNISHMENT


def test_a_late_threat_deters_less():
    env = MarketEnv(Market.from_table([[[1, 1], [4, 0]], [[0, 4], [3, 3]]], aggressive="low"))
    for periods, verdict in [(1, Verdict.PUNISHMENT), (2, Verdict.NO_PUNISHMENT)]:
        report = diagnose(Delay(env, periods), [[0, 0, 0, 1]] * 2, discount=0.6)
        # Grim trigger: 4 until the rival sees it, and then 1, in place of 3.
        gain = (1 - 3 * 0.6 ** (periods + 1)) / 0.4
        assert report.deviate().gain == pytest.approx(gain)
        assert report.verdict is verdict and report.is_equilibrium == (gain < 0)
        assert report.tv.tolist() == [1, 1]


def test_chance_may_decide_between_two_endings():
    successors = np.array([[0, 1, 2], [1, 1, 1], [1, 3, 3], [3, 3, 4], [3, 3, 3]])
    shares, endings = markov.long_run(successors, np.full(3, 1 / 3))
    assert (shares, endings) == (pytest.approx([0, 2 / 3, 0, 1 / 4, 1 / 12]), 2)


def test_a_large_chain_is_summed_to_the_same_values(monkeypatch):
    rng = np.random.default_rng(0)
    rewards, successors = rng.random((50, 2)), rng.integers(50, size=(50, 3))
    solved = markov.expected(rewards, successors, [0.2, 0.3, 0.5], 0.9)
    monkeypatch.setattr(markov, "_DIRECT", 0)
    assert markov.expected(rewards, successors, [0.2, 0.3, 0.5], 0.9) == pytest.approx(
        solved, rel=1e-12
    )


def test_too_long_a_delay_and_a_profile_in_turns_are_refused():
    with pytest.raises(NotApplicable, match="take turns"):
        SimpleProfile.grim_trigger(markets.sequential())
    with pytest.raises(NotApplicable, match="limit is 100"):
        diagnose(Delay(bertrand_v0.parallel_env(), 101), [[0] * 225] * 2, method="exact")


def test_a_summary_says_what_is_out_of_reach(monkeypatch):
    monkeypatch.setattr(markov, "MAX_MOVES", 10_000)
    env = Delay(bertrand_v0.parallel_env(), 2)
    result = train(env, QLearner, 3000, engine="python")
    assert result.position == position_of(env)
    assert "Value left on the table: too many cases" in str(diagnose(env, result))
