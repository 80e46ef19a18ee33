"""Saving and loading, as the built-in learners share it."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from curb_agents import archives
from curb_agents.learners.protocol import Role
from curb_envs.play.memory import Memory
from curb_jit import Arrays


class StoredLearner(ABC):
    """A learner whose whole state is arrays, so that a loaded one goes on exactly as it would."""

    kind: ClassVar[str]
    batch: ClassVar[int] = 1
    """How many runs of a sweep to hand out together."""
    checkpoint_every: ClassVar[int] = 50_000_000
    """The steps between a sweep's checkpoints: at most about half a minute of work."""
    settings: dict[str, Any]

    def __init__(self, role: Role) -> None:
        self.role = role
        self.observation_space: Any = role.observation_space
        self.action_space: Any = role.action_space
        self.rng = np.random.default_rng(role.seed)

    @abstractmethod
    def arrays(self) -> Arrays:
        """The live arrays that change in training."""

    def snapshot(self) -> Arrays:
        return {**self.arrays(), "rng": archives.rng_state(self.rng)}

    def restore(self, arrays: Arrays) -> None:
        """Go back to a snapshot."""
        archives.restore(self.arrays(), arrays)
        archives.set_rng_state(self.rng, arrays["rng"])

    def stored(self) -> tuple[dict[str, Any], Arrays]:
        """All that makes it what it is: a header that JSON can hold, and arrays."""
        role, arrays = self.role, self.snapshot()
        header = {
            "agent": str(role.agent),
            "observation_space": archives.describe_space(role.observation_space),
            "action_space": archives.describe_space(role.action_space),
            "aggressive": role.aggressive,
            "memory": role.memory and role.memory[:3],
            "reward_scale": role.reward_scale,
            "settings": self.settings,
        }
        if role.memory:
            arrays["scaled_signals"] = role.memory.scaled_signals
            arrays |= {"digits": role.memory.digits} if len(role.memory.digits) else {}
        if role.on_move is not None:
            arrays["on_move"] = role.on_move
        return header, arrays

    @classmethod
    def from_stored(cls, header: dict[str, Any], arrays: Arrays, **options: Any) -> Self:
        """The learner that was `stored`. What is missing raises a `KeyError`."""
        memory = header["memory"]
        tables = [arrays[name] for name in ("scaled_signals", "digits") if name in arrays]
        if memory and not tables:
            raise KeyError("scaled_signals")
        role = Role(
            header["agent"],
            archives.make_space(header["observation_space"]),
            archives.make_space(header["action_space"]),
            aggressive=header["aggressive"],
            memory=memory and Memory(*memory, *tables),
            reward_scale=header.get("reward_scale"),
            on_move=arrays.get("on_move"),
        )
        learner = cls(role, **{**header["settings"], **options})
        learner.restore(arrays)
        return learner

    def save(self, path: Path | str) -> None:
        """Write the learner to an `.npz` archive."""
        archives.save(path, self.kind, *self.stored())

    @classmethod
    def load(cls, path: Path | str, **options: Any) -> Self:
        """Read a saved learner. `options`, such as `device`, go to its constructor."""
        try:
            return cls.from_stored(*archives.load(path, cls.kind), **options)
        except KeyError as error:
            raise archives.DamagedFileError(f"{path} lacks {error}: save it again.") from None
