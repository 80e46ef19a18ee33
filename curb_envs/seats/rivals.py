"""Rivals for the Gymnasium seat: classic strategies, and anything with a policy."""

import inspect
from collections import ChainMap
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from curb_envs import checks
from curb_envs.markets.outcomes import HIDDEN
from curb_envs.play.env import MarketEnv, layers
from curb_envs.play.game import regime_told, signal_of, uncompiled
from curb_envs.seats.trained import Policy, frozen_policy, require_as_trained

_TO_LEARN = "let it learn in a seat such as 'curb_agents:curb/BertrandCURB-v1'"


class Restraints(NamedTuple):
    """What keeps a firm from being seen to play as it means to. Wrappers say so in `restraints`.

    Attributes:
        highest: Each firm's highest action.
        rise_every: A rise takes effect only in every so many periods.
        hold_cuts: None does for so many periods after a cut.
        delay: The periods by which rivals are seen late.
    """

    highest: tuple[int, ...] = ()
    rise_every: int = 1
    hold_cuts: int = 0
    delay: int = 0

    @classmethod
    def of(cls, env: Any) -> Self:
        said = [layer.restraints for layer in layers(env) if hasattr(type(layer), "restraints")]
        return cls(**ChainMap(*said))


class Strategy:
    """A rival that watches the market's actions, whatever the firms' memory.

    It is made anew for each episode. Subclass it and write `respond`. Where firms take turns, it is
    asked only for its own moves. Under a remedy such as `Delay`, it sees what its firm is shown.

    Attributes:
        nash: The joint action nearest Nash, and `monopoly` that of cooperation. In a market that
            switches they are those of the coming period, and `agreed` is the last period's.
    """

    restraints = Restraints()
    waiting = 0
    """The periods until it can have seen what every rival meant to open with."""

    def __init__(self, env: MarketEnv, firm: int) -> None:
        self.env, self.firm, self.market = env, firm, env.market
        self.enter(0, 0)
        self.opened = False

    def enter(self, regime: int, last_regime: int) -> None:
        stage = self.market.stage(regime)
        self.nash, self.monopoly = stage.nearest(stage.nash), stage.cooperation
        self.agreed = self.market.stage(last_regime).cooperation

    def __call__(self, observation: Any) -> int:
        if self.market.markets:
            self.enter(self.env.regime, self.env.last_regime)
        if self.market.movers is not None and not self.env.to_move[self.firm]:
            action = self.env.last_actions[self.firm]
        elif self.opened:
            action = self.respond(self.as_meant(self.env.actions_seen(self.firm)))
        else:
            self.opened = True
            action = self.open()
        if self.waiting:
            self.waiting -= 1
        return action

    def restrain(self, restraints: Restraints) -> None:
        """Take in the remedies that it plays under, before its first move."""
        self.restraints = restraints
        timed = restraints.rise_every > 1 or restraints.hold_cuts or restraints.delay
        if timed and self.expected() and len({m.cooperation for m in self.market.markets}) > 1:
            raise checks.NotApplicable(
                f"{type(self).__name__} expects prices to follow the regime, which firms cannot be "
                "seen to do under a delay or a rule on when prices may rise: use another rival."
            )
        if self.expected() and (restraints.rise_every > 1 or restraints.delay):
            turns = 1 if self.market.movers is None else len(self.market.movers)
            self.waiting = restraints.rise_every * turns + restraints.delay

    def expected(self) -> tuple[int, ...]:
        """The joint action from which it punishes departures, if it does."""
        return ()

    def as_meant(self, last: tuple[int, ...]) -> tuple[int, ...]:
        """`last`, without the departures from the `expected` that no firm could help."""
        expected, highest = self.expected(), self.restraints.highest
        if self.waiting:
            return expected
        if not (expected and highest):
            return last
        each = zip(last, expected, highest, strict=True)
        return tuple(max(seen, meant) if seen == top else seen for seen, meant, top in each)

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
    """Plays the static best response to the last joint action, in the regime that it can tell."""

    def open(self) -> int:
        return self.respond(self.env.actions_seen(self.firm))

    def respond(self, last: tuple[int, ...]) -> int:
        game, regime = self.env.game, HIDDEN
        if len(game.movers) > 1:
            first = game.position["outcome"][0] // game.n_joint * game.n_joint
            signal = uncompiled(signal_of, game, first + game.strides @ last)
            regime = uncompiled(regime_told, game, signal)
        return self.market.best_response(self.firm, last, regime)


