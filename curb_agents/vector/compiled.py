"""The vector environment whose copies one kernel steps. Here its arrays become Gymnasium's."""

from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.vector import AutoresetMode, VectorEnv

from curb_agents.seats.infos import COUNT, FIELDS, PREFIX
from curb_agents.vector.base import Seeds, VectorMarket, VectorStart, VectorStep
from curb_agents.vector.batch import Batch, Single
from curb_envs import checks
from curb_envs.play.memory import Memory, scale_state
from curb_jit import direct, jit
from curb_wrappers import Continuous, Transition


@direct
@jit
def _scale_states(memory: Memory, states: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(states)):
        scale_state(memory, states[row], out[row])


class CompiledVector(VectorMarket, VectorEnv):
    """Copies of `single`, which is taken over, with the results of as many single ones."""

    engine = "compiled"

    def __init__(self, single: Single, num_envs: int, mode: AutoresetMode) -> None:
        env, columns = single.env, single.layout.columns
        self._batch = batch = Batch(single, num_envs)
        super().__init__(single, num_envs, mode)
        self._given, self._ended = batch.plan.given, batch.plan.ended
        # Your part of an array by copy and firm. A seat's has no axis of firms.
        all_firms = len(self._shape) > 1
        firms: Any = batch.plan.firms if all_firms else int(batch.plan.firms[0])
        self._own: Any = np.s_[:, :] if all_firms else np.s_[:, firms]
        self._scaled = not isinstance(env.observation_space(self.agents[0]), Discrete)
        self._columns = {
            key: (self._shape + shape, np.dtype(kind)) for key, (shape, kind) in columns.items()
        }
        self._in_box = None
        if not isinstance(env.action_space(self.agents[0]), Discrete):
            assert isinstance(env, Continuous)
            grid = range(max(self.market.shape))
            self._in_box = np.array([[env.unquote(a, k) for k in grid] for a in self.agents])
        n_firms = self.market.n_firms
        self._ledger = {"profit": firms, self.market.action_name: firms + n_firms}
        if self.market.has_surplus:
            self._ledger["consumer_surplus"] = 0 * firms + 2 * n_firms  # One column, for each firm.
        self._mask_keys = [f"_{key}" for key in self._figures(due=False)]
        self._everyone = np.ones(num_envs, bool)

    def render(self) -> Any:
        """Nothing: with a `render_mode`, the copies go one by one."""
        return (None,) * self.num_envs

    def take_held(self, copy: int) -> list[Transition]:
        """A seat's `take_held`, for one copy."""
        (agent,), latest = self.agents, self._batch.all.latest
        counts, synthetic = latest.counts[self._own], latest.synthetic[self._own]
        first, held = counts["due"][copy], counts["held"][copy]
        counts["held"][copy] = 0
        fields = self._fields(synthetic[copy, first : first + held], 0)
        return [Transition(agent, *transition) for transition in zip(*fields, strict=True)]

    def _reset(self, seeds: Seeds, mask: np.ndarray, options: Any) -> VectorStart:
        self._batch.reset(seeds, mask, checks.reset_options(options, ["start"]).get("start"))
        return self._observations(), self._infos(False, mask)

    def _step(self, actions: Any) -> tuple[VectorStep, bool]:
        batch = self._batch
        ended, due = batch.advance(self._ended)
        rewards, truncated = batch.all.latest.rewards[self._own].copy(), self._ended.astype(bool)
        final: dict[str, Any] = {}
        if ended and self.autoreset_mode is AutoresetMode.SAME_STEP:
            last = np.full(self.num_envs, None)
            seen = self._observations()
            for copy in np.flatnonzero(truncated):
                last[copy] = seen[copy]
            final = {"final_obs": last, "_final_obs": truncated.copy()}
            final |= {"final_info": self._infos(due, truncated), "_final_info": truncated.copy()}
            batch.restart(truncated)
        infos = self._infos(due)
        infos.update(final)
        return (self._observations(), rewards, np.zeros(self.num_envs, bool), truncated, infos), due

    def _learners(self, copy: int) -> dict[str, Any]:
        return self._batch.learners(copy)

    def _observations(self) -> np.ndarray:
        return self._as_seen(self._batch.all.latest.states[self._own])

    def _as_seen(self, states: np.ndarray) -> np.ndarray:
        if not self._scaled:
            return states.copy()
        memory = self._batch.market.game.memory
        scaled = np.empty((states.size, memory.width), np.float32)
        _scale_states(memory, states.flatten(), scaled)
        return scaled.reshape(*states.shape, memory.width)

    def _infos(self, due: bool, mask: np.ndarray | None = None) -> dict[str, Any]:
        """New infos for the copies in `mask`, or all. One array is the mask of every entry."""
        infos = self._figures(due)
        if mask is not None:
            for array in infos.values():
                array[~mask] = 0
        mask = self._everyone if mask is None else mask
        infos.update(dict.fromkeys(self._mask_keys, mask.copy()))
        return infos

    def _figures(self, due: bool) -> dict[str, Any]:
        own, latest = self._own, self._batch.all.latest
        infos = {key: latest.ledger[:, columns].copy() for key, columns in self._ledger.items()}
        for remedy, core in self._batch.remedies:
            for key, figure in remedy.figures(core).items():
                infos[key] = figure[own].copy()
        infos[COUNT] = np.zeros(self._shape, np.int64)
        for key, column in self._columns.items():
            infos[key] = np.zeros(*column)
        if due:
            counts = infos[COUNT][...] = latest.counts["due"][own]
            where = np.nonzero(np.arange(counts.max()) < counts[..., None])
            fields = self._fields(latest.synthetic[own][where], where[1] if len(where) > 2 else 0)
            for field, values in zip(FIELDS, fields, strict=True):
                infos[PREFIX + field][where] = values
        return infos

    def _fields(self, synthetic: np.ndarray, places: Any) -> tuple[np.ndarray, ...]:
        """The `FIELDS` of transitions, as the agents in these `places` see and play."""
        seen, following = self._as_seen(synthetic["state"]), self._as_seen(synthetic["following"])
        actions = synthetic["action"].copy()
        actions = actions if self._in_box is None else self._in_box[places, actions]
        return seen, actions, synthetic["reward"].copy(), following, synthetic["terminated"].copy()
