"""What a vector environment of this package does, whichever engine steps it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from curb_agents.seats.infos import PREFIX, WatchedInfo, injected_in
from curb_agents.vector.batch import Single
from curb_agents.vector.firms import AllFirms
from curb_agents.vector.inputs import ActionReader, mask_of, require_in_play, seeds_of
from curb_envs import checks
from curb_wrappers import Transition
from curb_wrappers.curb.unread import UnreadCheck, WatchedTransitions

VectorStep = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]


class VectorMarket(VectorEnv):
    """Copies of a `-v1` seat, or of all firms of a market. See `docs/vector.md`.

    Its subclasses name `VectorEnv` again, because skrl looks at direct bases only.

    Attributes:
        engine: `"compiled"` if one kernel steps all copies, or `"python"` if they go one by one.
        obstacle: What keeps it from being compiled, or None.
        market: The stage game.
        agents: Those that you play.
        unread: Whether anything reads the synthetic transitions.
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
        self._reader = ActionReader(single.env, self.agents, self._shape)
        self._given = np.zeros((num_envs, len(self.agents)), np.int64)
        self._ended = np.zeros(num_envs, np.uint8)
        self._started = False

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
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
        require_in_play(self._started, self._ended, self.autoreset_mode)
        self.check(actions)
        step, due = self._step(actions)
        if not due:
            return step
        infos, watched = step[4], WatchedTransitions.of((), self.unread)
        if "final_info" in infos:
            infos["final_info"] = WatchedInfo.of(infos["final_info"], watched)
        return *step[:4], WatchedInfo.of(infos, watched)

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
        copy, found = checks.integer("copy", copy, at_most=self.num_envs - 1), []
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

    def _reset(
        self, seeds: list[int | None], mask: np.ndarray, options: Any
    ) -> tuple[np.ndarray, dict[str, Any]]:
        raise NotImplementedError

    def _step(self, actions: Any) -> tuple[VectorStep, bool]:
        """A step whose `actions` are also in `_given`, and whether it has synthetic transitions."""
        raise NotImplementedError

    def _learners(self, copy: int) -> dict[str, Any]:
        raise NotImplementedError
