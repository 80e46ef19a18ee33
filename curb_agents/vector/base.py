"""What a vector environment of this package does, and the plain one, which steps seats in turn."""

import copy as copying
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import batch_space
from gymnasium.wrappers import RenderCollection

from curb_agents.seats.infos import COUNT, PREFIX, has_reader, injected_in, warns_of_unread
from curb_agents.seats.learning import AllFirms
from curb_agents.vector.batch import Single, bytes_of
from curb_agents.vector.inputs import ActionReader, mask_of, require_room, seeds_of
from curb_envs import checks
from curb_envs.play.env import Info, Options
from curb_wrappers import Transition
from curb_wrappers.unread import UnreadCheck

Seeds = list[int | None]
VectorStart = tuple[np.ndarray, Info]
VectorStep = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Info]


class VectorMarket(VectorEnv):
    """Copies of a CURB seat, or of all firms of a market. See `docs/reference/vectors.md`.

    Its subclasses name `VectorEnv` again, because skrl looks at direct bases only.

    Attributes:
        engine: `"compiled"` if one kernel steps all copies, or `"python"` if they go one by one.
        obstacle: What keeps it from being compiled, or None.
        market: The stage game.
        agents: Those that you play.
        unread: What warns if `injected_in` is never called.
    """

    engine: str
    obstacle: str | None = None

    def __init__(self, single: Single, num_envs: int, mode: AutoresetMode) -> None:
        self.num_envs, self.autoreset_mode = num_envs, mode
        self.metadata = {**single.metadata, "autoreset_mode": mode}
        self.render_mode = single.render_mode
        self.single_observation_space = single.observation_space
        self.single_action_space = single.action_space
        self.observation_space = batch_space(single.observation_space, num_envs)
        self.action_space = batch_space(single.action_space, num_envs)
        self.market, self.agents = single.env.unwrapped.market, single.agents
        self._shape = (num_envs, len(self.agents)) if isinstance(single, AllFirms) else (num_envs,)
        self.unread = UnreadCheck("Give envs.unwrapped.injected(infos, copy) to your learners.")
        self._warn_unread = warns_of_unread(single.env)
        self._reader = ActionReader(single.env, self.agents, self._shape)
        self._given = np.zeros((num_envs, len(self.agents)), np.int64)
        self._ended = np.zeros(num_envs, np.uint8)
        self._started = False

    def reset(self, *, seed: Any = None, options: Options = None) -> VectorStart:
        """Reset all copies, or those in `options["reset_mask"]`. A seed counts up, or is a list."""
        seeds = seeds_of(seed, self.num_envs)
        mask, options = mask_of(options, self.num_envs, self._started)
        if not self._started:
            # Only now, so that copies of this whole environment do not draw alike.
            drawn = np.random.default_rng().integers(2**63, size=self.num_envs).tolist()
            seeds = [d if s is None else s for s, d in zip(seeds, drawn, strict=True)]
        start = self._reset(seeds, mask, options)
        if seed is not None:
            super().reset(seed=seeds[0])
        self._started = True
        return start

    def step(self, actions: Any) -> VectorStep:
        checks.in_play(self.agents, self._started)
        if self.autoreset_mode is AutoresetMode.DISABLED and self._ended.any():
            raise RuntimeError(
                f"step() was called after the episode of copy {self._ended.argmax()} ended, and "
                "autoreset is disabled: call reset(options={'reset_mask': truncated}) first."
            )
        self.check(actions)
        step, due = self._step(actions)
        if due:
            self.unread.note(has_reader() or not self._warn_unread)
        return step

    def check(self, actions: Any) -> None:
        """Refuse actions that `step` would refuse."""
        self._reader.read(actions, self._ended, self._given)

    def call(self, name: str) -> Any:
        """`render()`, as skrl asks for it."""
        if name != "render":
            raise ValueError(f"call({name!r}) needs make_vec(..., vectorization_mode='sync').")
        return self.render()

    def injected(self, infos: Mapping[str, Any], copy: int) -> list[Transition]:
        """The synthetic transitions for one copy in a step's `infos`, each naming its agent."""
        copy = checks.integer("copy", copy, at_most=self.num_envs - 1)
        found = []
        for part in filter(None, (infos.get("final_info"), infos)):
            for place, agent in enumerate(self.agents):
                where = (copy, place)[: len(self._shape)]
                own = {key: part[key][where] for key in part if key.startswith(PREFIX)}
                found += [each._replace(agent=agent) for each in injected_in(own)]
        return found

    def learners(self, copy: int) -> dict[str, Any]:
        """The rivals that learn in one copy, by agent. They are copies, as they stand."""
        checks.in_play(self.agents, self._started)
        return self._learners(checks.integer("copy", copy, at_most=self.num_envs - 1))

    def _reset(self, seeds: Seeds, mask: np.ndarray, options: Any) -> VectorStart:
        raise NotImplementedError

    def _step(self, actions: Any) -> tuple[VectorStep, bool]:
        """A step whose `actions` are also in `_given`, and whether it has synthetic transitions."""
        raise NotImplementedError

    def _learners(self, copy: int) -> dict[str, Any]:
        raise NotImplementedError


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
        self._sync = SyncVectorEnv([lambda: first, *[make] * (num_envs - 1)], autoreset_mode=mode)
        self._sync.env_fns = []  # Spent, and in the way of pickling.
        self._sync._rewards = np.zeros(self._shape)  # It expects one reward from each copy.
        self.envs = self._sync.envs
        self._warn_unread &= isinstance(first, AllFirms)  # A seat warns by itself.

    def collect_frames(self) -> None:
        """Have each copy render a list of its frames, as `gymnasium.make` does for one seat."""
        self.envs[:] = map(RenderCollection, self.envs)
        self.render_mode = self.envs[0].render_mode

    def render(self) -> Any:
        return self._sync.render()

    def close_extras(self, **kwargs: Any) -> None:
        if hasattr(self, "_sync"):  # Gymnasium 1.2 also closes one whose making was refused.
            self._sync.close(**kwargs)

    def _reset(self, seeds: Seeds, mask: np.ndarray, options: Any) -> VectorStart:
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
        step = self._sync.step(np.asarray(actions))
        _, _, terminated, truncated, infos = step
        if self.autoreset_mode is not AutoresetMode.SAME_STEP:
            self._ended[:] = terminated | truncated
        return step, any(part[COUNT].any() for part in (infos, infos.get("final_info", infos)))

    def _learners(self, copy: int) -> dict[str, Any]:
        return copying.deepcopy(getattr(self.envs[copy].unwrapped, "learners", {}))
