"""Copies of a CURB seat as a vector environment of Stable-Baselines3."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from curb_agents.seats.infos import COUNT, PREFIX
from curb_agents.seats.registry import VECTOR
from curb_agents.vector.base import PythonVector
from curb_agents.vector.compiled import CompiledVector
from curb_envs import checks
from curb_wrappers import Transition


def sb3_vec_env(env_id: str, n_envs: int, seed: int | None = None, **options: Any) -> VecEnv:
    """`n_envs` seats as a `VecEnv`, with the results of a `DummyVecEnv` of single ones.

    Its `engine` and `obstacle` say whether one kernel steps them all, and if not, why.

    Args:
        env_id: Of a CURB seat.
        n_envs: How many copies.
        seed: For the first reset. A model's own `seed` replaces it.
        options: The seat's arguments, and `engine`.

    Example:
        >>> seats = sb3_vec_env("curb_agents:curb/BertrandCURB-v1", 8, observation="scaled")
        >>> seats.engine, seats.reset().shape
        ('compiled', (8, 2))
    """
    spec = gymnasium.spec(env_id.rpartition(":")[2] if isinstance(env_id, str) else repr(env_id))
    if spec.vector_entry_point != VECTOR:
        raise ValueError(
            f"env_id={env_id!r} is not a CURB seat: use one such as "
            "'curb_agents:curb/BertrandCURB-v1', or Stable-Baselines3's make_vec_env."
        )
    if "autoreset_mode" in options:
        raise ValueError("A VecEnv always resets in the same step: leave out autoreset_mode.")
    seed = None if seed is None else checks.integer("seed", seed)
    seats: Any = gymnasium.make_vec(spec, n_envs, autoreset_mode=AutoresetMode.SAME_STEP, **options)
    vector = CompiledVecEnv(seats) if isinstance(seats, CompiledVector) else PythonVecEnv(seats)
    if seed is not None:
        vector.seed(seed)
    return vector


class PythonVecEnv(DummyVecEnv):
    """The seats of a vector environment that goes one by one."""

    def __init__(self, seats: PythonVector) -> None:
        super().__init__([partial(seats.envs.__getitem__, copy) for copy in range(seats.num_envs)])
        self.engine, self.obstacle, self._seats = seats.engine, seats.obstacle, seats

    def step_wait(self) -> Any:
        self._seats.check(self.actions)
        return super().step_wait()


class CompiledVecEnv(VecEnv):
    """A compiled vector environment that resets in the same step.

    A copy has no object of its own. `get_attr` offers `latest`, `learners`, `market`, the spaces
    and `render_mode`; `env_method` offers `take_held`.
    """

    def __init__(self, seats: CompiledVector) -> None:
        self.seats, self.engine, self.obstacle = seats, seats.engine, seats.obstacle
        seats.unread.how = "Pass callback=curb_agents.InjectionCallback() to learn()."
        self._seen: Any = None
        self._actions: Any = None
        self._latest: tuple[np.ndarray, ...] = ()
        super().__init__(seats.num_envs, seats.single_observation_space, seats.single_action_space)

    def reset(self) -> np.ndarray:
        groups = np.unique([repr(each) for each in self._options], return_inverse=True)[1]
        if self._seen is None and groups.any():
            self.seats.reset()  # The first reset must be of all.
        for group in range(groups.max() + 1):
            mask = groups == group
            options = {**self._options[mask.argmax()], "reset_mask": mask}
            seen, infos = self.seats.reset(seed=self._seeds, options=options)
            self._note_resets(infos, mask)
        self._reset_seeds()
        self._reset_options()
        self._seen = seen.copy()
        return seen

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        seen, rewards, _, dones, together = self.seats.step(self._actions)
        infos, following = _apart(together), seen.copy()
        if dones.any():
            self._note_resets(together, dones)
            last = _apart(together["final_info"])
            for copy in np.flatnonzero(dones).tolist():
                following[copy] = observation = together["final_obs"][copy]
                infos[copy] = last[copy]
                infos[copy]["terminal_observation"] = observation
        for info, done in zip(infos, dones.tolist(), strict=True):
            info["TimeLimit.truncated"] = done
        self._latest = self._seen, np.array(self._actions), rewards, following, dones.copy()
        self._seen = seen.copy()
        return seen, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.seats.close()

    def has_attr(self, attr_name: str) -> bool:
        return attr_name in self._members()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if not (member := self._members().get(attr_name)):
            raise AttributeError(_lacks(f"has no {attr_name!r}"))
        return [member(range(self.num_envs)[copy]) for copy in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(_lacks(f"cannot be given {attr_name}={value!r:.80}"))

    def env_method(
        self, method_name: str, *arguments: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        return [method(*arguments, **keywords) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _members(self) -> dict[str, Callable[[int], Any]]:
        seats = self.seats
        return {
            "latest": self._latest_of,
            "learners": seats.learners,
            "take_held": lambda copy: partial(seats.take_held, copy),
            "market": lambda _: seats.market,
            "render_mode": lambda _: seats.render_mode,
            "observation_space": lambda _: seats.single_observation_space,
            "action_space": lambda _: seats.single_action_space,
        }

    def _latest_of(self, copy: int) -> Transition | None:
        if not self._latest:
            return None
        seen, action, reward, following, done = (part[copy] for part in self._latest)
        return Transition(self.seats.agents[0], seen, action, reward, following, False, bool(done))

    def _note_resets(self, together: dict[str, Any], mask: np.ndarray) -> None:
        infos = _apart(together)
        for copy in np.flatnonzero(mask).tolist():
            self.reset_infos[copy] = infos[copy]


def _apart(together: Any) -> list[dict[str, Any]]:
    """Each copy's info."""
    arrays = {k: v for k, v in together.items() if not k.startswith(("_", "final_"))}
    numbers = {key: array.tolist() for key, array in arrays.items() if array.ndim == 1}
    # To make new zeros for each copy would take longer than all the rest of its step.
    blank = {
        key: np.broadcast_to(np.zeros((), array.dtype), array.shape[1:])
        for key, array in arrays.items()
        if key.startswith(PREFIX) and key != COUNT
    }
    infos: list[dict[str, Any]] = [blank.copy() for _ in numbers[COUNT]]
    for key, values in numbers.items():
        for info, value in zip(infos, values, strict=True):
            info[key] = value
    for copy in np.flatnonzero(arrays[COUNT]).tolist():
        infos[copy] |= {key: arrays[key][copy] for key in blank}
    return infos


def _lacks(what: str) -> str:
    return f"A copy of a compiled seat {what}: pass engine='python' for seats that are objects."
