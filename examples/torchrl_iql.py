"""TorchRL's independent Q-learning on the wrapped market, with injection into its buffer."""

import sys

import torch
from tensordict.nn import TensorDictModule, TensorDictSequential
from torchrl.data import LazyTensorStorage, ReplayBuffer
from torchrl.envs import PettingZooWrapper
from torchrl.modules import EGreedyModule, MultiAgentMLP, QValueModule
from torchrl.objectives import DQNLoss, SoftUpdate

from curb_envs import bertrand_v0
from curb_wrappers import CURB

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
torch.manual_seed(0)
curb = CURB(bertrand_v0.parallel_env(observation="scaled"))
env = PettingZooWrapper(curb, seed=0)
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

state = env.reset()
for _ in range(steps):
    with torch.no_grad():
        step, state = env.step_and_maybe_reset(explore(greedy(state)))
    buffer.add(step)
    # A row of this buffer holds both firms, so their synthetic transitions go in side by side.
    for pair in zip(
        *([t for t in curb.injected if t.agent == a] for a in curb.agents), strict=True
    ):
        row = step.clone()
        for firm, transition in enumerate(pair):
            row[OBSERVATION][firm] = torch.from_numpy(transition.observation)
            row[ACTION][firm] = transition.action
            row["next", "firm", "reward"][firm] = transition.reward
            row["next", OBSERVATION][firm] = torch.from_numpy(transition.next_observation)
        buffer.add(row)
    optimiser.zero_grad()
    loss(buffer.sample())["loss"].backward()
    optimiser.step()
    target.step()
    explore.step()

print("last prices:", step["next", "firm", "info", "price"].flatten().tolist())
print(f"{len(buffer)} rows in the buffer after {steps} steps")