class TitForTat(Strategy):
    """Opens at monopoly, then copies the most aggressive rival's place on its grid."""

    def expected(self) -> tuple[int, ...]:
        return self.agreed

    def respond(self, last: tuple[int, ...]) -> int:
        tops = np.maximum(np.array(self.market.shape) - 1, 1)
        moved = np.clip(np.add(last, self.monopoly) - self.agreed, 0, tops)  # With the regime.
        places = np.delete(moved / tops, self.firm)
        place = places.min() if self.market.aggressive == "low" else places.max()
        return round(place * (self.market.shape[self.firm] - 1))


class GrimTrigger(Strategy):
    """Plays monopoly until a rival is more aggressive than that, and Nash ever after."""

    triggered = False

    def expected(self) -> tuple[int, ...]:
        return self.agreed

    def open(self) -> int:
        if self.env.periods_played:  # Where firms take turns, a rival may have moved already.
            return self.respond(self.as_meant(self.env.actions_seen(self.firm)))
        return super().open()

    def respond(self, last: tuple[int, ...]) -> int:
        shift = np.delete(np.subtract(last, self.agreed), self.firm)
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
            require_as_trained(player, env.game.memory.scaled_signals)
            return kind
    raise ValueError(
        f"{type(player).__name__} observes {space}, but this market offers {options['index']} or "
        f"{options['scaled']}: use the firms, actions and memory that it was trained with."
    )


def make_rival(rival: Any, env: MarketEnv, firm: int, restraints: Restraints) -> Policy:
    """The policy for one episode of a name, a `Strategy` class, a fixed action or a player."""
    policy = _policy_of(rival, env, firm)
    if isinstance(policy, Strategy):
        policy.restrain(restraints)
    return policy


def class_behind(rival: Any) -> type | None:
    """The class that `rival` is, or is a `functools.partial` of."""
    kind = rival.func if isinstance(rival, partial) else rival
    return kind if inspect.isclass(kind) else None


def _policy_of(rival: Any, env: MarketEnv, firm: int) -> Policy:
    if isinstance(rival, str):
        rival = STRATEGIES[checks.choice("rival", rival, STRATEGIES)]
    if hasattr(rival, "strategy"):
        return rival.strategy(env, firm)
    if kind := class_behind(rival):
        if issubclass(kind, Strategy):
            return rival(env, firm)
        raise ValueError(
            f"rivals={kind.__name__} is a class: {_TO_LEARN}, or pass a trained instance that has "
            "greedy(observation)."
        )
    agent = env.possible_agents[firm]
    space = env.action_space(agent)
    if getattr(rival, "action_space", space) != space:
        raise ValueError(
            f"{type(rival).__name__} acts in {rival.action_space}, but {agent} acts in {space}: "
            "use the actions that it was trained with."
        )
    policy = frozen_policy(rival, in_sequence=True)
    if not policy and hasattr(rival, "learn"):
        raise ValueError(
            f"{type(rival).__name__} has no greedy(observation) to play frozen by: {_TO_LEARN}, "
            "with keep_learning=True."
        )
    return policy or _Fixed(checks.action_index(agent, rival, space))


class _Fixed:
    def __init__(self, action: int) -> None:
        self.action = action

    def __call__(self, observation: Any) -> int:
        return self.action
