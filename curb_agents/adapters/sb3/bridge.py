"""Stock Stable-Baselines3 models as learners."""

import copy
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete

from curb_agents.adapters.sb3.buffers import add_to_buffer, has_replay, injectable_buffer
from curb_agents.adapters.sb3.injection import normalised_reward
from curb_agents.adapters.sb3.models import copy_of, environment_for
from curb_agents.adapters.sb3.turns import Turns
from curb_agents.learners.protocol import Role, is_sb3, require_fit, reseed_all
from curb_envs import checks
from curb_envs.seats.trained import ModelPolicy, require_as_trained
from curb_wrappers import Transition

_RESET = object()
OPEN_ENDED = 1_000_000
"""The length of a model's schedules where no length is planned, as for a seat's rival."""
MOST_ONE_HOT = 10_000_000


def sb3(algorithm: Any, policy: Any = "MlpPolicy", **options: Any) -> Callable[[Role], Any]:
    """What `train` needs to run a Stable-Baselines3 model, which is then at `learner.model`.

    Args:
        algorithm: A class such as `DQN` or `PPO`, or a model that you have built.
        policy: Passed to the class, as are `options`, of which each model gets its own copy. A
            `seed` among them is mixed with the firm's. `learn_options` go to `model.learn`. Once a
            callback there returns False, the model plays on without learning or exploring.
    """
    if not (isinstance(algorithm, type) or is_sb3(algorithm)):
        raise ValueError(f"sb3({algorithm!r}) is not valid: pass a class such as DQN, or a model.")
    if "total_timesteps" in (options.get("learn_options") or {}):
        raise ValueError("learn_options has total_timesteps: give train the steps instead.")
    if not isinstance(algorithm, type):
        unused = [name for name in options if name != "learn_options"]
        named = policy, algorithm.policy_aliases.get(policy)
        if policy != "MlpPolicy" and algorithm.policy_class not in named:
            unused.append("policy")
        if unused:
            raise ValueError(
                f"This {type(algorithm).__name__} is built already, so {', '.join(unused)} would "
                "have no effect: pass them when you build it, or give sb3 the class."
            )
    return partial(SB3Learner, algorithm=algorithm, policy=policy, **options)


def learner_like(model: Any, role: Role) -> "SB3Learner":
    """A learner that trains a copy of `model`."""
    require_fit(model, role)
    require_as_trained(model)
    return SB3Learner(role, copy_of(model, _Seat(role, Turns())))


class _FixedSeed:
    """Only named by learners that release 0.2 or 0.3 pickled."""


class _Seat(gymnasium.Env):
    """The environment as the model sees it: each call waits for `train` to play the step."""

    def __init__(self, role: Role, turns: Turns) -> None:
        # Copies, because the model seeds its spaces and samples from them.
        self.observation_space = copy.deepcopy(role.observation_space)
        self.action_space = copy.deepcopy(role.action_space)
        self.turns = turns
        self.displaced = False

    def reset(self, **_: Any) -> tuple[Any, dict[str, Any]]:
        return self.turns.ask(_RESET), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        step: Transition = self.turns.ask(action)
        return step.next_observation, step.reward, step.terminated, step.truncated, {}


