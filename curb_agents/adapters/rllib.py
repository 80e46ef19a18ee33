"""RLlib: `ParallelPettingZooEnv(InjectedInfos(env))`, with an `injecting_buffer()`."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

from curb_agents.adapters import parallel
from curb_agents.adapters.parallel import bare_step, missing_infos
from curb_agents.adapters.through_wrappers import ThroughWrappers, outcome
from curb_agents.seats.infos import COUNT, injected_in, note_reader
from curb_envs import checks
from curb_wrappers import Transition

checks.installed("ray.rllib", "rllib")

import ray  # noqa: E402
from ray.rllib.env.multi_agent_episode import MultiAgentEpisode  # noqa: E402
from ray.rllib.utils import force_list, replay_buffers  # noqa: E402

__all__ = ["InjectedInfos", "injecting_buffer"]


class InjectedInfos(parallel.InjectedInfos):
    """Add each firm's synthetic transitions to its infos, for an `injecting_buffer`."""

    def _note_injection(self) -> None:
        # A remote runner cannot see whether the driver has such a buffer.
        if not (ray.is_initialized() and ray.get_runtime_context().get_actor_id()):
            self._unread.how = "Pass replay_buffer_config=injecting_buffer()."
            super()._note_injection()


def injecting_buffer(prioritized: bool = False, **options: Any) -> dict[str, Any]:
    """A `replay_buffer_config` whose buffer also stores CURB's synthetic transitions.

    They go in as episodes of one step, with `custom_data["synthetic"]` set.

    Args:
        options: The rest of the config, such as `capacity`, `alpha` and `beta`.
    """
    if "type" in options:
        raise ValueError(f"type={options['type']!r} is not valid: choose with prioritized=.")
    note_reader()
    # By name, because RLlib looks for words in it.
    name = f"MultiAgent{'Prioritized' if prioritized else ''}InjectingEpisodeReplayBuffer"
    defaults = {"capacity": 50_000} | ({"alpha": 0.6, "beta": 0.4} if prioritized else {})
    return {"type": f"{__name__}.{name}", **defaults, **options}


class MultiAgentInjectingEpisodeReplayBuffer(replay_buffers.MultiAgentEpisodeReplayBuffer):
    """See `injecting_buffer`."""

    _injected = False

    def add(self, episodes: Any, *arguments: Any, **options: Any) -> None:
        real = force_list(episodes)
        synthetic = [each for episode in real for each in _synthetic_episodes(episode)]
        self._injected |= bool(synthetic)
        super().add(real + synthetic, *arguments, **options)

    def sample(self, *arguments: Any, **options: Any) -> Any:
        if self._injected and options.get("n_step") not in (None, 1):
            raise ValueError(
                f"With n_step={options['n_step']}, RLlib would never draw a synthetic transition, "
                "which is one step long: use n_step=1, or RegretTax."
            )
        return super().sample(*arguments, **options)


class MultiAgentPrioritizedInjectingEpisodeReplayBuffer(
    MultiAgentInjectingEpisodeReplayBuffer, replay_buffers.MultiAgentPrioritizedEpisodeReplayBuffer
):
    """See `injecting_buffer`."""


def _synthetic_episodes(episode: MultiAgentEpisode) -> Iterator[MultiAgentEpisode]:
    found: dict[Any, list[Transition]] = defaultdict(list)
    for agent, own in episode.agent_episodes.items():
        through = ThroughWrappers()
        for t in range(len(own)):
            info = own.get_infos(t + 1)
            if COUNT not in info:
                raise missing_infos("ParallelPettingZooEnv(InjectedInfos(env))")
            if info[COUNT]:
                real = outcome(own.get_actions(t), own.get_rewards(t), own.get_observations(t + 1))
                carried = through.carry(injected_in(info), bare_step(info), real)
                found[agent] += [each._replace(agent=agent) for each in carried]
    for row in zip_longest(*found.values()):
        yield _episode([each for each in row if each], episode)


def _episode(row: list[Transition], real: MultiAgentEpisode) -> MultiAgentEpisode:
    """One step, with a transition for each of several firms."""

    def column(field: str) -> dict[Any, Any]:
        return {each.agent: getattr(each, field) for each in row}

    ends = {each.agent: bool(each.terminated) for each in row}
    episode = MultiAgentEpisode(
        observations=[column("observation"), column("next_observation")],
        actions=[column("action")],
        rewards=[column("reward")],
        terminateds={**ends, "__all__": all(ends.values())},
        truncateds={**{a: not end for a, end in ends.items()}, "__all__": not all(ends.values())},
        observation_space=real.observation_space,
        action_space=real.action_space,
        agent_module_ids={agent: real.module_for(agent) for agent in ends},
        len_lookback_buffer=0,
    )
    episode.custom_data["synthetic"] = True
    return episode.to_numpy() if real.is_numpy else episode
