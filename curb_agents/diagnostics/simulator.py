"""An environment and its players in the middle of play, which can be copied and played on."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium.spaces import Box, Discrete, Space
from pettingzoo import ParallelEnv

from curb_agents import generators
from curb_agents.diagnostics import copying, policies
from curb_agents.diagnostics.deviation import Forcing, choice_among
from curb_agents.diagnostics.periods import played_in
from curb_agents.diagnostics.players import require_playable, reset, seated, takes_transitions
from curb_agents.diagnostics.positions import place_market, place_remedies
from curb_agents.learners.protocol import close_all, is_learner, reseed_all
from curb_agents.learners.rivals import RuleRival, is_rule
from curb_agents.training import transitions
from curb_envs import MarketEnv, checks
from curb_envs.play.by_formula import real_actions
from curb_envs.play.env import layers, market_of
from curb_wrappers import find_curb, rules
from curb_wrappers.continuous import boxes_of
from curb_wrappers.remedy import remedies_of

BOX_POINTS = 101
"""How many actions of a wrapper's own box are tried, to find the one that forces a price."""
REAL_POINTS = 120
"""About how many real prices are tried for a best response."""


class _State(NamedTuple):
    """All that differs between two copies of play. `values` are those of `Variables`."""

    env: Any
    players: dict[Any, Any]
    seen: dict[Any, Any]
    values: list[Any]


