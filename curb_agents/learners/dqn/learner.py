"""Deep Q-learning with a replay buffer that takes injection."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box, Discrete, flatdim, flatten

from curb_agents.engines.dqn import engine_for
from curb_agents.learners.dqn.kernel import best_action
from curb_agents.learners.dqn.networks import Design, Networks
from curb_agents.learners.dqn.replay import make_replay, sample, store
from curb_agents.learners.exploration import DECAY, choose, make_schedule
from curb_agents.learners.protocol import Role, finite_reward, index_in
from curb_agents.learners.saving import StoredLearner
from curb_envs import checks
from curb_envs.play.memory import Memory
from curb_jit import Arrays, arrays_in, prefixed
from curb_wrappers import Transition


class DQNLearner(StoredLearner):
    """An independent DQN: a ReLU network, Adam on the squared error, one update per step.

    A market's state index is read as the scaled actions that it stands for, so the environment
    that trains a `QLearner` trains this too. Other discrete observations are one-hot.

    Args:
        role: The agent's place in the game; see `Role.of`.
        learning_rate: Adam's step size.
        discount: δ.
        exploration_decay: β, in ε_t = exp(−βt).
        hidden: The units of each hidden layer.
        buffer_size: The transitions kept, real and synthetic together.
        batch_size: The transitions drawn for each update.
        target_every: The steps between copies to the target network.
        device: Where torch keeps the network.
        reward_units: Whether the network learns from the `"reward"`, or from that reward in a
            market's currency, `"profit"`.
        full_range: Whether a state index is read with a grid's ends at 0 and 1, and not half a
            step inside them. The paper's authors have this, and learn from profit.
    """

    kind = "DQNLearner"
    batch, checkpoint_every = 20, 50_000

    def __init__(
        self,
        role: Role,
        learning_rate: float = 1e-3,
        discount: float = 0.95,
        exploration_decay: float = DECAY,
        hidden: Sequence[int] = (32, 32),
        buffer_size: int = 10_000,
        batch_size: int = 32,
        target_every: int = 100,
        device: str | torch.device = "cpu",
        reward_units: str = "reward",
        full_range: bool = False,
    ) -> None:
        super().__init__(role)
        states, actions = role.observation_space, role.action_space
        if not (isinstance(states, Discrete | Box) and isinstance(actions, Discrete)):
            raise role.misfit(
                "DQNLearner",
                "Discrete or Box observations and Discrete actions",
                "flatten the observations, or put the actions on a grid.",
            )
        if not isinstance(hidden, list | tuple):
            raise checks.invalid("hidden", hidden, "list the layers' sizes")
        width = role.memory.width if role.memory else flatdim(states)
        units = [checks.integer("hidden", size, at_least=1) for size in hidden]
        design = Design(
            (width, *units, int(actions.n)),
            checks.number("learning_rate", learning_rate, at_least=0),
            checks.number("discount", discount, at_least=0, below=1),
            checks.integer("batch_size", batch_size, at_least=1, at_most=65_536),
            checks.integer("target_every", target_every, at_least=1),
            _device(device),
        )
        checks.table_fits(f"A network of {design.sizes}", 4 * design.n_weights, "Use fewer units.")
        self.replay = make_replay(checks.integer("buffer_size", buffer_size, at_least=1), width)
        self.schedule = make_schedule(exploration_decay)
        self.reward_factor = role.per_reward("reward_units", reward_units)
        self.memory = _stretched(role) if checks.flag("full_range", full_range) else role.memory
        self.network = Networks.random(design, self.rng)
        self.settings = {
            "learning_rate": design.learning_rate,
            "discount": design.discount,
            "exploration_decay": float(exploration_decay),
            "hidden": units,
            "buffer_size": len(self.replay.rows),
            "batch_size": design.batch_size,
            "target_every": design.target_every,
            "reward_units": reward_units,
            "full_range": bool(full_range),
        }

    @staticmethod
    def own_engine(run: Any) -> Any:
        """The engine for a run of these learners, or what stands in its way."""
        return engine_for(run)

    @property
    def epsilon(self) -> float:
        """The chance that the next action is random."""
        return float(self.schedule["epsilon"][0])

    def encode(self, observation: Any) -> np.ndarray:
        """An observation as the network's input."""
        space = self.observation_space
        if isinstance(space, Discrete):
            state = index_in(space, "observation", observation)
            if self.memory:
                return self.memory.scale(state)
        elif np.shape(observation) != space.shape:
            raise ValueError(f"observation={observation!r} is not in {space}: match its shape.")
        return np.array(flatten(space, observation), np.float32)

    def values(self, observation: Any) -> np.ndarray:
        """The network's value of each action."""
        return self.network.values(self.encode(observation)[None, :, None]).reshape(-1)

    def greedy(self, observation: Any) -> int:
        best = best_action(self.values(observation), self.role.aggressive == "high")
        return best + int(self.action_space.start)

    def act(self, observation: Any) -> int:
        first, count = int(self.action_space.start), int(self.action_space.n)
        greedy = self.greedy(observation) - first
        return first + choose(self.schedule, greedy, count, self.rng.random())

    def learn(self, transition: Transition) -> None:
        self._store(transition)
        size = self.network.design.batch_size
        batch = np.empty((1, self.replay.rows.shape[1], size), np.float32)
        sample(self.replay, self.rng.random(size), batch[0])
        self.network.learn(batch)

    def inject(self, transition: Transition) -> None:
        """A synthetic transition goes into the buffer, and is drawn like any other."""
        self._store(transition)

    def restore(self, arrays: Arrays) -> None:
        super().restore(arrays)
        state = torch.from_numpy(arrays["network"].astype(np.float32))
        self.network.load(state, checks.integer("age", arrays["age"]))
        checks.integer("stored", self.replay.stored[0])
        # The kernel takes these as indices, unchecked.
        for action in (self.replay.rows[:, -3].min(), self.replay.rows[:, -3].max()):
            checks.integer("stored action", float(action), at_most=int(self.action_space.n) - 1)

    def arrays(self) -> Arrays:
        return {
            "network": self.network.state.cpu().numpy(),
            "age": np.array(self.network.age),
            "schedule": self.schedule,
            **prefixed("replay", arrays_in(self.replay)),
        }

    def _store(self, transition: Transition) -> None:
        store(
            self.replay,
            self.encode(transition.observation),
            index_in(self.action_space, "action", transition.action),
            finite_reward(transition) * self.reward_factor,
            self.encode(transition.next_observation),
            bool(transition.terminated),
        )


def _stretched(role: Role) -> Memory:
    if not role.memory:
        raise role.misfit(
            "full_range=True", "a market's state index", "use observation='index', or leave it out."
        )
    signals = role.memory.scaled_signals
    span = np.maximum(np.ptp(signals, axis=0), np.finfo(np.float32).tiny)
    return role.memory._replace(scaled_signals=(signals - signals.min(axis=0)) / span)


def _device(device: str | torch.device) -> torch.device:
    try:
        return torch.empty(0, device=device).device
    except (AssertionError, RuntimeError, TypeError) as error:
        raise ValueError(f"device={device!r} is not available here: use 'cpu'.") from error
