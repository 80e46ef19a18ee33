"""RLlib pins an older Gymnasium, so these run in an environment of their own: `make test-rllib`."""

import numpy as np
import pytest

pytest.importorskip("ray.rllib", reason="RLlib is not installed: run make test-rllib")

import ray
from local_ray import local_ray
from ray.rllib.algorithms.dqn import DQNConfig
from ray.rllib.connectors.env_to_module import FlattenObservations
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv
from ray.tune import register_env

from curb_agents.adapters.rllib import InjectedInfos, injecting_buffer
from curb_envs import bertrand_v0
from curb_wrappers import CURB

pytestmark = pytest.mark.filterwarnings("ignore", "error:Nothing reads")


def split(buffer):
    synthetic = [each for each in buffer.episodes if each.custom_data.get("synthetic")]
    return [each for each in buffer.episodes if not each.custom_data], synthetic


def test_synthetic_rows_reach_the_buffer_and_are_drawn(example, rewards):
    buffer = example("rllib_pair", 300)["buffer"]
    (real,), synthetic = split(buffer)
    assert (len(real), len(synthetic), buffer.get_num_timesteps()) == (300, 15, 315)
    for episode in synthetic:
        for agent, following in (("firm_0", [0.1, 0.9]), ("firm_1", [0.9, 0.1])):
            own = episode.agent_episodes[agent]
            np.testing.assert_allclose(own.get_observations(1), following, 1e-6)
            assert (own.get_actions(0), own.get_rewards(0)) == (1, rewards[1, 13, 0])
            assert (episode.module_for(agent), own.is_terminated) == (agent, False)
    drawn = {each.multi_agent_episode_id for each in buffer.sample(2000, n_step=1)}
    assert drawn >= {episode.id_ for episode in synthetic}
    with pytest.raises(ValueError, match="n_step=3"):
        buffer.sample(10, n_step=3)


def test_under_the_tax(example, rewards):
    (real,), synthetic = split(example("rllib_pair", 200, "tax")["buffer"])
    firms = [real.agent_episodes[f"firm_{firm}"] for firm in range(2)]
    paid = rewards[firms[0].get_actions(), firms[1].get_actions(), 0]
    tax = [info["tax"] for info in firms[0].get_infos()[1:]]
    assert any(tax)
    assert not synthetic
    np.testing.assert_allclose(firms[0].get_rewards() + tax, paid, atol=1e-6)


def test_from_another_process_into_a_prioritised_buffer(rewards):
    def make(_):
        market = bertrand_v0.parallel_env(observation="scaled", max_cycles=20)
        return ParallelPettingZooEnv(InjectedInfos(CURB(market, inject_every=10, firms=[1])))

    config = (
        DQNConfig()
        .environment("market")
        .multi_agent(policies={"firm_0", "firm_1"}, policy_mapping_fn=lambda a, *_, **__: a)
        .env_runners(num_env_runners=1, rollout_fragment_length=10)
        .training(
            replay_buffer_config=injecting_buffer(prioritized=True),
            num_steps_sampled_before_learning_starts=40,
        )
        .reporting(min_sample_timesteps_per_iteration=60, min_time_s_per_iteration=0)
    )
    with local_ray(num_cpus=1):
        assert [node["NodeManagerAddress"] for node in ray.nodes()] == ["127.0.0.1"]
        register_env("market", make)
        algorithm = config.build_algo()
        assert "firm_1" in algorithm.train()["learners"]
        real, synthetic = split(algorithm.local_replay_buffer)
        algorithm.stop()
    assert len(synthetic) == sum(map(len, real)) // 2 >= 30
    for episode in synthetic:
        assert list(episode.agent_episodes) == ["firm_1"]
        assert episode.agent_episodes["firm_1"].get_rewards(0) == rewards[1, 13, 0]


@pytest.mark.parametrize("observation", ["scaled", "index"])
def test_the_papers_states_as_the_connector_shows_them(papers_rows, observation):
    def make(_):
        market = bertrand_v0.parallel_env(observation=observation, max_cycles=20)
        return ParallelPettingZooEnv(InjectedInfos(CURB.paper(market, inject_every=10)))

    config = (
        DQNConfig()
        .environment("paper")
        .multi_agent(policies={"firm_0", "firm_1"}, policy_mapping_fn=lambda a, *_, **__: a)
        .env_runners(env_to_module_connector=lambda *_, **__: FlattenObservations(multi_agent=True))
        .training(replay_buffer_config=injecting_buffer())
        .reporting(min_sample_timesteps_per_iteration=20, min_time_s_per_iteration=0)
    )
    with local_ray(num_cpus=1):
        register_env("paper", make)
        algorithm = config.build_algo()
        algorithm.train()
        rows = [each.agent_episodes["firm_0"] for each in split(algorithm.local_replay_buffer)[1]]
        algorithm.stop()

    def one_hot(scaled):
        return np.arange(225) == (15 * scaled).astype(int) @ [15, 1]

    assert len(rows) == 10
    papers_rows(
        [row.get_observations(0) for row in rows],
        [row.get_actions(0) for row in rows],
        [row.get_rewards(0) for row in rows],
        [row.get_observations(1) for row in rows],
        one_hot if observation == "index" else np.asarray,
    )
