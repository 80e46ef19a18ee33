import copy
import itertools
import random
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import supersuit
from pettingzoo.utils import BaseParallelWrapper

from curb_agents import Frozen, QLearner, Role, train, train_many
from curb_agents.engines import choice
from curb_agents.training.run import Run
from curb_envs import (
    Market,
    MarketEnv,
    Outcomes,
    bertrand_v0,
    cournot_v0,
    noisy_cournot_v0,
    platform_v0,
)
from curb_wrappers import CURB, Recorded

QUICK = partial(QLearner, exploration_decay=2e-3)
RECIPES = [None, "nash", "median", "literal", "adaptive", "observed"]


def assert_same(a, b):
    for ours, theirs in zip(a.curves, b.curves, strict=True):
        np.testing.assert_array_equal(ours, theirs)
    for agent, learner in a.learners.items():
        np.testing.assert_array_equal(learner.q, b.learners[agent].q)
        assert learner.policy_changes == b.learners[agent].policy_changes
        assert learner.rng.bit_generator.state == b.learners[agent].rng.bit_generator.state
    assert (a.steps, a.converged_at, a.state) == (b.steps, b.converged_at, b.state)


def assert_engines_agree(env, steps=2500, **options):
    # With a point for every step, equal curves are equal actions.
    a, b = (train(env, QUICK, steps, 3, e, points=steps, **options) for e in ("python", "auto"))
    assert (a.engine, b.engine) == ("python", "compiled")
    assert_same(a, b)
    return a


@pytest.mark.parametrize(
    ("injection", "divergence", "criterion"),
    list(
        itertools.product(
            RECIPES, ["tv", "js", "js_normalized"], ["median", "path", "nash", "percentile"]
        )
    ),
)
def test_engines_agree_on_every_form_of_curb(injection, divergence, criterion):
    market = bertrand_v0.parallel_env(grid=np.linspace(1, 2, 7))
    env = CURB(
        market, 0.5, 40, injection, inject_every=20, divergence=divergence, criterion=criterion
    )
    assert assert_engines_agree(env, 1500).curves.tv.max() > 0


UNEVEN = Market.from_table([[[1, 1], [2, 0], [4, 0]], [[0, 4], [1, 1], [3, 3]]], aggressive="low")


@pytest.mark.parametrize("injection", ["off", "literal", "adaptive"])
@pytest.mark.parametrize(
    "make",
    [
        bertrand_v0.parallel_env,
        partial(cournot_v0.parallel_env, n_firms=3, n_actions=5, cost=[0, 5, 10]),
        partial(cournot_v0.parallel_env, memory=0),
        partial(bertrand_v0.parallel_env, memory=2, n_actions=5, max_cycles=37),
        noisy_cournot_v0.parallel_env,
        partial(platform_v0.parallel_env, rule="dpdp", max_cycles=500),
        partial(MarketEnv, UNEVEN),
    ],
)
def test_engines_agree_on_every_market(make, injection):
    assert_engines_agree(make() if injection == "off" else CURB(make(), 0.5, 30, injection))


@pytest.mark.parametrize(
    "options",
    [
        {"firms": [1]},
        {"start": 500, "stop": 1500},
        {"direction_filter": False, "penalty_units": "profit"},
        {"divergence": Recorded(np.random.default_rng(0).random((20, 2)), hold=100)},
    ],
)
def test_engines_agree_on_schedules_and_controls(options):
    assert_engines_agree(CURB(bertrand_v0.parallel_env(), **options))


def seasonal():
    """A market whose good and bad periods alternate, unseen by the firms."""
    profits = UNEVEN.outcomes.profits * np.reshape([1, 2], (2, 1, 1, 1, 1))
    following = np.broadcast_to(np.reshape([1, 0], (2, 1, 1, 1)), profits.shape[:-1])
    return MarketEnv(replace(UNEVEN, outcomes=Outcomes(profits, profits[..., 0], following)))


