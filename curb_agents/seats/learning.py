"""Seats under remedies: one firm's against rivals that may learn, or all firms'."""

import copy
from collections.abc import Iterable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete, Space
from gymnasium.vector.utils import batch_space
from pettingzoo import ParallelEnv

from curb_agents.learners import protocol
from curb_agents.learners.language.firm import is_language_model
from curb_agents.learners.protocol import Learner, Role, close_all, is_learner, is_sb3
from curb_agents.learners.saving import StoredLearner
from curb_agents.learners.tabular import StateLearner
from curb_agents.seats.infos import Layout, has_reader, most_injected, warns_of_unread
from curb_agents.training import transitions
from curb_envs import MarketEnv, Seat, Strategy, checks
from curb_envs.play.env import Info, Options, Step
from curb_envs.seats.rivals import class_behind
from curb_envs.seats.seat import SEAT_PERIODS
from curb_envs.seats.trained import Policy
from curb_wrappers import Transition, find_curb
from curb_wrappers.layers import overridden
from curb_wrappers.scope import SeededResets
from curb_wrappers.unread import UnreadCheck

RIVAL_NEEDS = SEAT_PERIODS + 1
"""A rival that is made anew in fewer steps than this never learns across episodes."""


def rival_resets() -> SeededResets:
    return SeededResets("a rival that learns", times=9)


class _Unsent(list[Transition]):
    """Stands in for a learner, and keeps its real transition and then its synthetic ones."""

    learn = inject = list.append


class LearningSeat(Seat, gymnasium.Env):  # skrl looks at direct bases only.
    """A `Seat` whose rivals may learn, and whose infos have your synthetic transitions.

    Infos have the same keys, shapes and types at reset and every step, and `injected_in` reads
    them. Collectors and autoresets set aside either an episode's last info or its first, so where
    the market ends the episode, the last step's transitions come with the next episode's first.

    A rival given as a learner class (or a `functools.partial` of one, or `sb3(...)`) learns, with
    its own penalty and injection. A seeded reset makes it anew. The live ones are in `learners`.

    A wrapper such as `TimeLimit` ends an episode without telling the seat. So that a rival still
    hears of the end with the last step, it is given each step when the next, or a reset, comes.
    The built-in learners make no use of that, and are given theirs at once.

    Args:
        keep_learning: Whether a copy of a rival given as a trained learner or model goes on
            learning. Each copy explores with a generator of its own.

    Attributes:
        latest: Your latest real step, as the seat saw it inside any wrappers.
        held: The transitions that wait for the next episode. A seeded reset drops them.
        warn_unread: Whether to warn if `injected_in` is never called.
    """

    def __init__(
        self,
        env: ParallelEnv,
        rivals: Any = "best_response",
        firm: int = 0,
        keep_learning: bool = False,
    ) -> None:
        self.keep_learning = checks.flag("keep_learning", keep_learning)
        self.learners: dict[str, Learner] = {}
        self.curb = find_curb(env)
        self._unread = UnreadCheck(
            "Pass callback=curb_agents.InjectionCallback() to Stable-Baselines3, or give "
            "curb_agents.injected_in(info) to your learner."
        )
        self.warn_unread = warns_of_unread(env)
        self._unsent: dict[str, _Unsent] = {}
        self._seeded_resets, self._steps = rival_resets(), 0
        self._seed: int | None = None
        self.latest: Transition | None = None
        super().__init__(env, rivals, firm)
        if self.keep_learning and not self.learners:
            checks.warn(
                f"keep_learning=True does nothing for rivals={rivals!r:.80}: pass a trained "
                "learner or model, or leave it out."
            )
        transitions.require_alternatives(env, self.learners.values())
        transitions.require_injection(env, self.learners)
        self.agents, rows = [self.agent], rows_for(env, [self.agent])
        self.layout = Layout(self.observation_space, self.action_space, rows)
        self.held: list[Transition] = []
        _wait_for_held(env)

    def reset(self, *, seed: int | None = None, options: Options = None) -> tuple[Any, Info]:
        if (start := (options or {}).get("start")) is not None:
            self.market_env.joint_number(start)  # Refused before any rival is given up.
        if (seed := self._seed_for(seed)) is not None and self.learners:
            self._seeded_resets.note(self._steps, RIVAL_NEEDS)
        self._send(truncated=True)
        if seed is not None:
            close_all(self.learners.values())
            self.learners, self.held, self._seed, self._steps = {}, [], seed, 0
        elif not self._observations:
            # This seat may be one of many copies, made after its rivals were.
            for agent, learner in self.learners.items():
                protocol.reseed(learner, Role.of(self.env, agent).seed)
        observation, info = super().reset(seed=seed, options=options)
        return observation, info | self.layout.pack()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self._send()
        self._observations = transitions.copied(self._observations)
        seen = self._observations.get(self.agent)
        observation, reward, terminated, truncated, info = super().step(action)
        ends, self._steps = (terminated, truncated), self._steps + 1
        self.latest = Transition(self.agent, seen, action, reward, observation, *ends)
        if made := transitions.injected_after(self.env, self.agent, action, reward, observation):
            self._unread.note(has_reader() or not (self.warn_unread and warns_of_unread(self.env)))
        due = self.take_held()
        (self.held if any(ends) else due).extend(made)
        return observation, reward, terminated, truncated, info | self.layout.pack(due)

    def take_held(self) -> list[Transition]:
        """`held`, for a reader who wants them at once. They are not sent again."""
        held, self.held = self.held, []
        return held

    def close(self) -> None:
        try:
            self._send()
        finally:
            close_all(self.learners.values())
            super().close()

    def _send(self, truncated: bool = False) -> None:
        """Give rivals the step that was kept from them."""
        while self._unsent:
            agent, (real, *synthetic) = self._unsent.popitem()
            self.learners[agent].learn(real._replace(truncated=real.truncated or truncated))
            transitions.inject_all(self.learners[agent], synthetic)

    def _policy(self, agent: str) -> Policy:
        rival = self.rivals[agent]
        maker = _maker(rival)
        goes_on = self.keep_learning and (is_learner(rival) or is_sb3(rival))
        if not (maker or goes_on or is_language_model(rival)):
            return super()._policy(agent)
        if agent not in self.learners:
            if maker and issubclass(maker, StateLearner):
                self._show(agent, "index")
            role = Role.of(self.env, agent, self._seed)
            spec = rival if maker else _copy(rival, role)
            self.learners[agent] = protocol.make_learner(spec, self.env, role)
        return self.learners[agent].act

    def _play(self, actions: dict[str, Any]) -> Step:
        step = super()._play(actions)
        if self.env.agents:
            self._unsent = {a: _Unsent() for a, each in self.learners.items() if _minds_ends(each)}
        learners = self.learners | self._unsent
        transitions.deliver_step(self.env, learners, self._observations, actions, step)
        return step


