"""One firm's seat under CURB, against rivals that may learn."""

import copy
import inspect
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import gymnasium
from pettingzoo import ParallelEnv

from curb_agents.learners.protocol import (
    Learner,
    Role,
    close_all,
    is_learner,
    is_sb3,
    make_learner,
    reseed,
)
from curb_agents.learners.values import ValueLearner
from curb_agents.training.teaching import require_alternatives, teach, warn_of_penalty_only
from curb_envs import Seat, Strategy
from curb_envs.registry import MARKETS, env_id, make_env
from curb_envs.seats.seat import episode_length
from curb_envs.seats.trained import Policy
from curb_envs.support import checks
from curb_wrappers import CURB, Transition, find_curb


class LearningSeat(Seat):
    """A `Seat` whose rivals may learn, and whose `info["injected"]` has your synthetic transitions.

    A rival given as a learner class (or a `functools.partial` of one, or `sb3(...)`) learns, with
    its own penalty and injection. A seeded reset makes it anew. The live ones are in `learners`.

    Args:
        keep_learning: Whether a copy of a rival given as a trained learner or model goes on
            learning. Each copy explores by chance of its own.

    Attributes:
        latest: Your latest real step, as the seat saw it inside any wrappers.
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
        self._seed: int | None = None
        self.latest: Transition | None = None
        super().__init__(env, rivals, firm)
        if self.keep_learning and not self.learners:
            warnings.warn(
                f"keep_learning=True does nothing for rivals={rivals!r:.80}: pass a trained "
                "learner or model, or leave it out.",
                stacklevel=2,
            )
        require_alternatives(env, self.learners.values())
        warn_of_penalty_only(self.curb, self.learners.items())

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            self._seed = checks.integer("seed", seed)
            close_all(self.learners.values())
            self.learners = {}
        elif not self._observations:
            # This seat may be one of many copies, made after its rivals were.
            for agent, learner in self.learners.items():
                reseed(learner, Role.of(self.env, agent).seed)
        elif self.env.agents:
            # An episode cut short: a rival's own loop is still waiting for the next step of it.
            for learner in self.learners.values():
                if hasattr(learner, "interrupt"):
                    learner.interrupt()
                else:
                    close_all([learner])
        observation, info = super().reset(seed=seed, options=options)
        return observation, {**info, "injected": ()}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        seen = self._observations.get(self.agent)
        observation, reward, terminated, truncated, info = super().step(action)
        self.latest = Transition(
            self.agent, seen, action, reward, observation, terminated, truncated
        )
        injected = self.curb.offer(self.agent, observation) if self.curb else ()
        return observation, reward, terminated, truncated, {**info, "injected": injected}

    def close(self) -> None:
        close_all(self.learners.values())
        super().close()

    def _policy(self, agent: str) -> Policy:
        rival = self.rivals[agent]
        maker = _maker(rival)
        if not (maker or (self.keep_learning and (is_learner(rival) or is_sb3(rival)))):
            return super()._policy(agent)
        if agent not in self.learners:
            if maker and issubclass(maker, ValueLearner):
                self._show(agent, "index")
            role = Role.of(self.env, agent, self._seed)
            self.learners[agent] = make_learner(rival if maker else _copy(rival, role), role)
        return self.learners[agent].act

    def _play(self, actions: dict[str, Any]) -> tuple[dict[str, Any], ...]:
        step = super()._play(actions)
        teach(self.learners, self._observations, actions, step, self.env)
        return step


def _copy(trained: Any, role: Role) -> Any:
    """A copy of a trained learner or model that can go on learning in `role`."""
    if is_sb3(trained):
        from curb_agents.adapters.sb3.bridge import learner_like

        return learner_like(trained, role)
    own = copy.deepcopy(trained)
    reseed(own, role.seed)
    return own


def _maker(rival: Any) -> Any:
    """The class of learner that `rival` builds, if it builds one."""
    maker = rival.func if isinstance(rival, partial) else rival
    return maker if inspect.isclass(maker) and not issubclass(maker, Strategy) else None


def make_seat(
    market: str,
    rivals: Any = "best_response",
    firm: int = 0,
    keep_learning: bool = False,
    curb: Mapping[str, Any] | None = None,
    **options: Any,
) -> LearningSeat:
    """What `gymnasium.make` calls. `curb` holds CURB's arguments; `options`, the market's."""
    env = make_env(market, **{"max_cycles": episode_length(), **options})
    for key in curb or {}:
        checks.choice("CURB argument", key, inspect.signature(CURB).parameters)
    return LearningSeat(CURB(env, **(curb or {})), rivals, firm, keep_learning)


def register() -> None:
    for market in MARKETS:
        entry_point = "curb_agents.seats.learning:make_seat"
        gymnasium.register(env_id(market, "CURB"), entry_point, kwargs={"market": market})
