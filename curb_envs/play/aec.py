"""The turn-by-turn (AEC) form of a market."""

from typing import Any

from gymnasium.spaces import Discrete
from pettingzoo import ParallelEnv
from pettingzoo.utils.conversions import parallel_to_aec_wrapper

from curb_envs import checks
from curb_envs.play.env import market_of


class TurnByTurn(parallel_to_aec_wrapper):
    """PettingZoo's conversion, which here refuses a bad action on the turn of the firm at fault.

    Where the market itself has turns, only the firms that may move are asked, and each is told
    all that it has earned since it last moved.
    """

    def __init__(self, parallel_env: ParallelEnv) -> None:
        super().__init__(parallel_env)
        market = market_of(parallel_env)
        self._has_turns = market is not None and market.movers is not None
        self.metadata["is_parallelizable"] = not self._has_turns

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        super().reset(seed=seed, options=options)
        if self._has_turns:
            self._begin_period()

    def step(self, action: Any) -> None:
        checks.in_play(getattr(self, "agents", ()), started=hasattr(self, "agents"))
        agent = self.agent_selection
        ended = self.terminations[agent] or self.truncations[agent]
        if not ended and isinstance(space := self.action_space(agent), Discrete):
            checks.action_index(agent, action, space)
        elif ended and action is not None:
            raise ValueError(f"{agent}'s episode has ended: step with None, not {action!r}.")
        if self._has_turns and not ended:
            self._move(agent, action)
        else:
            super().step(action)

    def _begin_period(self) -> None:
        base, agents = self.unwrapped, self.possible_agents
        self._actions = dict(zip(agents, base.last_actions, strict=True))
        self._waiting = [agent for agent, moves in zip(agents, base.to_move, strict=True) if moves]
        self.agent_selection = self._waiting.pop(0)

    def _move(self, agent: str, action: Any) -> None:
        self._actions[agent] = action
        if self._waiting:
            self._clear_rewards()
            self.agent_selection = self._waiting.pop(0)
        else:
            step = map(dict, self.env.step(self._actions))
            self._observations, self.rewards, self.terminations, self.truncations, self.infos = step
            self._begin_period()
        self._cumulative_rewards[agent] = 0
        self._accumulate_rewards()
