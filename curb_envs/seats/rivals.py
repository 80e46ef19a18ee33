"""Rivals for the Gymnasium seat: classic strategies, and anything with a policy."""

import inspect
from typing import Any

import numpy as np

from curb_envs import checks
from curb_envs.play.env import MarketEnv
from curb_envs.seats.trained import Policy, frozen_policy


class Strategy:
    """A rival that watches the market's actions, whatever the firms' memory.

    It is made anew for each episode. Subclass it and write `respond`. Where firms take turns, it is
    asked only for its own moves. Under a remedy such as `Delay`, it sees what its firm is shown.
    """

    def __init__(self, env: MarketEnv, firm: int) -> None:
        self.env, self.firm, self.market = env, firm, env.market
        self.nash = self.market.nearest(self.market.nash)
        self.monopoly = self.market.nearest(self.market.monopoly)
        self.opened = False

    def __call__(self, observation: Any) -> int:
        if self.market.movers is not None and not self.env.to_move[self.firm]:
            return self.env.last_actions[self.firm]
        if self.opened:
            return self.respond(self.env.actions_seen(self.firm))
        self.opened = True
        return self.open()

    def open(self) -> int:
        """The first action of an episode."""
        return self.monopoly[self.firm]

    def respond(self, last: tuple[int, ...]) -> int:
        """The action that follows the joint action `last`."""
        raise NotImplementedError


class Nash(Strategy):
    """Always plays the grid point nearest Nash."""

    def open(self) -> int:
        return self.nash[self.firm]

    def respond(self, last: tuple[int, ...]) -> int:
        return self.open()


class Monopoly(Strategy):
    """Always plays the grid point nearest monopoly."""

    def respond(self, last: tuple[int, ...]) -> int:
        return self.open()


class BestResponse(Strategy):
    """Plays the static best response to the last joint action."""

    def open(self) -> int:
        return self.respond(self.env.actions_seen(self.firm))

    def respond(self, last: tuple[int, ...]) -> int:
        return self.market.best_response(self.firm, last)


class TitForTat(Strategy):
    """Opens at monopoly, then copies the most aggressive rival's place on its grid."""

    def respond(self, last: tuple[int, ...]) -> int:
        tops = np.maximum(np.array(self.market.shape) - 1, 1)
        places = np.delete(np.array(last) / tops, self.firm)
        place = places.min() if self.market.aggressive == "low" else places.max()
        return round(place * (self.market.shape[self.firm] - 1))


class GrimTrigger(Strategy):
    """Plays monopoly until a rival is more aggressive than that, and Nash ever after."""

    triggered = False

    def open(self) -> int:
        # Where firms take turns, a rival may have moved already.
        late = self.env.periods_played
        return self.respond(self.env.actions_seen(self.firm)) if late else super().open()

    def respond(self, last: tuple[int, ...]) -> int:
        shift = np.delete(np.subtract(last, self.monopoly), self.firm)
        self.triggered |= bool((shift < 0 if self.market.aggressive == "low" else shift > 0).any())
        return (self.nash if self.triggered else self.monopoly)[self.firm]


STRATEGIES: dict[str, type[Strategy]] = {
    "nash": Nash,
    "monopoly": Monopoly,
    "best_response": BestResponse,
    "tit_for_tat": TitForTat,
    "grim_trigger": GrimTrigger,
}


def observation_kind(env: MarketEnv, player: Any) -> str | None:
    """The kind of observation that a player asks for by its `observation_space`, if it has one."""
    space = getattr(player, "observation_space", None)
    if space is None:
        return None
    options = env.observation_options()
    for kind, offered in options.items():
        if space == offered:
            return kind
    raise ValueError(
        f"{type(player).__name__} observes {space}, but this market offers {options['index']} or "
        f"{options['scaled']}: use the firms, actions and memory that it was trained with."
    )


def make_rival(rival: Any, env: MarketEnv, firm: int) -> Policy:
    """The policy for one episode of a name, a `Strategy` class, a fixed action or a player."""
    if isinstance(rival, str):
        rival = STRATEGIES[checks.choice("rival", rival, STRATEGIES)]
    if hasattr(rival, "strategy"):
        return rival.strategy(env, firm)
    if inspect.isclass(rival):
        if issubclass(rival, Strategy):
            return rival(env, firm)
        raise ValueError(
            f"rivals={rival.__name__} is a class: pass a trained instance, or let it learn in a "
            "seat such as 'curb_agents:curb/BertrandCURB-v0'."
        )
    agent = env.possible_agents[firm]
    space = env.action_space(agent)
    if getattr(rival, "action_space", space) != space:
        raise ValueError(
            f"{type(rival).__name__} acts in {rival.action_space}, but {agent} acts in {space}: "
            "use the actions that it was trained with."
        )
    policy = frozen_policy(rival, in_sequence=True)
    return policy or _Fixed(checks.action_index(agent, rival, space))


class _Fixed:
    def __init__(self, action: int) -> None:
        self.action = action

    def __call__(self, observation: Any) -> int:
        return self.action
