"""Actions in a box, for learners such as SAC and TD3, with real prices where there is a formula."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, Space
from pettingzoo import ParallelEnv

from curb_envs import Market, checks
from curb_envs.play.env import Options, Start, Step, layers, market_of
from curb_wrappers.curb import CURB
from curb_wrappers.delivery import Callback, Injector, checked_callback
from curb_wrappers.layers import Layer
from curb_wrappers.scope import adopters
from curb_wrappers.transition import Transition

ROUNDING = 1e-4
"""How far outside the box an action may be: float32 rescaling errs more, the narrower its range."""


class Continuous(Layer):
    """Take one number in [−1, 1] from each firm, for a price or quantity along its grid.

    Each point of the grid has an equal part of the interval, and stands at the middle of it. In a
    market with a formula, a number between two middles is a price between the two points, which
    profits and scaled observations follow. Elsewhere the part's own point is played.

    Put this outside any remedy. CURB measures each action at its nearest point, and its synthetic
    actions are points of the grid.

    Args:
        env: Any parallel environment with discrete actions.
        firms: The agents, by name or number, that act in the box. All by default.

    Example:
        >>> from curb_envs import bertrand_v0
        >>> env = Continuous(bertrand_v0.parallel_env(grid=[1.4, 1.6, 1.8, 2.0]))
        >>> _ = env.reset(seed=0)
        >>> infos = env.step({"firm_0": [0.0], "firm_1": [0.75]})[4]
        >>> [round(info["price"], 3) for info in infos.values()]
        [1.7, 2.0]
        >>> env.quote("firm_0", [0.1]), env.unquote("firm_0", 3)
        (2, array([0.75], dtype=float32))
    """

    def __init__(self, env: ParallelEnv, firms: Sequence[Any] | None = None) -> None:
        if not isinstance(env, ParallelEnv):
            raise ValueError(
                f"Continuous wraps a PettingZoo ParallelEnv, not {type(env).__name__}: use "
                "parallel_env(), or make a seat with continuous=True."
            )
        super().__init__(env)
        chosen = compress(env.possible_agents, adopters(firms, env.possible_agents))
        self._grids = {agent: env.action_space(agent) for agent in chosen}
        for agent, space in self._grids.items():
            if not isinstance(space, Discrete):
                raise ValueError(f"{agent!r} acts in {space}: Continuous needs a Discrete grid.")
        self.action_spaces = {agent: env.action_space(agent) for agent in env.possible_agents}
        self.action_spaces |= {agent: Box(-1.0, 1.0, (1,), np.float32) for agent in self._grids}
        # A wrapper inside may have changed the actions, and then none lies between two prices.
        market, own = market_of(env), getattr(env.unwrapped, "action_spaces", {})
        real = market and market.formulas and self._grids.items() <= own.items()
        self.real_firms = {a: env.possible_agents.index(a) for a in self._grids if real}
        if market and self.real_firms:
            _try_between(market)

    def action_space(self, agent: Any) -> Space:
        return self.action_spaces[agent]

    def quote(self, agent: Any, action: Any) -> Any:
        """The action of the grid that is nearest to `action`."""
        if (grid := self._grids.get(agent)) is None:
            return action
        given = np.asarray(action)
        # A bare whole number is most likely an index into the grid, sent here by mistake.
        number = given.dtype.kind == "f" or (given.dtype.kind in "iu" and given.ndim == 1)
        if not (number and given.shape in ((), (1,)) and abs(given.item()) <= 1 + ROUNDING):
            raise ValueError(
                f"{agent}'s action={action!r:.80} is not valid: use one number from -1.0 to 1.0, "
                "such as np.array([0.5]), and clip any noise that you add."
            )
        count = int(grid.n)
        return int(grid.start) + min(int(max(given.item() + 1, 0) / 2 * count), count - 1)

    def unquote(self, agent: Any, action: Any) -> Any:
        """The middle of the part of the box that is quoted as the grid's `action`."""
        if (grid := self._grids.get(agent)) is None:
            return action
        return np.array([(2 * (action - grid.start) + 1) / grid.n - 1], np.float32)

    def between(self, actions: Mapping[Any, Any]) -> dict[int, float]:
        """Checked actions by firm's number, as real ones: 3.5 is halfway from action 3 to 4."""
        found = {}
        for agent, firm in self.real_firms.items():
            if actions.get(agent) is not None:
                given, whole = np.asarray(actions[agent]).item(), self.quote(agent, actions[agent])
                # Counted from the middle as float32 has it, so that `unquote` hits the very point.
                offset = given - self.unquote(agent, whole).item()
                count = int(self._grids[agent].n)
                offset = min(max(offset * count / 2, -0.5), 0.5) * (abs(offset) > 1e-7)
                found[firm] = min(max(whole + offset, 0), count - 1)
        return found

    def reset(self, seed: int | None = None, options: Options = None) -> Start:
        for formula in self.unwrapped.market.formulas if self.real_firms else ():
            formula.require_unchanged()
        return super().reset(seed=seed, options=options)

    def step(self, actions: dict[Any, Any]) -> Step:
        if not isinstance(actions, Mapping):
            raise checks.invalid("actions", actions, "pass a dict by agent")
        # None is the grid's to judge: a firm whose turn it is not may pass it.
        nearest = {a: None if each is None else self.quote(a, each) for a, each in actions.items()}
        if not self.real_firms:
            return self.env.step(nearest)
        # Remedies count whole actions, so the real ones go past them, straight to the market.
        market = self.unwrapped
        market.asked = {**market.asked, **self.between(actions)}
        try:
            return self.env.step(nearest)
        finally:
            market.asked = {}

    @property
    def injected(self) -> list[Transition]:
        """`Injector.injected`, with actions in the box."""
        source = find_injector(self.env)
        return [self._in_box(each) for each in source.injected] if source else []

    @property
    def skipped(self) -> bool:
        """`Injector.skipped`."""
        return bool((source := find_injector(self.env)) and source.skipped)

    def injected_for(self, agent: Any, observation: Any, env: Any = None) -> list[Transition]:
        """`Injector.injected_for`, with actions in the box."""
        source = find_injector(self.env)
        found = source.injected_for(agent, observation, env or self) if source else []
        return [self._in_box(each) for each in found]

    def agrees_on(self, agent: Any, action: Any, reward: float) -> bool:
        """`Injector.agrees_on`, for an action in the box."""
        source = find_injector(self.env)
        action = None if action is None else self.quote(agent, action)
        return source is None or source.agrees_on(agent, action, reward)

    def on_injection(self, callback: Callback) -> Callback:
        """`Injector.on_injection`, with actions in the box."""
        if not (source := find_injector(self.env)):
            raise ValueError(
                f"{self.env} injects nothing, so there are no synthetic transitions to pass to "
                "your callback: wrap it in CURB first."
            )
        checked_callback(callback)
        source.on_injection(lambda transition: callback(self._in_box(transition)))
        return callback

    def _in_box(self, transition: Transition) -> Transition:
        return transition._replace(action=self.unquote(transition.agent, transition.action))


def _try_between(market: Market) -> None:
    """Let a formula that fails between the grids' points do so now, if it does all along them."""
    shares = (np.arange(max(market.shape) - 1) + 0.5) / (max(market.shape) - 1)
    market.expected(
        np.outer(shares, np.array(market.shape) - 1), np.arange(market.n_regimes)[:, None]
    )


def boxes_of(env: Any) -> list[Continuous]:
    """The `Continuous` wrappers of an environment, outermost first."""
    return [layer for layer in layers(env) if isinstance(layer, Continuous)]


def find_injector(env: Any) -> Injector | Continuous | None:
    """The wrapper whose `injected` and `injected_for` have actions as `env` takes them."""
    outermost = None
    for layer in layers(env):
        if isinstance(layer, CURB) or (isinstance(layer, Injector) and layer.injecting):
            return outermost or layer
        if isinstance(layer, Continuous):
            outermost = outermost or layer
    return None
