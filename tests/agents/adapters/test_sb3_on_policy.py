"""PPO and A2C take each synthetic transition as one more sample for their next update."""

import gymnasium
import numpy as np
import pytest
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from curb_agents import InjectionCallback, sb3, sb3_vec_env, train
from curb_envs import bertrand_v0
from curb_wrappers import CURB, Continuous, Defection

pytestmark = pytest.mark.slow

SEAT = "curb_agents:curb/BertrandCURB-v1"
OPTIONS = {"n_steps": 32, "gamma": 0.9, "policy_kwargs": {"net_arch": [8]}}


def watched(kind):
    """The algorithm, with the samples of each update in `updates`. Its policy never changes."""

    class Watched(kind):
        updates = ()

        def train(self):
            list(self.rollout_buffer.get())
            rows = np.arange(len(self.rollout_buffer.advantages))
            self.updates += (self.rollout_buffer._get_samples(rows),)

    return Watched


def options(kind):
    return OPTIONS | ({"batch_size": 16} if issubclass(kind, PPO) else {})


def under_train(kind, observation="scaled", wrap=lambda env: env, **curb):
    market = bertrand_v0.parallel_env(observation=observation)
    env = wrap(CURB(market, **{"inject_every": 10, **curb}))
    return train(env, sb3(kind, **options(kind)), 32)


def on_a_seat(kind, vector=None, **curb):
    arguments = {"observation": "scaled", "curb": {"inject_every": 10, **curb}, "max_cycles": 20}
    seats = make_vec_env(SEAT, 1, seed=0, env_kwargs=arguments)
    model = kind("MlpPolicy", vector(seats) if vector else seats, seed=0, **options(kind))
    return model.learn(32, InjectionCallback())


def bridged(kind, **curb):
    return under_train(kind, **curb).learners["firm_0"].model


@pytest.mark.parametrize("kind", [PPO, A2C])
@pytest.mark.parametrize("run", [bridged, on_a_seat])
def test_a_sample_worked_out_by_hand_and_real_samples_as_they_were(kind, run, papers_rows, rewards):
    model = run(watched(kind))
    (samples,), (without,) = model.updates, run(watched(kind), injection=None).updates
    for column, real in zip(samples, without, strict=True):
        assert len(column) == 32 + 15 and torch.equal(column[:32], real)

    seen, following = samples.observations[32:], torch.tensor([[1.5 / 15, 13.5 / 15]] * 15)
    papers_rows(seen, samples.actions[32:], rewards[1, 13, 0], following)
    with torch.no_grad():
        value, future = (model.policy.predict_values(each).ravel() for each in (seen, following))
        chance = model.policy.get_distribution(seen).distribution.probs[:, 1]
    target = rewards[1, 13, 0] + 0.9 * future
    torch.testing.assert_close(samples.advantages[32:], target - value)
    torch.testing.assert_close(samples.returns[32:], target)
    torch.testing.assert_close(samples.old_log_prob[32:], chance.log())


def test_a_terminal_transition_has_no_future():
    model = bridged(watched(A2C), injection=lambda _: Defection((1, 13), reward=2, terminated=True))
    assert model.updates[0].returns[32:].tolist() == [2] * 15


@pytest.mark.parametrize("kind", [PPO, A2C])
@pytest.mark.parametrize("setup", [{}, {"observation": "index"}, {"wrap": Continuous}])
def test_the_stock_update_learns_from_them(kind, setup):
    with_, without = (bridged(kind, **setup, **curb) for curb in ({}, {"injection": None}))
    weights = [model.policy.action_net.weight for model in (with_, without)]
    assert weights[0].isfinite().all() and not torch.equal(*weights)
    assert with_._n_updates == without._n_updates > 0


def test_each_epoch_has_every_sample_once_in_as_many_minibatches_as_without():
    buffer = bridged(PPO).rollout_buffer
    batches = [batch.advantages for batch in buffer.get(16)]
    assert [len(batch) for batch in batches] == [24, 23]
    assert sorted(torch.cat(batches).tolist()) == sorted(buffer.advantages.ravel().tolist())


def test_none_is_lost_or_used_twice_on_a_compiled_vector():
    seats = sb3_vec_env(SEAT, 3, curb={"inject_every": 16}, max_cycles=16)
    model = watched(A2C)("MlpPolicy", seats, seed=0, **OPTIONS | {"n_steps": 8})
    model.learn(3 * 40, InjectionCallback())
    assert [len(each.actions) - 3 * 8 for each in model.updates] == [0, 15, 0, 15, 0]


def test_they_are_normalised_and_stacked_like_the_real_ones(papers_rows, rewards):
    def wrapped(seats):
        normalizer = VecNormalize(seats, training=False)
        normalizer.obs_rms.mean[:], normalizer.obs_rms.var[:], normalizer.ret_rms.var = 0.5, 0.25, 4
        return VecFrameStack(normalizer, 2)

    model = on_a_seat(watched(PPO), wrapped)
    (samples,) = model.updates
    seen = samples.observations[32:]
    following = torch.cat([seen[:, 2:], torch.tensor([[-0.8, 0.8]] * 15)], dim=1)
    assert torch.equal(seen[:, :2], seen[:, 2:])
    papers_rows(seen[:, 2:], 1, rewards[1, 13, 0], following[:, 2:], lambda state: 2 * state - 1)
    with torch.no_grad():
        target = rewards[1, 13, 0] / 2 + 0.9 * model.policy.predict_values(following).ravel()
    torch.testing.assert_close(samples.returns[32:], target)


def test_a_users_normalised_model_gets_them_normalised_under_train(rewards):
    seats = VecNormalize(make_vec_env(SEAT, env_kwargs={"observation": "scaled"}))
    model = PPO("MlpPolicy", seats, **options(PPO))
    train(
        CURB(bertrand_v0.parallel_env(observation="scaled"), inject_every=10), [sb3(model), 3], 10
    )
    normalizer, made = model.get_vec_normalize_env(), model.rollout_buffer.waiting[0]
    assert made.reward == pytest.approx(rewards[1, 13, 0] / np.sqrt(normalizer.ret_rms.var), 1e-5)
    assert normalizer.unnormalize_obs(made.next_observation) == pytest.approx([0.1, 0.9], abs=1e-5)


def test_a_model_that_took_them_is_saved_as_a_stock_one(tmp_path):
    on_a_seat(A2C).save(tmp_path / "model")
    loaded = A2C.load(tmp_path / "model", gymnasium.make(SEAT, observation="scaled"))
    assert len(loaded.learn(128, InjectionCallback()).rollout_buffer.advantages) == 32 + 5


def test_a_recurrent_model_is_refused_unless_injection_is_off():
    market, model = bertrand_v0.parallel_env(), sb3(RecurrentPPO, "MlpLstmPolicy")
    with pytest.raises(ValueError, match=r"RecurrentPPO.*inject\(transition\).*injection=None"):
        train(CURB(market), model, 1)
    with pytest.raises(ValueError, match="RecurrentPPO"):
        RecurrentPPO("MlpLstmPolicy", gymnasium.make(SEAT)).learn(101, InjectionCallback())
    assert train(CURB(market, injection=None), model, 1).steps == 1