class SB3Learner:
    """Runs a model's own `learn`, one step for each `act`. Build it with `sb3`."""

    _mixed: Sequence[int] = ()
    _log_name: str | None = None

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
        if isinstance(states := role.observation_space, Discrete) and states.n > MOST_ONE_HOT:
            remedy = "it would give each state an input of its own, so use observation='scaled'."
            raise role.misfit("Stable-Baselines3", f"at most {MOST_ONE_HOT:,} states", remedy)
        self._role = role
        self._turns = Turns(own_thread=role.steps is None)
        self._seat = _Seat(role, self._turns)
        given = options.pop("seed", None)
        self._mixed = [] if given is None else [checks.integer("seed", given)]
        seed = _seed_of(role.seed, self._mixed)
        with self._turns.randomness.in_use():
            if isinstance(algorithm, type):
                own = _own_copy(options, seed)
                try:
                    self.model = algorithm(policy, self._seat, seed=seed, **own)
                except AssertionError as error:
                    raise role.misfit(algorithm.__name__, "other settings", str(error)) from error
            else:
                self.model = algorithm
                self._adopt(role)
                self.model.action_noise = _own_copy(self.model.action_noise, seed)
                self.model.set_random_seed(seed)
        _require_updates(self.model, role)
        self._env = self.model.env
        self.name, self.identity = type(self.model).__name__, id(self.model)
        self.greedy = ModelPolicy(self.model, in_sequence=True)
        if role.injected:
            injectable_buffer(self.model)
        self._learn_options = learn_options or {}
        self._stopped = False

    def __deepcopy__(self, memo: dict[int, Any]) -> "SB3Learner":
        own = learner_like(self.model, self._role)
        own._learn_options = self._learn_options
        return own

    def act(self, observation: Any) -> Any:
        if self._seat.displaced:
            raise ValueError(
                f"One {self.name} model is learning in two places at once: give sb3 the class, or "
                "pass rivals=model with keep_learning=True, so that each has its own."
            )
        turns = self._turns
        if not (turns.running or self._stopped):
            self._start()
        if turns.question is _RESET:
            turns.answer(observation)
        if not turns.running:
            return self.greedy(observation)
        return turns.question if np.ndim(turns.question) else int(turns.question)

    def learn(self, transition: Transition) -> None:
        if transition.terminated or transition.truncated:
            self.greedy.reset()
        if self._turns.running:
            self._turns.answer(transition)

    def inject(self, transition: Transition) -> None:
        if not self._stopped:
            add_to_buffer(self.model, [_as_stored(self.model, transition)])

    def reseed(self, seed: np.random.SeedSequence) -> None:
        self._role = replace(self._role, seed=seed)
        with self._turns.randomness.in_use():
            self.model.set_random_seed(_seed_of(seed, self._mixed))

    def close(self) -> None:
        cut_short = self._turns.running
        self._turns.stop()
        self._stopped = False
        self.greedy.reset()
        if cut_short:
            with self._turns.randomness.in_use():
                for callback in self._callbacks():
                    callback.on_training_end()

    def _adopt(self, role: Role) -> None:
        require_fit(self.model, role)
        require_as_trained(self.model)
        if self.model.n_envs != 1:
            raise ValueError(
                f"This {type(self.model).__name__} was built for {self.model.n_envs} environments, "
                "and a firm has one: save it, and load it with env= one seat."
            )
        self._displace()
        self.model.set_env(environment_for(self.model, self._seat))

    def _displace(self) -> None:
        """End any other learner's loop on this model."""
        seat = _seat_of(self.model)
        if seat and seat is not self._seat and seat.turns.running:
            seat.turns.stop()
            seat.displaced = True

    def _start(self) -> None:
        self._displace()
        for callback in _with_children(self._callbacks()):
            seat = _seat_of(getattr(callback, "model", None))
            if seat and seat.turns.running:
                raise ValueError(
                    f"Two models share one {type(callback).__name__}, which would see only the "
                    "later as its `model`: give each firm an sb3(...) with a callback of its own."
                )
        self._turns.start(self._learn)

    def _callbacks(self) -> list[Any]:
        given = self._learn_options.get("callback")
        return [each for each in (given if isinstance(given, list) else [given]) if is_sb3(each)]

    def _learn(self) -> None:
        model = self.model
        # Start from what `train` shows now, not from where an earlier call left off.
        model.set_env(self._env, force_reset=True)
        steps = self._role.steps or OPEN_ENDED
        options = {"reset_num_timesteps": False, **self._learn_options}
        if model.tensorboard_log:
            name = options.get("tb_log_name", self.name)
            self._log_name = self._log_name or _claim(model.tensorboard_log, name, self._role.agent)
            options["tb_log_name"] = self._log_name
        model.learn(steps, **options)
        self._stopped = model.num_timesteps < model._total_timesteps


def _as_stored(model: Any, transition: Transition) -> Transition:
    """A rollout holds what `VecNormalize` gives out, and a replay buffer what it was given."""
    if has_replay(model) or not (normalizer := model.get_vec_normalize_env()):
        return transition
    return transition._replace(
        observation=normalizer.normalize_obs(transition.observation),
        reward=normalised_reward(normalizer, transition.reward),
        next_observation=normalizer.normalize_obs(transition.next_observation),
    )


def _seed_of(seed: np.random.SeedSequence, mixed: Sequence[int]) -> int:
    """A firm's own stream, and the user's seed if there is one, as one number."""
    own = int(seed.generate_state(1)[0])
    return int(np.random.SeedSequence([own, *mixed]).generate_state(1)[0]) if mixed else own


def _own_copy(options: Any, seed: int) -> Any:
    """Noise and schedules have a state, and firms that shared it would move their prices alike."""
    memo: dict[int, Any] = {}
    own = copy.deepcopy(options, memo)
    reseed_all(memo.values(), np.random.SeedSequence(seed))
    return own


def _require_updates(model: Any, role: Role) -> None:
    every = getattr(model, "train_freq", None)
    if role.endless and every and every.unit.value == "episode":
        raise ValueError(
            f"With train_freq=({every.frequency}, 'episode'), {type(model).__name__} would never "
            "be updated, as this market's episode has no end: give it max_cycles, or count steps."
        )


def _with_children(callbacks: list[Any]) -> Iterator[Any]:
    for callback in callbacks:
        yield callback
        yield from _with_children(getattr(callback, "callbacks", []))


def _claim(folder: str, name: str, agent: Any) -> str:
    """A `tb_log_name` that no other model has, in any process. Making its folder claims it."""
    firm = re.sub(r"\W", "_", str(agent))
    for run in itertools.count():
        with suppress(FileExistsError):
            Path(folder, f"{name}_{firm}_run{run}_0").mkdir(parents=True)
            break
    return f"{name}_{firm}_run{run}"


def _seat_of(model: Any) -> _Seat | None:
    """The seat that a model last learned in, if it was one of ours."""
    vector = getattr(getattr(model, "env", None), "unwrapped", None)
    seat = vector.envs[0].unwrapped if vector and hasattr(vector, "envs") else None
    return seat if isinstance(seat, _Seat) else None
