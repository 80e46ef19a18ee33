"""A market in words and currency, as far as one firm may see it."""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from pettingzoo import ParallelEnv

from curb_envs import MarketEnv, checks
from curb_envs.play.by_formula import scaled_offsets
from curb_envs.play.game import regime_in
from curb_wrappers import Transition
from curb_wrappers.continuous import boxes_of

IN_CURRENCY = ("price", "bid")
"""The actions that are sums of money."""


class MarketText:
    """Rivals' actions are read from the firm's observation, so a remedy can hide or delay them.

    Args:
        scale: What every sum of money is multiplied by.
    """

    def __init__(self, env: ParallelEnv, agent: Any, scale: float) -> None:
        self.env, self.agent, self.scale = env.unwrapped, agent, scale
        if not isinstance(self.env, MarketEnv):
            raise checks.NotApplicable(
                f"A language model is told of prices and profits, which {env} does not have: "
                "describe the game with Market.from_profit or from_table, in a MarketEnv."
            )
        acts = env.action_space(agent)
        boxes = [] if isinstance(acts, Discrete) else boxes_of(env)
        self._box: Any = next((box for box in boxes if box.action_space(agent) == acts), None)
        known = env.observation_space(agent) in self.env.observation_options().values()
        if not (known and (self._box or acts == self.env.action_space(agent))):
            raise checks.NotApplicable(
                f"A wrapper makes {agent} observe {env.observation_space(agent)} and act in "
                f"{acts}, which cannot be put in words for a language model: remove that wrapper."
            )
        self.market, self.firm = self.env.market, self.env.possible_agents.index(agent)
        self.action_name, self._grid = self.market.action_name, self.market.grids[self.firm]
        self._unit = scale if self.action_name in IN_CURRENCY else 1.0
        # Enough to tell each point of the grid from the next.
        steps = np.abs(self._grid).max() / np.diff(self._grid).min(initial=np.inf)
        self._digits = max(math.ceil(math.log10(1 + steps)) + 2, 4)
        self._ends = self._grid[[0, -1]] * self._unit

    @property
    def range(self) -> tuple[float, float]:
        """The lowest and highest action that the firm may name, exact or as it was shown them."""
        ends = [*self._ends.tolist(), *(float(self._number(end)) for end in self._ends)]
        return min(ends), max(ends)

    def action(self, value: float) -> Any:
        """What the environment takes for a price, a quantity or a bid within the `range`."""
        place = float(np.interp(value / self._unit, self._grid, np.arange(len(self._grid))))
        return self._taken_as(place)

    def standing_action(self) -> Any:
        return self._taken_as(self.env.last_actions[self.firm])

    def facts(self) -> dict[str, str]:
        """What a prompt may say of the coming period."""
        market, cost = self.market, self._cost(self.env.regime)
        shown = "unknown" if cost is None else self._number(cost * self.scale)
        said = [
            f"You are one of {market.n_firms} firms that meet in a market, period after period."
        ]
        if self.action_name == "bid" and cost is not None:
            alone = np.eye(market.n_firms, dtype=int)[self.firm] * (len(self._grid) - 1)
            own_bid = math.isclose(cost - market.profits_at(alone)[self.firm], self._grid[-1])
            said.append(f"The highest bid wins an item, which is worth {shown} to you.")
            said.append(f"The winner pays {'its own' if own_bid else 'the next highest'} bid.")
        elif cost is not None:
            said.append(f"Each unit that you sell costs you {shown}.")
        if market.movers is not None:
            said.append("The firms take turns, and your choice stands until your next turn.")
        if market.switches and self.env.game.memory.depth:
            said.append(f"The coming period is in market state {self.env.regime + 1}.")
        low, high = map(self._number, self._ends)
        facts = {"market": " ".join(said), "cost": shown, "action": self.action_name}
        return facts | {"low": low, "high": high}

    def real(self, step: Transition) -> str:
        """The period that the market has just played. What a remedy took off is a charge."""
        env, n = self.env, self.market.n_firms
        profit, own = env.latest()[1][[self.firm, n + self.firm]]
        if np.array_equal(step.next_observation, env.seen_by(self.agent)):
            actions = self._actions_in(env.shown[self.firm] if env.shown else env.state_index)
            if env.offsets and env.late is not None:
                scaled = scaled_offsets(self.market, env.offsets, 1, env.late)[0]
                actions += scaled * self.market.shape
        else:
            actions = self._actions_in(step.next_observation)
        line = self._line(own, actions, profit, env.last_regime)
        charge = profit - step.reward * (unit := self.market.reward_scale[self.firm])
        if abs(charge) > 1e-6 * max(unit, abs(profit)):  # A wrapper may round to single precision.
            line += f" | charge on that profit {self._number(charge * self.scale)}"
        return line

    def synthetic(self, step: Transition) -> str:
        """A made-up period, which reads like a real one."""
        action = step.action if self._box is None else self._box.quote(self.agent, step.action)
        profit = step.reward * self.market.reward_scale[self.firm]
        regime = regime_in(self.env.game, self._state_of(step.observation))
        actions = self._actions_in(step.next_observation)
        return self._line(self._grid[action], actions, profit, regime)

    def _line(self, own: float, actions: np.ndarray, profit: float, regime: int) -> str:
        name, cost, number = self.action_name, self._cost(regime), self._number
        parts = [f"your {name} {number(own * self._unit)}"]
        if not np.isnan(rivals := np.delete(self.market.values_at(actions), self.firm)).any():
            parts.append(f"rivals' {name} {', '.join(number(v * self._unit) for v in rivals)}")
        # A market gives only profits. What else the firm knows follows from its cost.
        if cost is not None and name == "bid":
            paid = number((cost - profit) * self.scale)
            parts.append(f"won and paid {paid}" if profit else "lost")
        elif cost is not None and name == "price" and math.isclose(own, cost, rel_tol=1e-6):
            profit = 0.0  # It tells nothing of sales, and a real price leaves rounding in it.
        elif cost is not None and name == "price":
            parts.append(f"sold {number(profit / (own - cost))}")
        elif cost is not None and name == "quantity" and own:
            parts.append(f"market price {number((cost + profit / own) * self.scale)}")
        parts.append(f"profit {number(profit * self.scale)}")
        if self.market.switches and self.env.game.memory.depth:
            parts.insert(0, f"market state {regime + 1}")
        return " | ".join(parts)

    def _actions_in(self, observation: Any) -> np.ndarray:
        """Each firm's latest action, or NaN where an observation does not tell it."""
        game, market = self.env.game, self.market
        if not (game.memory.depth and (market.shows_actions or market.movers is not None)):
            return np.full(market.n_firms, np.nan)
        signal = self._state_of(observation) % game.memory.n_signals
        outcomes = [signal] if market.shows_actions else np.flatnonzero(game.signal == signal)
        joints = np.array([self.env.actions_in(int(outcome)) for outcome in outcomes])
        return np.where((joints == joints[0]).all(axis=0), joints[0], np.nan)

    def _state_of(self, observation: Any) -> int:
        """A state's number, or for a scaled observation that of its latest signal."""
        if np.ndim(observation) == 0:
            return int(observation)
        parts, width = self.market.signal_parts, self.env.game.memory.scaled_signals.shape[1]
        latest = np.asarray(observation, float)[-width:][: len(parts)]
        return int(np.ravel_multi_index(tuple((latest * parts).astype(int)), parts, mode="clip"))

    def _cost(self, regime: int) -> float | None:
        cost = self.market.stage(regime).cost
        return None if cost is None else cost[self.firm]

    def _taken_as(self, place: float) -> Any:
        """A place on the grid, where 3.5 is halfway from action 3 to 4, as an action."""
        return round(place) if self._box is None else self._box.unquote(self.agent, place)

    def _number(self, value: float) -> str:
        digits = max(self._digits, len(f"{abs(value):.0f}"))
        return np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")
