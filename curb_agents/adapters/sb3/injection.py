"""Synthetic transitions into the replay buffer of a Stable-Baselines3 model."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from curb_agents.extras import require
from curb_agents.training.teaching import warn_penalty_only
from curb_envs.seats import lens
from curb_envs.seats.lens import Lens, alike
from curb_wrappers import Transition

require("stable_baselines3")

from stable_baselines3.common.buffers import ReplayBuffer  # noqa: E402
from stable_baselines3.common.callbacks import BaseCallback  # noqa: E402


def has_replay(model: Any) -> bool:
    return getattr(model, "replay_buffer", None) is not None


class BufferWriter:
    """Adds transitions to a model's buffer, which takes one per vector environment at a time."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.waiting: list[Transition] = []
        buffer = model.replay_buffer
        # Both of these read a transition's future from the rows stored after it.
        if buffer.optimize_memory_usage:
            raise ValueError(
                "Injection would corrupt a replay buffer with optimize_memory_usage=True: "
                "set it to False, or use injection=None."
            )
        if type(buffer) is not ReplayBuffer:
            raise ValueError(
                f"Injection is not safe in a {type(buffer).__name__}: use the stock ReplayBuffer "
                "with n_steps=1, or injection=None."
            )

    def add(self, transitions: Iterable[Transition]) -> None:
        buffer = self.model.replay_buffer
        count = buffer.n_envs
        for transition in transitions:
            if np.shape(transition.observation) != buffer.observation_space.shape:
                raise ValueError(
                    f"The seat injects observations of shape {np.shape(transition.observation)}, "
                    f"but the model observes {buffer.observation_space}: transform observations "
                    "inside CURB, or use injection=None."
                )
            self.waiting.append(transition)
        while len(self.waiting) >= count:
            row, self.waiting = self.waiting[:count], self.waiting[count:]
            _, seen, actions, rewards, following, ends, _ = map(np.array, zip(*row, strict=True))
            if isinstance(self.model.action_space, Box):
                actions = self.model.policy.scale_action(actions)
            buffer.add(seen, following, actions, rewards, ends, [{}] * count)


class _Passage:
    """The way from one seat to a model's buffer, through whatever wrappers lie between.

    What is made of a synthetic step is checked on the real step that it came with.
    """

    def __init__(self, vector: Any, index: int) -> None:
        self._vector, self._index = vector, index
        self._env = vector.unwrapped.envs[index] if hasattr(vector.unwrapped, "envs") else None
        self._origin: tuple[Any, Any] = None, None
        self._hidden_observations = self._hidden(lens.OBSERVATIONS)
        for what, kinds in (("rewards", lens.REWARDS), ("actions", lens.ACTIONS)):
            if self._hidden(kinds):
                raise _refusal(f"in another process changes {what}", "use DummyVecEnv")

    def carry(self, synthetic: list[Transition], real: Transition) -> list[Transition]:
        """The seat's `synthetic` transitions in the terms in which the model stores `real`."""
        (bare,) = self._vector.get_attr("latest", self._index)
        through = Lens(self._env)
        if not alike(through.reward(bare.reward), real.reward):
            raise _refusal(
                f"turned the reward {bare.reward:.6g} into {real.reward:.6g}",
                "use a gymnasium.RewardWrapper, NormalizeReward or VecNormalize",
            )
        if not (through.noisy_actions or alike(through.action(real.action), bare.action)):
            raise _refusal(
                f"turned the action {real.action} into {bare.action}",
                "use a gymnasium.ActionWrapper",
            )
        mapped = through.observation(bare.next_observation)
        exact = not self._hidden_observations and alike(mapped, real.next_observation)
        # Most recipes stay in the state of this injection or an earlier one, which the model saw.
        known = [(bare.next_observation, mapped if exact else real.next_observation), self._origin]

        def as_seen(observation: Any) -> Any:
            for raw, seen in known:
                if np.array_equal(raw, observation):
                    return seen
            if not exact:
                raise _refusal(
                    "changes observations in a way that hides a synthetic step's next state",
                    "use a recipe that leaves the state unchanged, such as 'nash'",
                )
            return through.observation(observation)

        carried = []
        for each in synthetic:
            action = through.action_for(each.action)
            if action is None:
                raise _refusal(
                    f"offers no known way to play the injected action {each.action}",
                    "keep every action within reach, or for a Box pass continuous=True",
                )
            self._origin = each.observation, as_seen(each.observation)
            carried.append(
                each._replace(
                    observation=self._origin[1],
                    action=action,
                    reward=through.reward(each.reward),
                    next_observation=as_seen(each.next_observation),
                )
            )
        return carried

    def _hidden(self, kinds: tuple[type, ...]) -> bool:
        return self._env is None and any(
            self._vector.env_is_wrapped(kind, self._index)[0] for kind in kinds
        )


def _refusal(fault: str, remedy: str) -> ValueError:
    return ValueError(
        f"A wrapper round the seat {fault}, so synthetic transitions cannot be made to match the "
        f"real ones: {remedy}, or pass curb={{'injection': None}}."
    )


class InjectionCallback(BaseCallback):
    """Pass to `model.learn` on a CURB seat, to store what the seat injects.

    The transitions travel in each step's info, so any vector environment serves. They are stored as
    the wrappers round the seat would show them; where that cannot be known, it is an error.
    """

    def __init__(self) -> None:
        super().__init__()
        self._writer: BufferWriter | None = None
        self._passages: dict[int, _Passage] = {}
        self._due: list[Transition] = []

    def _init_callback(self) -> None:
        self._passages = {}
        if not has_replay(self.model):
            self._writer = None
            warn_penalty_only(type(self.model).__name__)
        elif self._writer is None or self._writer.model is not self.model:
            self._writer = BufferWriter(self.model)

    def _on_step(self) -> bool:
        # The model stores a real step after this call, so synthetic ones wait for the next.
        self._on_rollout_end()
        for index, info in enumerate(self.locals["infos"]):
            if "injected" not in info:
                raise ValueError(
                    "InjectionCallback found no info['injected']: make the environment with an id "
                    "such as 'curb_agents:curb/BertrandCURB-v0'."
                )
            synthetic = list(info["injected"])
            if synthetic and self._writer:
                self._due += self._carry(index, synthetic)
        return True

    def _on_rollout_end(self) -> None:
        if self._writer and self._due:
            self._writer.add(self._due)
        self._due = []

    def _on_training_end(self) -> None:
        self._on_rollout_end()

    def _carry(self, index: int, synthetic: list[Transition]) -> list[Transition]:
        vector, step = self.training_env, self.locals
        if not vector.has_attr("latest"):
            return synthetic
        seen, rewards = step["new_obs"], step["rewards"]
        last = step["infos"][index].get("terminal_observation")
        # The buffer holds what VecNormalize was given, and normalises it as it is sampled.
        if normalizer := self.model.get_vec_normalize_env():
            seen, rewards = normalizer.get_original_obs(), normalizer.get_original_reward()
            last = None if last is None else normalizer.unnormalize_obs(last)
        following = np.copy(seen[index] if last is None else last)
        real = Transition(None, None, step["actions"][index], rewards[index], following)
        if index not in self._passages:
            self._passages[index] = _Passage(vector, index)
        return self._passages[index].carry(synthetic, real)
