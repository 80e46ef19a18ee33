"""The turn-by-turn (AEC) form of a market."""

from typing import Any

from pettingzoo.utils.conversions import parallel_to_aec_wrapper

from curb_envs.support import checks


class TurnByTurn(parallel_to_aec_wrapper):
    """PettingZoo's conversion, which here refuses a bad action on the turn of the firm at fault."""

    def step(self, action: Any) -> None:
        checks.in_play(getattr(self, "agents", ()), started=hasattr(self, "agents"))
        agent = self.agent_selection
        if not (self.terminations[agent] or self.truncations[agent]):
            checks.action_index(agent, action, self.action_space(agent))
        elif action is not None:
            raise ValueError(f"{agent}'s episode has ended: step with None, not {action!r}.")
        super().step(action)
