"""Rules in the place of learners, and learners of different classes in one run."""

import numpy as np
import pytest

from curb_agents import (
    QLearner,
    SarsaLearner,
    SimpleProfile,
    Verdict,
    cross_play,
    diagnose,
    price_log,
    train,
)
from curb_agents.engines import choice
from curb_agents.training.run import Run
from curb_envs import Seat, Strategy, bertrand_v0, noisy_cournot_v0, sequential_v0
from curb_envs.seats.rivals import STRATEGIES
from curb_wrappers import Continuous, Delay


class Undercut(Strategy):
    def respond(self, last):
        return max(last[1 - self.firm] - 1, 0)


class Script:
    def __init__(self, actions):
        self.actions, self.rewards = iter(actions), []

    def act(self, observation):
        return next(self.actions)

    def learn(self, transition):
        self.rewards.append(transition.reward)


GRIM = SimpleProfile.grim_trigger(bertrand_v0.parallel_env().market)


@pytest.mark.parametrize("rule", [*STRATEGIES, 4, Undercut, GRIM])
def test_a_rule_plays_as_in_a_seat_and_starts_anew_in_each_episode(rule):
    actions = [13, 13, 6, 13, 9] * 3
    script = Script(actions)
    train(bertrand_v0.parallel_env(max_cycles=5), [script, rule], 15, seed=3)
    seat, rewards = Seat(bertrand_v0.parallel_env(max_cycles=5), rule), []
    seat.reset(seed=3)
    for action in actions:
        _, reward, _, truncated, _ = seat.step(action)
        rewards.append(reward)
        truncated and seat.reset()
    assert script.rewards == rewards


@pytest.mark.parametrize("rule", [*STRATEGIES, 4])
@pytest.mark.parametrize("market", [bertrand_v0, noisy_cournot_v0, sequential_v0, Delay])
def test_the_engines_and_a_resumed_checkpoint_agree(rule, market):
    make = getattr(market, "parallel_env", lambda **k: Delay(bertrand_v0.parallel_env(**k), 2))
    fast, slow, resumed = (Run(make(max_cycles=9), [QLearner, rule], 400) for _ in range(3))
    choice.advance([fast], 103, "compiled")
    resumed.restore(fast.snapshot())
    choice.advance([fast, resumed], engine="compiled")
    choice.advance([slow], engine="python")
    for other in (slow, resumed):
        assert np.array_equal(other.learners["firm_0"].q, fast.learners["firm_0"].q)


def test_learners_of_different_classes_are_compiled_together():
    env = bertrand_v0.parallel_env()
    fast, slow = (train(env, [SarsaLearner, QLearner], 900, 0, e) for e in ("compiled", "python"))
    for agent in env.possible_agents:
        assert np.array_equal(fast.learners[agent].q, slow.learners[agent].q)


def test_against_tit_for_tat_a_patient_learner_keeps_prices_high():
    env = bertrand_v0.parallel_env()
    result = train(env, [QLearner, "tit_for_tat"], 20_000_000, until_converged=True)
    assert result.converged and result.collusion_index > 0.9
    assert diagnose(env, result).collusion_index > 0.9


def test_rules_are_diagnosed_where_the_state_decides_their_action():
    env = bertrand_v0.parallel_env()
    report = diagnose(env, train(env, "grim_trigger", 5, engine="python"))
    assert report.verdict is Verdict.PUNISHMENT and report.deviations[0].length is None
    report = diagnose(env, train(env, [4, Undercut], 5), trials=5)
    assert (report.method, report.cycle) == ("simulation", [(4, 3)])


def test_in_a_box_and_with_bad_input(foreign, dilemma):
    assert train(
        Continuous(bertrand_v0.parallel_env()), "nash", 5
    ).collusion_index == pytest.approx(0)
    with pytest.raises(ValueError, match="Did you mean 'tit_for_tat'"):
        train(bertrand_v0.parallel_env(), [QLearner, "tit-for-tat"], 5)
    with pytest.raises(ValueError, match="needs a market"):
        train(foreign(dilemma), [QLearner, "nash"], 5)


@pytest.mark.parametrize("wrap", [lambda env: env, Continuous])
def test_a_price_log_has_a_rule_play_as_it_did_in_training(wrap):
    env = wrap(bertrand_v0.parallel_env(observation="scaled"))
    log = price_log(env, train(env, ["grim_trigger"] * 2, 10), 20, exploration=0)
    assert log["price"] == pytest.approx(env.unwrapped.market.monopoly.actions[0])


def test_a_rule_is_diagnosed_by_its_name_and_meets_new_partners():
    env = bertrand_v0.parallel_env()
    assert diagnose(env, ["tit_for_tat", 3]).cycle == [(3, 3)]
    runs = [train(env, [QLearner, "nash"], 10, seed, "python") for seed in range(2)]
    assert cross_play(env, runs, steps=10, explore=True, engine="python").indices.shape == (2, 2)
