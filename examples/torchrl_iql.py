"""TorchRL's independent Q-learning for two firms, under CURB or (as second argument) the `tax`."""

import sys

import torch
from tensordict.nn import TensorDictModule, TensorDictSequential
from torchrl.collectors import Collector
from torchrl.data import LazyTensorStorage, ReplayBuffer
from torchrl.envs import PettingZooWrapper
from torchrl.modules import EGreedyModule, MultiAgentMLP, QValueModule
from torchrl.objectives import DQNLoss, SoftUpdate

from curb_agents.adapters.torchrl import InjectedInfos, with_injected
from curb_envs import bertrand_v0
from curb_wrappers import CURB, RegretTax

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
taxed = sys.argv[2:] == ["tax"]
torch.manual_seed(0)
market = bertrand_v0.parallel_env(observation="scaled")
env = PettingZooWrapper(RegretTax(market) if taxed else InjectedInfos(CURB(market)), seed=0)
OBSERVATION, VALUES, ACTION = ("firm", "observation"), ("firm", "values"), ("firm", "action")
CHOSEN = ("firm", "chosen_value")

network = MultiAgentMLP(2, 15, n_agents=2, centralized=False, share_params=False, num_cells=[32])
greedy = TensorDictSequential(
    TensorDictModule(network, [OBSERVATION], [VALUES]),
    QValueModule("categorical", action_value_key=VALUES, out_keys=[ACTION, VALUES, CHOSEN]),
)
explore = EGreedyModule(env.full_action_spec, annealing_num_steps=steps, action_key=ACTION)
loss = DQNLoss(greedy, action_space="categorical")
loss.set_keys(
    action_value=VALUES,
    action=ACTION,
    value=CHOSEN,
    reward=("firm", "reward"),
    done=("firm", "done"),
    terminated=("firm", "terminated"),
)
loss.make_value_estimator(gamma=0.95)
target, optimiser = SoftUpdate(loss, eps=0.99), torch.optim.Adam(loss.parameters(), 1e-3)
buffer = ReplayBuffer(storage=LazyTensorStorage(10_000), batch_size=32)

policy = TensorDictSequential(greedy, explore)
for batch in Collector(
    env, policy, frames_per_batch=10, total_frames=steps, auto_register_policy_transforms=False
):
    buffer.extend(batch if taxed else with_injected(batch, env))
    optimiser.zero_grad()
    loss(buffer.sample())["loss"].backward()
    optimiser.step()
    target.step()
    explore.step(len(batch))

print("last prices:", batch[-1]["next", "firm", "info", "price"].flatten().tolist())
print(f"{len(buffer)} rows in the buffer after {steps} steps")