SETTLING = {
    "bertrand": partial(bertrand_v0.parallel_env, n_actions=5),
    "cournot": partial(cournot_v0.parallel_env, n_actions=4),
    "many actions": partial(cournot_v0.parallel_env, n_actions=18, memory=0),
    "three firms": partial(bertrand_v0.parallel_env, n_firms=3, n_actions=4),
    "episodes": partial(bertrand_v0.parallel_env, n_actions=4, memory=2, max_cycles=333),
    "shocks": noisy_cournot_v0.parallel_env,
    "regimes": seasonal,
}


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("market", SETTLING)
def test_engines_agree_over_long_stretches_of_settled_play(market, seed):
    # Few points, so that the compiled engine puts searches off and skips repeated steps.
    pick = random.Random(f"{market} {seed}").choice
    env, start = SETTLING[market](), pick([0, 0, 1777])
    if seed:
        env = CURB(
            env,
            pick([0.05, 0.5]),
            pick([2, 9, 60, 700]),
            pick(RECIPES),
            inject_every=pick([7, 100, 999]),
            criterion=pick(["median"] * 4 + ["path", "nash", "percentile"]),
            divergence=pick(["tv"] * 4 + ["js", Recorded([[0.1], [0.4]], hold=2345)]),
            start=start,
            stop=pick([None, start + 1111]),
        )
    learner = partial(QLearner, exploration_decay=pick([2e-3, 1e-2]), initial=pick([None, 0.0]))
    options = {"points": 3, "patience": pick([40, 600]), "until_converged": seed % 4 == 3}
    a, b = (train(env, learner, 3500, seed, each, **options) for each in ("python", "compiled"))
    assert_same(a, b)


def test_the_penalty_starts_and_stops_on_its_step_in_settled_play():
    def seldom_exploring(role):
        # Its few experiments keep TV above 0, and between them play repeats.
        learner = QLearner(role, learning_rate=0, exploration_decay=0)
        learner.table.schedule["epsilon"] = 0.01
        return learner

    market = bertrand_v0.parallel_env()
    env = CURB(market, window=1000, injection=None, direction_filter=False, start=1203, stop=1517)
    a, b = (train(env, seldom_exploring, 2000, 0, e, points=1) for e in ("python", "compiled"))
    assert_same(a, b)
    assert b.curves.penalty.max() > 0


@pytest.mark.parametrize("injection", [None, "nash", "adaptive"])
def test_engines_agree_on_learners_that_share_a_table(injection):
    def run(engine):
        env = CURB(bertrand_v0.parallel_env(n_actions=4), 0.5, 30, injection, inject_every=7)
        learner = QUICK(Role.of(env, "firm_0", seed=0))
        return train(env, [learner, copy.copy(learner)], 4000, engine=engine, points=3)

    assert_same(run("python"), run("compiled"))


def test_convergence_is_the_first_stretch_without_a_change_of_policy():
    env, changes = bertrand_v0.parallel_env(n_actions=4), []
    result = assert_engines_agree(env, 20_000, until_converged=True, patience=700)

    class Watched:
        def __init__(self, role, **options):
            self.table, self.policy_changes = QLearner(role, **options), 0

        def act(self, observation):
            return self.table.act(observation)

        def learn(self, transition):
            before = self.table.policy
            self.table.learn(transition)
            changes.append((before != self.table.policy).any())
            self.policy_changes += changes[-1]

    watched = train(
        env, partial(Watched, exploration_decay=2e-3), result.steps + 50, 3, patience=700
    )
    quiet = np.convolve(np.reshape(changes, (-1, 2)).any(axis=1), np.ones(700), "valid") == 0
    assert result.steps == result.converged_at == watched.converged_at == quiet.argmax() + 700
    assert not train(env, QUICK, 600, patience=700).converged


