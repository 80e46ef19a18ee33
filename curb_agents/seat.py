"""One firm's seat under CURB, against rivals that may learn."""

import copy
import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

import gymnasium
from pettingzoo import ParallelEnv

from curb_agents.engines.python import teach
from curb_agents.protocol import Learner, Role, close_all, is_learner, make_learner
from curb_agents.qlearner import QLearner
from curb_agents.run import warn_of_penalty_only
from curb_envs import Seat, Strategy, checks
from curb_envs.registry import MARKETS, SEAT_PERIODS, env_id, make_env
from curb_envs.rivals import Policy
from curb_wrappers import CURB, find_curb


class LearningSeat(Seat):
    """A `Seat` whose rivals may learn, and whose `info["injected"]` has your synthetic transitions.

    A rival given as a learner class (or a `functools.partial` of one, or `sb3(...)`) learns, with
    its own penalty and injection. A seeded reset makes it anew. The live ones are in `learners`.

    Args:
        keep_learning: Whether a copy of a rival given as a trained learner goes on learning.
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
        super().__init__(env, rivals, firm)
        warn_of_penalty_only(self.curb, self.learners.items())

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            self._seed = checks.integer("seed", seed)
            close_all(self.learners.values())
            self.learners = {}
        elif self.env.agents:
            # An episode cut short: a rival's own loop is still waiting for the next step of it.
            close_all(self.learners.values())
        observation, info = super().reset(seed=seed, options=options)
        return observation, {**info, "injected": ()}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = super().step(action)
        injected = tuple(self.curb.injected_for(self.agent, observation)) if self.curb else ()
        return observation, reward, terminated, truncated, {**info, "injected": injected}

    def close(self) -> None:
        close_all(self.learners.values())
        super().close()

    def _policy(self, agent: str) -> Policy:
        rival = self.rivals[agent]
        maker = _maker(rival)
        if not (maker or (self.keep_learning and is_learner(rival))):
            return super()._policy(agent)
        if agent not in self.learners:
            if maker and issubclass(maker, QLearner):
                self._show(agent, "index")
            own = copy.deepcopy(rival) if is_learner(rival) else rival
            self.learners[agent] = make_learner(own, Role.of(self.env, agent, self._seed))
        return self.learners[agent].act

    def _play(self, actions: dict[str, Any]) -> tuple[dict[str, Any], ...]:
        step = super()._play(actions)
        teach(self.learners, self._observations, actions, step, self.curb)
        return step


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
    env = make_env(market, **{"max_cycles": SEAT_PERIODS, **options})
    for key in curb or {}:
        checks.choice("CURB argument", key, inspect.signature(CURB).parameters)
    return LearningSeat(CURB(env, **(curb or {})), rivals, firm, keep_learning)


def register() -> None:
    for market in MARKETS:
        entry_point = "curb_agents.seat:make_seat"
        gymnasium.register(env_id(market, "CURB"), entry_point, kwargs={"market": market})
