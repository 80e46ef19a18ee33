"""Two of Tianshou's DQNs learn against each other, under CURB or (as second argument) the `tax`."""

import sys

import numpy as np
import torch
from tianshou.algorithm import DQN, MultiAgentOffPolicyAlgorithm
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net

from curb_agents.adapters.tianshou import FirmsVectorEnv, InjectingBuffer
from curb_envs import bertrand_v0
from curb_wrappers import CURB, RegretTax

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
remedy = RegretTax if sys.argv[2:] == ["tax"] else CURB
torch.manual_seed(0)
np.random.seed(0)  # noqa: NPY002

envs = FirmsVectorEnv([lambda: remedy(bertrand_v0.parallel_env(observation="scaled"))])
envs.seed(0)
buffer = InjectingBuffer(20_000, envs) if remedy is CURB else VectorReplayBuffer(20_000, len(envs))


def dqn(actions):
    network = Net(state_shape=2, action_shape=actions.n, hidden_sizes=[32, 32])
    policy = DiscreteQLearningPolicy(model=network, action_space=actions, eps_training=0.1)
    return DQN(policy=policy, optim=AdamOptimizerFactory(), gamma=0.95, target_update_freq=100)


firms = MultiAgentOffPolicyAlgorithm(algorithms=[dqn(a) for a in envs.action_space], env=envs)
firms.run_training(
    OffPolicyTrainerParams(
        training_collector=Collector(firms, envs, buffer, exploration_noise=True),
        max_epochs=1,
        epoch_num_steps=2 * steps,
        collection_step_num_env_steps=20,
        update_step_num_gradient_steps_per_sample=0.1,
        show_progress=False,
        verbose=False,
    )
)

market = envs.games[0].unwrapped
print("last prices:", market.market.grids[0][list(market.last_actions)].round(3))
print(f"{len(buffer)} rows in the buffer after {steps} steps of two firms")