@pytest.mark.parametrize("steps", [1, 7, 1234])
def test_final_figures_are_the_last_tenth(steps):
    env = bertrand_v0.parallel_env()
    every, coarse = (train(env, QUICK, steps, points=points) for points in (steps, 7))
    tail = every.curves.profits[-max(steps // 10, 1) :].mean()
    assert coarse.collusion_index == pytest.approx((tail - 0.222927) / 0.114563, abs=1e-4)


def test_a_converged_runs_bins_are_merged_without_loss():
    env = bertrand_v0.parallel_env()
    open_ended = train(env, QLearner, 50_000, until_converged=True).curves
    fixed = train(env, QLearner, 50_000).curves
    assert len(open_ended.steps) <= 400
    assert open_ended.overall(open_ended.profits) == pytest.approx(fixed.overall(fixed.profits))


class Subclassed(QLearner):
    pass


class OwnCURB(CURB):
    pass


def patched(role):
    learner = QLearner(role)
    learner.act = lambda observation: 0
    return learner


@pytest.mark.parametrize(
    ("wrap", "learner"),
    [
        (CURB, Subclassed),
        (CURB, patched),
        (OwnCURB, QLearner),
        (BaseParallelWrapper, QLearner),
        (lambda env: CURB(BaseParallelWrapper(env)), QLearner),
        (partial(CURB, callbacks=[id]), QLearner),
        (partial(CURB, injection=lambda situation: None), QLearner),
        (partial(CURB, divergence=lambda p, q: 1.0), QLearner),
    ],
)
def test_nothing_of_the_users_is_left_out_by_the_fast_path(wrap, learner):
    env = wrap(bertrand_v0.parallel_env())
    assert train(env, learner, 150).engine == "python"
    with pytest.raises(ValueError, match="engine='compiled' cannot run"):
        train(env, learner, 150, engine="compiled")


def test_many_seeds_equal_single_runs_on_any_number_of_cores():
    envs, done = [bertrand_v0.parallel_env(), CURB(cournot_v0.parallel_env())], []
    singles = [train(env, QUICK, 3000, seed) for env in envs for seed in (4, 9)]
    for jobs in (1, 3):
        many = train_many(envs, QUICK, 3000, [4, 9], jobs=jobs, progress=done.append)
        for pair in zip(singles, many, strict=True):
            assert_same(*pair)
    assert sum(done) == 2 * 4 * 3000


@pytest.mark.parametrize("injection", ["literal", "observed"])
def test_a_checkpoint_resumes_exactly(injection):
    def begin():
        market = noisy_cournot_v0.parallel_env(max_cycles=617)
        return Run(CURB(market, injection=injection, criterion="percentile"), QUICK, 3000, 5)

    whole, first, second = begin(), begin(), begin()
    choice.advance([whole])
    choice.advance([first], 1234)
    second.restore(first.snapshot())
    choice.advance([second])
    assert_same(whole.result("compiled"), second.result("compiled"))


@pytest.mark.parametrize("steps", [0, 1, 39, 40, 333, 2500])
@pytest.mark.parametrize("criterion", ["median", "nash", "path"])
def test_a_restored_window_has_the_counts_that_were_left_out(criterion, steps):
    def begin():
        market = cournot_v0.parallel_env(n_actions=6, max_cycles=29)
        return Run(CURB(market, window=40, criterion=criterion), QUICK, 3000, 5)

    first, second = begin(), begin()
    choice.advance([first], steps)
    choice.advance([second], 77)
    second.restore(first.snapshot())
    ours, theirs = first.curb.core.window, second.curb.core.window
    for name in ("ranks", "keys", "histogram", "defects", "answers", "split", "pairs"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))
    for field in ("cut", "below", "present"):
        np.testing.assert_array_equal(ours.firms[field], theirs.firms[field])


@pytest.mark.parametrize("injection", ["nash", "adaptive"])
def test_injection_follows_an_outer_wrappers_observations(injection):
    def market():
        return CURB(bertrand_v0.parallel_env(), injection=injection)

    mirrored = supersuit.observation_lambda_v0(market(), lambda seen, _: 224 - seen, lambda s: s)
    plain, outer = (train(env, QUICK, 1500).learners["firm_0"].q for env in (market(), mirrored))
    np.testing.assert_array_equal(plain, outer[::-1])


def test_a_foreign_game_with_shifted_spaces_and_leavers(foreign):
    table = np.zeros((2, 3, 4, 3))
    table[1, :, :, 0] = table[:, 2, :, 1] = table[:, :, 3, 2] = 1
    game = foreign(table, starts=[5, -2, 0], leaves={"player_2": 6}, length=10)
    env = CURB(game, 0.01, injection=None, aggressive="low")
    result = train(env, partial(QLearner, discount=0, exploration_decay=1e-3), 8000)
    assert [learner.greedy(7) for learner in result.learners.values()] == [6, 0, 3]
    assert np.isnan(result.collusion_index)


@pytest.mark.parametrize("shift", [0, -5])
def test_adaptive_stops_cooperation_in_a_foreign_dilemma(foreign, dilemma, shift):
    env = CURB(foreign(dilemma + shift), injection="adaptive", aggressive="low")
    learner = partial(QLearner, exploration_decay=1e-3, initial=(3 + shift) / 0.05)
    for seed in range(3):
        assert train(env, learner, 15_000, seed).profits == pytest.approx(1 + shift, abs=0.05)


def test_the_best_response_to_a_frozen_rival_is_learned():
    env = bertrand_v0.parallel_env(memory=0)
    learners = [partial(QLearner, discount=0, exploration_decay=5e-4), Frozen(lambda _: 13)]
    best = env.market.profits[:, 13, 0].argmax()
    assert train(env, learners, 8000).learners["firm_0"].greedy(0) == best


def mean_index(env, steps, seeds, **options):
    return np.mean([r.collusion_index for r in train_many(env, QLearner, steps, seeds, **options)])


def test_the_published_baseline_of_calvano_et_al():
    env = bertrand_v0.parallel_env(grid="calvano")
    assert mean_index(env, 10**8, 200, until_converged=True) == pytest.approx(0.849, abs=0.025)


@pytest.mark.parametrize("module", [bertrand_v0, cournot_v0])
def test_plain_learners_collude_and_curb_stops_them(module):
    assert mean_index(module.parallel_env(), 3_000_000, 20) > 0.75
    assert abs(mean_index(CURB(module.parallel_env()), 3_000_000, 20)) < 0.05