def _minds_ends(learner: Any) -> bool:
    """Whether a learner may read a transition's `truncated`."""
    built_in = isinstance(learner, StoredLearner) and not overridden(learner, "learn")
    return not (built_in or getattr(learner, "learn_alternatives", None))


def _copy(trained: Any, role: Role) -> Any:
    """A copy of a trained learner or model that can go on learning in `role`."""
    if is_sb3(trained):
        from curb_agents.adapters.sb3.bridge import learner_like

        return learner_like(trained, role)
    own = copy.deepcopy(trained)
    protocol.reseed(own, role.seed)
    return own


def _maker(rival: Any) -> Any:
    """The class of learner that `rival` builds, if it builds one."""
    maker = class_behind(rival)
    return None if maker is None or issubclass(maker, Strategy) else maker


def _wait_for_held(env: ParallelEnv) -> None:
    """CURB is not in force until a first injection in an episode's last step has been passed on."""
    if (curb := find_curb(env)) and curb.injecting and curb.warm_up == env.unwrapped.max_cycles:
        curb.warm_up += 1


def rows_for(env: ParallelEnv, agents: Iterable[Any]) -> int:
    """The rows of a seat's layout: twice an injection's, where two steps running may bring one."""
    curb, in_turns = find_curb(env), env.unwrapped.market.movers is not None
    close = in_turns or transitions.own_injectors(env) or (curb and curb.core.injection.every == 1)
    return most_injected(env, agents) * (2 if close else 1)


class AllFirms(gymnasium.Env):
    """A market whose observations, actions, rewards and infos have an axis of firms.

    Each firm's part is what a `LearningSeat` would show it.
    """

    def __init__(self, env: ParallelEnv) -> None:
        if not (isinstance(env, ParallelEnv) and isinstance(env.unwrapped, MarketEnv)):
            raise ValueError(
                f"env={env!r:.80} is not a market: pass one such as bertrand_v0.parallel_env(), or "
                "MarketEnv(Market.from_table(...)), under any wrappers."
            )
        transitions.require_injection(env, {})
        self.env, self.agents = env, list(env.possible_agents)
        self.metadata, self.render_mode = env.unwrapped.metadata, env.unwrapped.render_mode
        seen = [env.observation_space(agent) for agent in self.agents]
        played = [env.action_space(agent) for agent in self.agents]
        self.observation_space, self.action_space = _together(seen), _together(played)
        self.layout = Layout(seen[0], played[0], rows_for(env, self.agents))
        self.rivals = self.learners = dict[str, Any]()  # As on a seat: here there are none.
        self._held: dict[Any, list[Transition]] = {}
        _wait_for_held(env)

    def reset(self, *, seed: int | None = None, options: Options = None) -> tuple[np.ndarray, Info]:
        observations, infos = self.env.reset(seed=seed, options=options)
        if seed is not None:
            self._held = {}
        return self._array(observations), self._info(infos, {})

    def step(self, action: Any) -> tuple[np.ndarray, Any, bool, bool, dict[str, Any]]:
        step = self.env.step(dict(zip(self.agents, action, strict=True)))
        observations, rewards, terminations, truncations, infos = step
        terminated, truncated = any(terminations.values()), any(truncations.values())
        due, self._held = self._held, {}
        into = self._held if terminated or truncated else due
        for agent, own in zip(self.agents, action, strict=True):
            real = own, rewards[agent], observations[agent]
            made = transitions.injected_after(self.env, agent, *real)
            into.setdefault(agent, []).extend(made)
        info = self._info(infos, due)
        return self._array(observations), self._array(rewards), terminated, truncated, info

    def render(self) -> Any:
        return self.env.render()

    def close(self) -> None:
        self.env.close()

    def _array(self, by_agent: dict[Any, Any]) -> np.ndarray:
        return np.array([by_agent[agent] for agent in self.agents])

    def _info(self, infos: dict[Any, Any], due: dict[Any, list[Transition]]) -> dict[str, Any]:
        full = [infos[agent] | self.layout.pack(due.get(agent, ())) for agent in self.agents]
        return {key: np.array([info[key] for info in full]) for key in full[0]}


def _together(spaces: list[Any]) -> Space:
    if all(isinstance(space, Discrete) for space in spaces):
        return MultiDiscrete([s.n for s in spaces], start=[s.start for s in spaces])
    if spaces[0].shape is None or any(space != spaces[0] for space in spaces):
        raise ValueError(
            f"The firms' spaces {spaces} do not fit in one array: give all firms the same kind of "
            "observation and of action."
        )
    return batch_space(spaces[0], len(spaces))
