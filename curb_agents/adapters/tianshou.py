"""Tianshou: `FirmsVectorEnv` for firms that all learn; `InjectingBuffer` for it or for seats."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any
from weakref import WeakSet

import gymnasium
import numpy as np
from pettingzoo import ParallelEnv

from curb_agents.adapters.parallel import BARE, missing_infos
from curb_agents.adapters.through_wrappers import ThroughWrappers, outcome
from curb_agents.seats.infos import COUNT, injected_in, note_reader, warns_of_unread
from curb_agents.training.transitions import injected_after, require_injection
from curb_envs import checks
from curb_wrappers import Transition

checks.installed("tianshou", "tianshou")

from tianshou.data import Batch, PrioritizedVectorReplayBuffer, VectorReplayBuffer  # noqa: E402
from tianshou.data.buffer.manager import ReplayBufferManager  # noqa: E402
from tianshou.env import BaseVectorEnv, DummyVectorEnv  # noqa: E402

_BUFFERS: WeakSet[Any] = WeakSet()
"""The injecting buffers of this program. A vector without one of its own may be there for tests."""


class _Firm(gymnasium.Env):
    """What Tianshou asks of each environment in a vector: its spaces."""

    def __init__(self, game: ParallelEnv, agent: Any) -> None:
        self.observation_space = game.observation_space(agent)
        self.action_space = copy.deepcopy(game.action_space(agent))


@dataclass
class _Injected:
    """A firm's synthetic transitions and real step, as one value that a `Batch` leaves whole."""

    transitions: list[Transition]
    bare: Transition


