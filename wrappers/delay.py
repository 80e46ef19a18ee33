"""Showing rivals' actions late. It is not the paper's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pettingzoo import ParallelEnv

from curb_envs import MarketEnv, checks
from curb_envs.play.game import Game, signal_of
from curb_envs.play.memory import remember
from curb_jit import Arrays
from curb_wrappers import rules
from curb_wrappers.remedy import Needs, Remedy
from curb_wrappers.rules import Period

MAX_PERIODS = 100_000


class Lag(NamedTuple):
    """The delay as arrays, beside the market's `game`.

    Attributes:
        ring: The latest joint actions, `[slot, firm]`, of which the `newest` slot was just played.
        states: What each firm is shown.
    """

    game: Game
    ring: np.ndarray
    newest: np.ndarray
    states: np.ndarray


@rules.begin.case(Lag)
def _begin(lag: Lag, state: int, actions: np.ndarray) -> None:
    for firm in range(len(actions)):
        lag.ring[:, firm], lag.states[firm] = actions[firm], state


@rules.observe.case(Lag)
def _observe(lag: Lag, period: Period, n_firms: int) -> None:
    slot = lag.newest[0] = (lag.newest[0] + 1) % len(lag.ring)
    for firm in range(n_firms):
        lag.ring[slot, firm] = period.actions[firm]
    late = lag.ring[(slot + 1) % len(lag.ring)]
    for firm in range(n_firms):
        outcome = period.outcome
        for rival in range(n_firms):
            if rival != firm:
                outcome += (late[rival] - period.actions[rival]) * lag.game.strides[rival]
        lag.states[firm] = remember(lag.game.memory, lag.states[firm], signal_of(lag.game, outcome))


@rules.show.case(Lag)
def _show(lag: Lag, firm: int, state: int) -> int:
    return lag.states[firm]


class Delay(Remedy):
    """Show each firm its rivals' actions late, and its own at once.

    A regulator could impose this without touching anyone's learning: it takes control only of what
    is published. Rewards and spaces stay as they are. Until an episode has lasted `periods`, rivals
    are shown as they stood at its start.

    Args:
        env: A market in which firms see each other's actions, bare or under other remedies.
        periods: How late. 0 changes nothing.

    Example:
        >>> from curb_envs import bertrand_v0
        >>> env = Delay(bertrand_v0.parallel_env(), periods=1)
        >>> _ = env.reset(seed=0)
        >>> _ = env.step({"firm_0": 9, "firm_1": 8})
        >>> seen = env.step({"firm_0": 3, "firm_1": 2})[0]
        >>> divmod(int(seen["firm_0"]), 15), divmod(int(seen["firm_1"]), 15)
        ((3, 8), (9, 2))
    """

    key = "delay"
    needs = Needs("display", payoffs=False)

    def __init__(self, env: ParallelEnv, periods: int = 1) -> None:
        super().__init__(env)
        self._periods = checks.integer("periods", periods, at_most=MAX_PERIODS)
        market = env.unwrapped
        if not isinstance(market, MarketEnv):
            raise checks.NotApplicable(
                f"Delay cannot tell which part of {type(market).__name__}'s observations are "
                "rivals' actions: describe the game with Market.from_table, and wrap its MarketEnv."
            )
        hidden = not market.market.shows_actions and market.market.movers is None
        if hidden or not market.game.memory.depth:
            raise checks.NotApplicable(
                f"Firms in this {market.market.name} market do not see their rivals' actions, so "
                "there is nothing to delay: use memory=1 or more, with actions visible."
            )
        self.install()

    @property
    def periods(self) -> int:
        """It is fixed at wrapping."""
        return self._periods

    @property
    def restraints(self) -> dict[str, int]:
        """For rivals that follow a rule."""
        return {"delay": self._periods}

    def check_stack(self, stack: Sequence[Remedy]) -> None:
        for inner in stack[: stack.index(self)]:
            if rules.show.has_case(inner.core):
                raise checks.NotApplicable(
                    f"Delay would show firms the market's actions, whatever {type(inner).__name__} "
                    "shows in their place: put Delay inside it."
                )

    def make_core(self) -> Lag:
        game, n_firms = self.unwrapped.game, len(self.spaces)
        ring = np.zeros((self._periods + 1, n_firms), np.int64)
        newest, states = np.zeros(1, np.int64), np.zeros(n_firms, np.int64)
        return Lag(game, ring, newest, states)

    def begin_episode(self, seed: int | None) -> None:
        self.unwrapped.late = self._periods  # So that real prices are shown as late.

    def arrays(self) -> Arrays:
        return {name: getattr(self.core, name) for name in ("ring", "newest", "states")}
