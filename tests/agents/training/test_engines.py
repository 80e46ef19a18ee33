"""The compiled engines against the Python path, for the other learners, remedies and markets."""

from functools import partial

import numpy as np
import pytest

from curb_agents import (
    ActorCriticLearner,
    Exp3Learner,
    KleinLearner,
    QLearner,
    SarsaLearner,
    SynchronousLearner,
    UCBLearner,
    train,
    train_many,
)
from curb_agents.engines import choice
from curb_agents.training.run import Run
from curb_envs import bertrand_v0, homogeneous_v0, noisy_cournot_v0, platform_v0, sequential_v0
from curb_wrappers import CURB, Delay, RegretTax

QUICK = partial(QLearner, exploration_decay=5e-3)
SMALL = partial(bertrand_v0.parallel_env, n_actions=5, max_cycles=411)
LEARNED = partial(RegretTax, payoffs="learned")
OFTEN = partial(CURB, window=40, inject_every=9)


def both(env):
    return LEARNED(CURB(env, window=40, injection="adaptive", inject_every=9), start=50)


def all_three(env):
    return CURB(Delay(RegretTax(env), 2), window=40, inject_every=9)


CASES = {
    "tax": (SMALL, partial(RegretTax, start=1203, stop=2517, firms=[1]), QUICK),
    "learned tax": (SMALL, partial(LEARNED, stop=2517), QUICK),
    "learned tax, chance": (noisy_cournot_v0.parallel_env, LEARNED, QUICK),
    "learned tax, regimes": (partial(platform_v0.parallel_env, rule="dpdp"), LEARNED, QUICK),
    "tax and CURB": (SMALL, both, QUICK),
    "all three": (SMALL, all_three, QUICK),
    "all three, turns": (sequential_v0.parallel_env, all_three, QUICK),
    "sarsa": (SMALL, RegretTax, partial(SarsaLearner, exploration_decay=2e-3)),
    "ucb": (partial(bertrand_v0.parallel_env, shock=0.1), RegretTax, UCBLearner),
    "exp3": (homogeneous_v0.parallel_env, RegretTax, Exp3Learner),
    "sarsa, CURB": (SMALL, OFTEN, partial(SarsaLearner, exploration_decay=2e-3)),
    "actor-critic, CURB": (SMALL, OFTEN, ActorCriticLearner),
    "ucb, CURB": (SMALL, OFTEN, UCBLearner),
    "exp3, CURB": (SMALL, OFTEN, Exp3Learner),
    "synchronous": (SMALL, both, partial(SynchronousLearner, exploration_decay=2e-3)),
    "klein": (partial(sequential_v0.parallel_env, max_cycles=411), CURB, KleinLearner),
}


def marked(case):
    """A stack of remedies waits for a large kernel that no other test needs."""
    return pytest.param(case, marks=[pytest.mark.slow] * (CASES[case][1] in (both, all_three)))


@pytest.mark.parametrize("case", [marked(case) for case in CASES])
def test_both_engines_and_a_resumed_checkpoint_agree(case):
    market, remedy, learner = CASES[case]

    def begin():
        return Run(remedy(market()), learner, 3000, 3, points=7, patience=60)

    python, compiled, first, resumed = (begin() for _ in range(4))
    choice.advance([python], engine="python")
    choice.advance([compiled], engine="compiled")
    choice.advance([first], 1234)
    resumed.restore(first.snapshot())
    choice.advance([resumed])
    for run in (compiled, resumed):
        np.testing.assert_equal(run.result("").curves, python.result("").curves)
        assert run.result("").converged_at == python.result("").converged_at
        for agent, each in run.learners.items():
            np.testing.assert_equal(each.snapshot(), python.learners[agent].snapshot())


def test_a_foreign_games_curves_are_of_untaxed_rewards(foreign, dilemma):
    result = train(RegretTax(foreign(dilemma + 7), payoffs=dilemma + 7), UCBLearner, 2000)
    assert result.profits == pytest.approx([8, 8], abs=0.05)


@pytest.mark.parametrize("learner", [QLearner, SarsaLearner, UCBLearner])
def test_the_tax_brings_colluding_learners_to_nash(learner):
    def index(env):
        return np.mean([train(env, learner, 3_000_000, s).collusion_index for s in (100, 101)])

    assert abs(index(RegretTax(bertrand_v0.parallel_env()))) < 0.05


@pytest.mark.parametrize(
    ("learner", "steps", "limit"),
    [
        (SarsaLearner, 3_000_000, 0.15),
        (ActorCriticLearner, 1_000_000, 0.3),
        (UCBLearner, 10**6, 0.25),
    ],
)
def test_curb_lowers_the_index_of_learners_that_are_not_q(learner, steps, limit):
    runs = train_many(CURB(bertrand_v0.parallel_env()), learner, steps, range(100, 104))
    assert np.mean([run.collusion_index for run in runs]) < limit