class FirmsVectorEnv(DummyVectorEnv):
    """Parallel games for Tianshou's multi-agent algorithms, with each firm as one environment.

    Tianshou's own `PettingZooEnv` takes firms in turn, and so files the first firm's reward and
    next state under the last firm's step. Here all move at once, and each has its own trajectory.
    Pass this as the `env` of both the collector and the algorithm. A step of a game with two firms
    counts as two steps, and an episode as two episodes.

    Args:
        env_fns: A function that makes the game, for each copy of it.
    """

    def __init__(self, env_fns: Sequence[Callable[[], ParallelEnv]]) -> None:
        self.games = [make() for make in env_fns]
        if not self.games or not all(isinstance(game, ParallelEnv) for game in self.games):
            raise ValueError(f"env_fns made {self.games}: give functions that make a ParallelEnv.")
        if len({id(game.unwrapped) for game in self.games}) < len(self.games):
            raise ValueError("env_fns gave one market several times: let each make a new one.")
        require_injection(self.games[0], {})
        self.agents = list(self.games[0].possible_agents)
        self.agent_idx = {agent: firm for firm, agent in enumerate(self.agents)}
        super().__init__([partial(_Firm, game, a) for game in self.games for a in self.agents])

    def reset(self, env_id: Any = None, **options: Any) -> tuple[np.ndarray, np.ndarray]:
        seed, rows = options.pop("seed", None), []
        for number in self._games_of(env_id):
            own = None if seed is None else seed + number
            seen, infos = self.games[number].reset(seed=own, **options)
            rows += [({"agent_id": a, "obs": seen[a]}, infos[a]) for a in self.agents]
        observations, infos = map(np.array, zip(*rows, strict=True))
        return observations, infos

    def step(self, action: Any, id: Any = None) -> Any:
        count, rows = len(self.agents), []
        for place, number in enumerate(self._games_of(id)):
            joint = dict(zip(self.agents, action[place * count :], strict=False))
            seen, rewards, terminations, truncations, infos = self.games[number].step(joint)
            paid = [rewards[agent] for agent in self.agents]
            injected = _injected(self.games[number], joint, rewards, seen)
            for firm, agent in enumerate(self.agents):
                info = {**infos[agent], "env_id": number * count + firm}
                info["injected"] = injected.get(agent, False)
                view = {"agent_id": agent, "obs": seen[agent]}
                rows.append((view, paid, terminations[agent], truncations[agent], info))
        return tuple(map(np.array, zip(*rows, strict=True)))

    def seed(self, seed: int | list[int] | None = None) -> list[Any]:
        """Seed each game, and the sampling of each firm's actions."""
        seeds = np.random.SeedSequence(seed).generate_state(len(self)).tolist()
        for space, own in zip(self.action_space, seeds, strict=True):
            space.seed(own)
        for game, own in zip(self.games, seeds[:: len(self.agents)], strict=True):
            game.reset(seed=own + 1)
        return [[own] for own in seeds]

    def render(self, **_: Any) -> list[Any]:
        return [game.render() for game in self.games]

    def close(self) -> None:
        super().close()
        for game in self.games:
            game.close()

    def _games_of(self, env_id: Any) -> list[int]:
        asked, count = list(self._wrap_id(env_id)), len(self.agents)
        numbers = [int(first) // count for first in asked[::count]]
        if asked != [number * count + firm for number in numbers for firm in range(count)]:
            raise ValueError(
                f"Environments {list(map(int, asked))} are not whole games of {count} firms: "
                f"collect a multiple of {count} episodes, in games that all firms play to the end."
            )
        return numbers


def _injected(game: ParallelEnv, joint: Any, rewards: Any, seen: Any) -> dict[Any, _Injected]:
    found = {}
    for agent in game.possible_agents:
        if made := injected_after(game, agent, joint[agent], rewards[agent], seen[agent]):
            found[agent] = _Injected(made, outcome(joint[agent], rewards[agent], seen[agent]))
    if found and not _BUFFERS and warns_of_unread(game):
        raise ValueError(
            "CURB injects synthetic transitions, and no buffer would store them: give the "
            "collector an InjectingBuffer. To evaluate only, pass warn_unread=False to CURB."
        )
    return found


class _Injecting(ReplayBufferManager):
    """A buffer that also stores CURB's synthetic transitions, for off-policy learners.

    They follow the real step that brought them, with `info.synthetic` set. That step and each of
    them count as truncated, so that no n-step return runs from one into another. The statistics of
    episodes leave them out.

    Args:
        total_size: As for `VectorReplayBuffer`, as are `options`.
        envs: A `FirmsVectorEnv`, or a vector environment of CURB seats.
    """

    def __init__(self, total_size: int, envs: BaseVectorEnv, **options: Any) -> None:
        self.set_env(envs)
        if options.get("stack_num", 1) > 1 or options.get("ignore_obs_next"):
            raise ValueError(
                "Injection would corrupt a buffer that reads a row's past or future from its "
                "neighbours: leave out stack_num and ignore_obs_next, or use injection=None."
            )
        super().__init__(total_size, len(envs), **options)

    def set_env(self, envs: BaseVectorEnv) -> None:
        """Name the seats that a loaded or copied buffer collects from, to follow their wrappers."""
        if not isinstance(envs, BaseVectorEnv):
            raise checks.invalid("envs", envs, "pass the vector environment itself")
        self._envs: Any = envs
        self._wrappers = {}
        _BUFFERS.add(self)
        note_reader()
        if not isinstance(envs, FirmsVectorEnv):
            envs.set_env_attr("warn_unread", False)  # A spawned worker cannot see us read.

    @cached_property
    def _wrappers(self) -> dict[int, ThroughWrappers]:
        return {}  # For a buffer that release 0.2 stored.

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_envs": None, "_wrappers": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _BUFFERS.add(self)

    def save_hdf5(self, path: str, compression: str | None = None) -> None:
        # Tianshou writes `__dict__` itself, so it is given a copy without the environments.
        ReplayBufferManager.save_hdf5(copy.copy(self), path, compression)

    def add(self, batch: Any, buffer_ids: Any = None) -> Any:
        key = "injected" if isinstance(batch.obs, Batch) and "agent_id" in batch.obs else COUNT
        if key not in batch.info:
            raise missing_infos("a FirmsVectorEnv, or as a '-v1' seat")
        if key == COUNT and self._envs is None:
            raise ValueError(
                "A loaded or copied buffer does not know its seats, and so not the wrappers that "
                "their synthetic transitions must pass through: call buffer.set_env(envs) first."
            )
        ids = range(len(batch)) if buffer_ids is None else buffer_ids
        plain = {k: v for k, v in batch.info.items() if not k.startswith(("injected", *BARE))}
        real = copy.copy(batch)
        real.info = Batch(plain, synthetic=np.zeros(len(batch), bool))
        stored = super().add(real, buffer_ids)
        due = batch.info[key].astype(bool) | batch.terminated | batch.truncated
        for row in np.flatnonzero(due):
            if synthetic := self._synthetic(batch[row], int(ids[row])):
                self._add_synthetic(synthetic, real[[row]], int(ids[row]), stored[0][row])
        return stored

    def get_buffer_indices(self, start: int, stop: int) -> np.ndarray:
        """The real rows of an episode."""
        rows = super().get_buffer_indices(start, stop)
        return rows[~self.info.synthetic[rows]]

    def _synthetic(self, step: Any, index: int) -> list[Transition]:
        if "injected" in step.info:
            if not (sent := step.info.injected):
                return []
            found, bare, env = sent.transitions, sent.bare, None
            reward, following = step.rew[index % len(step.rew)], step.obs_next.obs
        else:
            # A worker in another process does not look inside wrappers, so it sends the seat.
            (seat,) = self._envs.get_env_attr("unwrapped", index)
            found, bare = injected_in(step.info) + seat.held, seat.latest
            self._envs.set_env_attr("held", [], index)
            reward, following = step.rew, step.obs_next
            env = getattr(getattr(self._envs, "venv", self._envs).workers[index], "env", None)
        if not found:
            return []
        if index not in self._wrappers:
            scaled = hasattr(self._envs, "get_obs_rms")  # as under `VectorEnvNormObs`
            self._wrappers[index] = ThroughWrappers(env, changes=[self._normalised] * scaled)
        return self._wrappers[index].carry(found, bare, outcome(step.act, reward, following))

    def _normalised(self, observation: Any) -> Any:
        return self._envs.get_obs_rms().norm(observation)

    def _add_synthetic(self, synthetic: list[Transition], real: Any, index: int, at: int) -> None:
        self.truncated[at], self.done[at] = not self.terminated[at], True
        part = self.buffers[index]
        episode = copy.copy(part._ep_return), part._ep_len, part._ep_start_idx
        for each in synthetic:
            row = copy.deepcopy(real)
            if isinstance(row.obs, Batch):
                row.obs.obs[0], row.obs_next.obs[0] = each.observation, each.next_observation
                row.rew[0] = 0
                row.rew[0, index % row.rew.shape[1]] = each.reward
            else:
                row.obs[0], row.obs_next[0] = each.observation, each.next_observation
                row.rew[0] = each.reward
            row.act[0], row.info.synthetic[0] = each.action, True
            row.terminated[0], row.truncated[0] = each.terminated, not each.terminated
            super().add(row, [index])
        part._ep_return, part._ep_len, part._ep_start_idx = episode


class InjectingBuffer(_Injecting, VectorReplayBuffer):
    __doc__ = _Injecting.__doc__


class PrioritizedInjectingBuffer(_Injecting, PrioritizedVectorReplayBuffer):
    """An `InjectingBuffer` that takes the `alpha` and `beta` of prioritised replay."""
