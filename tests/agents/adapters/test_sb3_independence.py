"""Firms that should be independent share nothing that has a state."""

import io

import gymnasium
import numpy as np
import pytest
from stable_baselines3 import DQN, PPO, TD3
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.noise import OrnsteinUhlenbeckActionNoise
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from curb_agents import diagnose, sb3, train, train_many
from curb_envs import bertrand_v0
from curb_wrappers import Continuous

pytestmark = pytest.mark.slow


def market(**options):
    return bertrand_v0.parallel_env(observation="scaled", **options)


def actions(result, steps):
    return [each.model.replay_buffer.actions[:steps].ravel() for each in result.learners.values()]


def test_each_firm_has_its_own_noise():
    noise = OrnsteinUhlenbeckActionNoise(np.zeros(1), np.full(1, 0.3), theta=0.15, dt=0.1)
    firm = sb3(TD3, action_noise=noise, buffer_size=50, policy_kwargs={"net_arch": [4]})
    one, other = (e.model for e in train(Continuous(market()), firm, 20).learners.values())
    assert len({id(each) for each in (noise, one.action_noise, other.action_noise)}) == 3


def test_a_seed_of_the_users_makes_no_two_firms_or_runs_explore_alike():
    firm = sb3(DQN, seed=1, buffer_size=50)
    runs = [actions(train(market(), firm, 30, seed=seed), 30) for seed in (0, 1, 0)]
    assert len({played.tobytes() for run in runs for played in run}) == 4


def test_each_model_logs_to_its_own_folder(tmp_path):
    firm = sb3(DQN, tensorboard_log=str(tmp_path), buffer_size=50)
    for seed in (0, 1):
        train(market(max_cycles=5), firm, 25, seed=seed)
    assert len({file.parent for file in tmp_path.rglob("events.*")}) == 4


def test_runs_that_would_write_over_each_others_checkpoints_are_refused(tmp_path):
    firm = sb3(DQN, learn_options={"callback": CheckpointCallback(5, str(tmp_path))})
    with pytest.raises(ValueError, match="Every run would write to"):
        train_many(market(), [firm, "nash"], 10, seeds=2)


def test_a_model_that_would_never_update_is_refused():
    firm = sb3(DQN, train_freq=(1, "episode"), learning_starts=0, buffer_size=50)
    with pytest.raises(ValueError, match=r"never.*max_cycles"):
        train(market(), firm, 20)
    assert train(market(max_cycles=5), firm, 20).learners["firm_0"].model._n_updates > 0


def test_a_loaded_model_that_lost_its_normalisation_is_refused():
    seats = DummyVecEnv([lambda: gymnasium.make("curb/Bertrand-v0", observation="scaled")])
    model = PPO("MlpPolicy", VecNormalize(seats), n_steps=64, seed=0).learn(64)
    model.save(file := io.BytesIO())
    file.seek(0)
    with pytest.raises(ValueError, match=r"VecNormalize\.load"):
        diagnose(market(), [PPO.load(file)] * 2)
