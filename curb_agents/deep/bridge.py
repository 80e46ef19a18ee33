"""Stock Stable-Baselines3 models as learners."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium

from curb_agents.deep.injection import BufferWriter, has_replay
from curb_agents.deep.networks import one_thread
from curb_agents.deep.turns import PrivateRandomness, Turns
from curb_agents.protocol import Role, require_fit
from curb_wrappers import Transition

_RESET = object()
OPEN_ENDED = 1_000_000
"""The length of a model's schedules where no length is planned, as for a seat's rival."""


def sb3(algorithm: Any, policy: Any = "MlpPolicy", **options: Any) -> Callable[[Role], Any]:
    """What `train` needs to run a Stable-Baselines3 model, which is then at `learner.model`.

    Args:
        algorithm: A class such as `DQN` or `PPO`, or a model that you have built.
        policy: Passed to the class, as are `options`. `learn_options` go to `model.learn`.
    """
    return partial(SB3Learner, algorithm=algorithm, policy=policy, **options)


class _Seat(gymnasium.Env):
    """The environment as the model sees it: each call waits for `train` to play the step."""

    def __init__(self, role: Role, turns: Turns) -> None:
        # Copies, because the model seeds its spaces and samples from them.
        self.observation_space = copy.deepcopy(role.observation_space)
        self.action_space = copy.deepcopy(role.action_space)
        self._turns = turns

    def reset(self, **_: Any) -> tuple[Any, dict[str, Any]]:
        return self._turns.ask(_RESET), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        step: Transition = self._turns.ask(action)
        return step.next_observation, step.reward, step.terminated, step.truncated, {}


class SB3Learner:
    """Runs a model's own `learn`, one step for each `act`. Build it with `sb3`."""

    def __init__(
        self,
        role: Role,
        algorithm: Any,
        policy: Any = "MlpPolicy",
        learn_options: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        self.observation_space, self.action_space = role.observation_space, role.action_space
        if getattr(role.action_space, "start", 0) or getattr(role.observation_space, "start", 0):
            raise role.misfit("Stable-Baselines3", "spaces that start at 0", "shift them.")
        randomness = PrivateRandomness()
        self._turns = Turns(randomness)
        seat, seed = _Seat(role, self._turns), int(role.seed.generate_state(1)[0])
        with randomness.in_use():
            if isinstance(algorithm, type):
                try:
                    self.model = algorithm(policy, seat, **{"seed": seed, **options})
                except AssertionError as error:
                    raise role.misfit(algorithm.__name__, "other settings", str(error)) from error
            else:
                require_fit(algorithm, role)
                self.model = algorithm
                self.model.set_env(seat)
                self.model.set_random_seed(seed)
        self.name, self.identity = type(self.model).__name__, id(self.model)
        if has_replay(self.model):
            self._writer = BufferWriter(self.model) if role.injected else None
            self.inject = self._inject
        self._steps = role.steps or OPEN_ENDED
        self._learn_options = learn_options or {}

    def act(self, observation: Any) -> int:
        with one_thread():
            if not self._turns.running:
                self._turns.start(self._learn)
            if self._turns.question is _RESET:
                self._turns.answer(observation)
        if not self._turns.running:
            return self.greedy(observation)
        return int(self._turns.question)

    def learn(self, transition: Transition) -> None:
        if self._turns.running:
            with one_thread():
                self._turns.answer(transition)

    def greedy(self, observation: Any) -> int:
        return int(self.model.predict(observation, deterministic=True)[0])

    def close(self) -> None:
        self._turns.stop()

    def _inject(self, transition: Transition) -> None:
        self._writer = self._writer or BufferWriter(self.model)
        self._writer.add([transition])

    def _learn(self) -> None:
        # Start from what `train` shows now, not from where an earlier call left off.
        self.model.set_env(self.model.env, force_reset=True)
        self.model.learn(self._steps, **{"reset_num_timesteps": False, **self._learn_options})
