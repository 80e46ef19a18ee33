"""Two of RLlib's DQNs learn against each other, under CURB or (as second argument) the `tax`."""

import sys

from local_ray import local_ray
from ray.rllib.algorithms.dqn import DQNConfig
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv
from ray.tune import register_env

from curb_agents.adapters.rllib import InjectedInfos, injecting_buffer
from curb_envs import bertrand_v0
from curb_wrappers import CURB, RegretTax

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
taxed = sys.argv[2:] == ["tax"]


def make(_):
    market = bertrand_v0.parallel_env(observation="scaled", max_cycles=1000)
    return ParallelPettingZooEnv(RegretTax(market) if taxed else InjectedInfos(CURB(market)))


replay = {"type": "MultiAgentEpisodeReplayBuffer"} if taxed else injecting_buffer()
config = (
    DQNConfig()
    .environment("market")
    .multi_agent(policies={"firm_0", "firm_1"}, policy_mapping_fn=lambda agent, *_, **__: agent)
    .env_runners(rollout_fragment_length=10)
    .training(replay_buffer_config=replay, gamma=0.95, num_steps_sampled_before_learning_starts=100)
    .rl_module(model_config={"fcnet_hiddens": [32, 32]})
    .reporting(min_sample_timesteps_per_iteration=100, min_time_s_per_iteration=0)
    .debugging(seed=0)
)

with local_ray(num_cpus=1):
    register_env("market", make)
    algorithm = config.build_algo()
    for _ in range(steps // 100):
        result = algorithm.train()
    buffer = algorithm.local_replay_buffer
    algorithm.stop()

print("losses:", [float(result["learners"][firm]["total_loss"]) for firm in ("firm_0", "firm_1")])
print(f"{buffer.get_num_timesteps()} rows in the buffer after {steps} steps")