class Simulator:
    """Copies of an environment and its players. The user's own are never played.

    `periods.py` says how a period is recorded.

    Args:
        start: Where a market's play begins, as `diagnose` takes it.
        learn: Whether players that can learn do so, and explore.

    Attributes:
        market: The copy's `MarketEnv`, or None in another library's environment.
        generators: The random generators, which all further copies share.
    """

    def __init__(
        self, env: ParallelEnv, players: Sequence[Any], start: Any, learn: bool, seed: int
    ) -> None:
        self.agents, self.period, self._learn = list(env.possible_agents), 0, learn
        given = dict(zip(self.agents, players, strict=True))
        self._records_steps = market_of(env) is None
        self._known = not policies.unknown_layers(env)
        self._direct = self._known and not remedies_of(env).having(rules.allow)
        users = {a: p for a, p in given.items() if not (is_rule(p) or policies.is_table(p))}
        fixed = [p for p in users.values() if not learn and policies.is_built_in(p)]
        self._variables = copying.Variables([env, *users.values()])
        self._shared = _as_is(*fixed, *_constants(env), *_model_parts(self._variables.models))
        require_playable(env, list(users.values()), self._variables.models if learn else [])
        self._awkward = self._variables.awkward
        self._state = _State(env, users, {}, self._variables.values())
        unheard: dict[int, Any] = {id(each.delivery.callbacks): [] for each in remedies_of(env)}
        self._become_a_copy(self._shared | unheard)
        env, own = self._state.env, self._state.players
        for agent, player in own.items():  # One object may have been given for several firms.
            if sum(player is other for other in own.values()) > 1:
                own[agent] = copy.deepcopy(player, self._shared | _as_is(*layers(env)))
        with self._variables.holding(self._state.values):
            own |= {agent: seated(p, env, agent, learn) for agent, p in (given | own).items()}
            self._learners = [
                agent for agent in self.agents if takes_transitions(own[agent], learn)
            ]
            self._begin(start, seed)
        self._become_a_copy(memo := dict(self._shared))
        self._share(memo)

    @property
    def env(self) -> ParallelEnv:
        return self._state.env

    @property
    def market(self) -> MarketEnv | None:
        base = self._state.env.unwrapped
        return base if isinstance(base, MarketEnv) else None

    @property
    def movers(self) -> list[int]:
        """The firms that may move next."""
        if self.market:
            return np.flatnonzero(self.market.to_move).tolist()
        return [firm for firm, agent in enumerate(self.agents) if agent in self._state.env.agents]

    def copy(self, seed: int) -> Self:
        """Another line of play from here. `seed` is for learners whose draws no copy repeats."""
        other = copy.copy(self)
        other._become_a_copy(dict(self._shared))
        if self._learn:
            models = [each for each in other._state.players.values() if hasattr(each, "model")]
            reseed_all(models, np.random.SeedSequence(seed))
        return other

    def close(self) -> None:
        """End the loops in which copies of Stable-Baselines3's models learn."""
        close_all(each for each in self._state.players.values() if policies.is_sb3_learner(each))

    def play(self, steps: int) -> list[Any]:
        """The record of so many steps, through as many episodes as that takes."""
        record, until = [], self.period + steps
        while self.period < until:
            record += self.play_episode(until - self.period)
            self.go_on()
        return record

    def go_on(self) -> None:
        """Start a new episode, if the last has ended."""
        if not self._state.env.agents:
            with self._variables.holding(self._state.values):
                self._begin_episode(None)

    def play_episode(self, steps: int) -> list[Any]:
        """The record of so many steps, or of those to the episode's end."""
        record, env, plays = self._new_record(), self._state.env, self._plays()
        with self._variables.holding(self._state.values):
            for _ in range(steps):
                if not env.agents:
                    break
                self._step(self._ask(plays), record)
        return record

    def force(self, forcing: Forcing, steps: int) -> tuple[list[Any], int] | None:
        """`play_episode` with a firm forced, and for how many periods that action stood.

        None if it is a rise for which there is no room.
        """
        record, env, plays = self._new_record(), self._state.env, self._plays()
        until, moves = self.period + steps, 0
        while env.agents and self.period < until:
            moves += (to_move := forcing.firm in self.movers)
            if moves > forcing.periods:
                break
            with self._variables.holding(self._state.values):
                actions = self._ask(plays)
            if to_move:
                if (action := self._forced(forcing, actions)) is None:
                    return None
                actions[self.agents[forcing.firm]] = action
            with self._variables.holding(self._state.values):
                self._step(actions, record)
        return record + self.play_episode(until - self.period), len(record)

    def _ask(self, plays: Mapping[Any, Any]) -> dict[Any, Any]:
        actions, seen = {}, self._state.seen
        try:
            for agent in self._state.env.agents:
                actions[agent] = plays[agent](seen[agent])
        except Exception as error:
            raise self._fault(f"the player of {agent!r} raised {error!r}") from error
        return actions

    def _step(self, actions: dict[Any, Any], record: list[Any]) -> None:
        env, players, seen, _ = self._state
        if not self._known:
            self._require_valid(actions)
        before = transitions.copied(seen) if self._learners else seen
        try:
            step = env.step(actions)
        except ValueError as error:
            raise self._fault(str(error).rstrip(".")) from error
        for agent in self._learners:
            try:
                transitions.deliver_step(env, {agent: players[agent]}, before, actions, step)
            except Exception as error:
                raise self._fault(f"the learning of {agent!r} raised {error!r}") from error
        seen.update(step[0])
        self.period += 1
        if self._records_steps:
            played = [np.ravel(actions.get(agent, np.nan)) for agent in self.agents]
            numbers = [float(each[0]) if len(each) == 1 else np.nan for each in played]
            record.append((*(float(step[1].get(agent, 0)) for agent in self.agents), *numbers))

    def _require_valid(self, actions: Mapping[Any, Any]) -> None:
        """Other people's environments and wrappers may take an invalid action without a word."""
        for agent, action in actions.items():
            space = self._state.env.action_space(agent)
            idle = action is None and self.agents.index(agent) not in self.movers
            if not (idle or policies.is_action(action, space)):
                raise self._fault(f"{agent}'s action={action!r:.80} is not in {space}")

    def _fault(self, what: str) -> ValueError:
        return ValueError(f"In period {self.period + 1:,} of the simulation, {what}.")

    def _forced(self, forcing: Forcing, actions: dict[Any, Any]) -> Any:
        """What to give the outermost wrapper so that the market gets the forced action."""
        market, firm, agent = self.market, forcing.firm, self.agents[forcing.firm]
        if market is None:
            return forcing.action
        usual, count = self._in_force(actions), market.market.shape[firm]
        finely = forcing.action is None and not forcing.rise
        asked = _all_actions(self._state.env, agent, finely)

        def choice(tried: np.ndarray) -> int:
            options = tried[None, :, firm]
            if forcing.action is not None:
                return int(np.abs(options - forcing.action).argmin())
            profits = market.market.expected(tried, market.regime)[None, :, firm]
            return choice_among(market.market, forcing, options, profits, usual[[firm]].round())[0]

        def in_force(action: Any) -> np.ndarray:
            return self._in_force(actions | {agent: action})

        ideal = np.tile(usual, (size := count if len(asked) % count else len(asked), 1))
        ideal[:, firm] = np.clip((np.arange(size) + 0.5) * count / size - 0.5, 0, count - 1)
        best = choice(ideal)
        # Where a wrapper makes something else of that action, every action is tried.
        if best >= 0 and (
            len(asked) != size or np.abs(in_force(asked[best]) - ideal[best]).max() > 1e-3
        ):
            best = choice(np.array(list(map(in_force, asked))))
        return None if best < 0 else asked[best]

    def _in_force(self, actions: dict[Any, Any]) -> np.ndarray:
        """The actions that the market would get, as real numbers."""
        env, players, *_ = self._state
        market, asked = env.unwrapped, dict[int, float]()
        if self._direct:
            try:
                for box in boxes_of(env):
                    asked |= box.between(actions)
                    actions = {a: k if k is None else box.quote(a, k) for a, k in actions.items()}
                return real_actions(market.actions_in(market.joint_played(actions)), asked)
            except ValueError as error:
                raise self._fault(str(error).rstrip(".")) from error
        other, rewind = copy.copy(self), generators.rewinder(self.generators)
        other._learners = []
        other._become_a_copy(self._shared | _as_is(*players.values()))
        with self._variables.holding(other._state.values):
            other._step(actions, record := other._new_record())
        rewind()
        return played_in(market, record)[1][0]

    def _plays(self) -> dict[Any, Any]:
        return {
            a: each.act if is_learner(each) else each for a, each in self._state.players.items()
        }

    def _new_record(self) -> list[Any]:
        record: list[Any] = []
        if market := self.market:
            market.record = record
        return record

    def _begin_episode(self, seed: int | None) -> None:
        self._see(self._state.env.reset(seed=seed)[0])
        for player in self._state.players.values():
            reset(player)

    def _see(self, observations: Mapping[Any, Any]) -> None:
        self._state.seen.clear()
        self._state.seen.update(observations)

    def _become_a_copy(self, memo: dict[int, Any]) -> None:
        env, players, _, values = self._state
        if self.market and self.market.record:
            self.market.record = None
        before = dict(memo)
        try:
            self._state, self._awkward = copying.copied(self._state, self._awkward, memo)
        except Exception as error:
            named = {"environment": env} | {f"player of {a!r}": p for a, p in players.items()}
            named |= {
                f"variable {k!r}": v for k, v in zip(self._variables.names, values, strict=True)
            }
            raise copying.refusal_to_copy(named, before, error) from error

    def _begin(self, start: Any, seed: int) -> None:
        env, players, *_ = self._state
        market, remedies = self.market, remedies_of(env)
        learners = {agent: players[agent] for agent in self._learners}
        if learners:
            transitions.require_injection(env, learners)
            transitions.require_alternatives(env, learners.values())
        for remedy in remedies:
            remedy.warn_unread = False
        if market is None:
            self._begin_episode(seed)
            return
        market.max_cycles, market.render_mode, market.game.injects[0] = None, None, bool(learners)
        # A seeded reset would empty CURB's window, from which learners are still to be charged.
        if goes_on := bool(learners) and market.started:
            market.rng, rng = np.random.default_rng(seed).spawn(2)
            if curb := find_curb(env):
                curb.rng = rng
        row = place_market(env, start)
        self._see(env.reset(seed=None if goes_on else seed)[0])
        place_remedies(env, row)
        if self._known:
            self._see(market.show(remedies.states_shown(market)))
        for player in players.values():
            if isinstance(player, RuleRival) and start is not None:
                player.join()

    def _share(self, memo: dict[int, Any]) -> None:
        """Copies play in turn, so they can share the generators in `memo`, and all constants."""
        parts = [part for key, part in memo.items() if key not in self._shared]
        self.generators = generators.generators_among(parts)
        self._shared |= _as_is(*self.generators, *(p for p in parts if isinstance(p, Space)))
        if type(market := self.market) is MarketEnv:
            changing = ("game", "agents", "shown", "record", "by_formula")
            self._shared |= _as_is(*(v for k, v in vars(market).items() if k not in changing))


