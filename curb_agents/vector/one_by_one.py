"""The vector environment for what the kernel cannot run: single ones, stepped in turn."""

import copy as copying
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.wrappers import RenderCollection

from curb_agents.seats.infos import COUNT
from curb_agents.vector.base import VectorMarket, VectorStep
from curb_agents.vector.batch import Single, bytes_of
from curb_agents.vector.inputs import require_room
from curb_envs import checks
from curb_wrappers import find_curb


class PythonVector(VectorMarket, VectorEnv):
    """Gymnasium's `SyncVectorEnv` of `first`, and of as many more as needed from `make`.

    Attributes:
        envs: The copies.
    """

    engine = "python"

    def __init__(
        self,
        first: Single,
        make: Callable[[], Single],
        num_envs: int,
        mode: AutoresetMode,
        obstacle: str | None,
    ) -> None:
        require_room(num_envs, bytes_of(first))
        super().__init__(first, num_envs, mode)
        self.obstacle, self._market_env = obstacle, first.env.unwrapped
        self.unread.read = bool((curb := find_curb(first.env)) and curb.callbacks)
        self._sync = SyncVectorEnv([lambda: first, *[make] * (num_envs - 1)], autoreset_mode=mode)
        self._sync.env_fns = []  # Spent, and in the way of pickling.
        self._sync._rewards = np.zeros(self._shape)  # It expects one reward from each copy.
        self.envs = self._sync.envs

    def collect_frames(self) -> None:
        """Have each copy render a list of its frames, as `gymnasium.make` does for one seat."""
        self.envs[:] = map(RenderCollection, self.envs)
        self.render_mode = self.envs[0].render_mode

    def render(self) -> Any:
        return self._sync.render()

    def close_extras(self, **kwargs: Any) -> None:
        self._sync.close(**kwargs)

    def _reset(
        self, seeds: list[int | None], mask: np.ndarray, options: Any
    ) -> tuple[np.ndarray, dict[str, Any]]:
        if options is not None:
            # The others may be for a wrapper of the user's.
            known = [*options] if isinstance(options, Mapping) else ["start"]
            if (start := checks.reset_options(options, known).get("start")) is not None:
                self._market_env.joint_number(start)
        options = options if mask.all() else {**options, "reset_mask": mask}
        opening = self._sync.reset(seed=seeds, options=options)
        self._ended[mask] = False
        return opening

    def _step(self, actions: Any) -> tuple[VectorStep, bool]:
        step = *_, terminated, truncated, infos = self._sync.step(np.asarray(actions))
        if self.autoreset_mode is not AutoresetMode.SAME_STEP:
            self._ended[:] = terminated | truncated
        return step, any(part[COUNT].any() for part in (infos, infos.get("final_info", infos)))

    def _learners(self, copy: int) -> dict[str, Any]:
        return copying.deepcopy(getattr(self.envs[copy].unwrapped, "learners", {}))
