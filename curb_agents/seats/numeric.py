"""The `-v1` seat, whose infos are numbers of fixed shape."""

from typing import Any

import gymnasium
from pettingzoo import ParallelEnv

from curb_agents.seats.infos import Layout, WatchedInfo
from curb_agents.seats.learning import LearningSeat
from curb_wrappers import CURB, Transition


class NumericSeat(LearningSeat, gymnasium.Env):  # skrl looks at direct bases only.
    """A `LearningSeat` whose infos have the same keys, shapes and types at reset and every step.

    `curb_agents.seats.infos` has the layout, and `injected_in` reads it. Collectors and autoresets
    set aside either an episode's last info or its first, so neither has transitions: those of the
    last step come with the next episode's first step, before that step's own.

    Attributes:
        held: The transitions that wait for the next episode. A seeded reset drops them.
    """

    reading = "give curb_agents.injected_in(info) to your learner"

    def __init__(
        self,
        env: ParallelEnv,
        rivals: Any = "best_response",
        firm: int = 0,
        keep_learning: bool = False,
    ) -> None:
        super().__init__(env, rivals, firm, keep_learning)
        rows = rows_for(self.curb, self.agent)
        self.layout = Layout(self.observation_space, self.action_space, rows)
        self.held: list[Transition] = []

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        start = super().reset(seed=seed, options=options)
        if seed is not None:
            self.held = []
        return start

    def take_held(self) -> list[Transition]:
        """`held`, for a reader who wants them at once. They are not sent again."""
        held, self.held = self.held, []
        return held

    def _opening(self, info: dict[str, Any]) -> dict[str, Any]:
        return {**info, **self.layout.pack()}

    def _deliver(self, info: dict[str, Any], made: list[Transition], last: bool) -> dict[str, Any]:
        due = self.take_held()
        (self.held if last else due).extend(made)
        info = {**info, **self.layout.pack(due)}
        return WatchedInfo.of(info, self._offer(())) if due else info


def rows_for(curb: CURB | None, agent: Any) -> int:
    """The rows of a seat's layout: twice an injection's, where two steps running may bring one."""
    if curb is None or not curb.injects(agent):
        return 0
    close = curb.core.every == 1 or curb.unwrapped.market.movers is not None
    return curb.core.lessons * (2 if close else 1)