def _as_is(*parts: Any) -> dict[int, Any]:
    """A memo under which `deepcopy` does not copy these."""
    return {id(part): part for part in parts}


def _constants(env: ParallelEnv) -> list[Any]:
    if not isinstance(env.unwrapped, MarketEnv):
        return []
    changing = ("position", "injects", "latest", "paid")
    return [part for name, part in env.unwrapped.game._asdict().items() if name not in changing]


def _model_parts(models: Sequence[Any]) -> list[Any]:
    """Models, and the layers of their own environments, which copies of their wrappers hold."""
    inner = [getattr(getattr(model.env, "unwrapped", None), "envs", [None])[0] for model in models]
    return [*models, *(layer for env in inner for layer in layers(env))]


def _all_actions(env: ParallelEnv, agent: Any, finely: bool) -> list[Any]:
    """The grid's actions as `env` takes them, and if `finely`, any real ones between."""
    space = env.action_space(agent)
    if isinstance(space, Discrete):
        return list(range(space.start, space.start + space.n))
    if isinstance(space, Box) and space.low.size == 1 and space.is_bounded():
        boxes = boxes_of(env)
        count = int(env.unwrapped.action_space(agent).n) if boxes else BOX_POINTS
        if finely and any(agent in box.real_firms for box in boxes):
            count *= REAL_POINTS // count | 1  # An odd number keeps the grid's own.
        shares = (np.arange(count) + 0.5) / count if boxes else np.linspace(0, 1, count)
        return [(space.low + k * (space.high - space.low)).astype(space.dtype) for k in shares]
    raise checks.NotApplicable(
        f"{agent} acts in {space}, so its best response cannot be searched for: let the outermost "
        "wrapper take a Discrete action, or one bounded number."
    )
