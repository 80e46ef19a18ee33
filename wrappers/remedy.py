"""The wrapper that every remedy shares. It plays a step through the remedy's compiled rules."""

import inspect
import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from gymnasium.spaces import Discrete
from pettingzoo import ParallelEnv

from curb_envs import MarketEnv, checks
from curb_envs.play.env import Options, Start, Step, layers
from curb_envs.play.game import Game, just_played, split_joint
from curb_jit import Arrays, arrays_in, direct, has_cases, in_python, jit, read_only, refresh
from curb_wrappers import rules
from curb_wrappers.delivery import Delivery, Injector
from curb_wrappers.layers import overridden
from curb_wrappers.rules import ABSENT, Period
from curb_wrappers.scope import SeededResets
from curb_wrappers.stack import NOT_AN_ACTION, Remedies

IN_A_STEP = ("step", "judge", "end_step")
"""The methods in which a remedy can change a step."""
IN_PLAY = ("reset", "check_period", *IN_A_STEP, "injected", "injected_for")
"""The members that take part in play, and that no compiled engine calls."""


class Needs(NamedTuple):
    """What it takes to impose a remedy.

    Attributes:
        control: Of the firms' `"learning"`, `"rewards"` or `"prices"`, or only of the `"display"`.
        payoffs: Whether the stage payoffs must be known.
    """

    control: str
    payoffs: bool


class StepEffects(NamedTuple):
    """Each firm's reward, state and count of `synthetic` transitions, as remedies left them."""

    rewards: np.ndarray
    states: np.ndarray
    synthetic: np.ndarray


@jit
def apply_core(core: Any, effects: StepEffects) -> None:
    """Apply a core that has observed the period."""
    for firm in range(len(effects.rewards)):
        effects.rewards[firm] = rules.shape(read_only(core), firm, effects.rewards[firm])
        effects.states[firm] = rules.show(read_only(core), firm, effects.states[firm])
        effects.synthetic[firm] += rules.synthetic_due(core, firm)


@jit
def _judge(core: Any, period: Period, effects: StepEffects) -> None:
    rules.observe(core, read_only(period), len(period.actions))
    apply_core(core, effects)


@jit
def _allow(core: Any, firm: int, action: int) -> int:
    return rules.allow(read_only(core), firm, action)


@jit
def _read_period(
    game: Game, arrays: tuple[np.ndarray, ...], effects: StepEffects
) -> tuple[int, int]:
    """Fill in the period that a market has just played. Returns its outcome and regime."""
    actions, moves, rewards = arrays
    state, outcome = game.position[0].state, game.position[0].outcome
    regime = outcome // (game.n_shocks * game.n_joint)
    split_joint(game, outcome % game.n_joint, actions)
    for firm in range(len(actions)):
        moves[firm] = actions[firm] if game.movers[regime, firm] else ABSENT
        rewards[firm] = effects.rewards[firm] = just_played(game, outcome)[0][firm]
        effects.states[firm], effects.synthetic[firm] = state, 0
    return outcome, regime


class _InnerAgents:
    """`agents` as PettingZoo's wrappers pass it on, without the failed search that comes first."""

    def __get__(self, wrapper: Any, _: Any) -> Any:
        return self if wrapper is None else wrapper.env.agents


class Remedy(Injector):
    """A remedy for collusion, round any parallel environment with discrete actions.

    A subclass calls `super().__init__(env)`, checks its options, and calls `self.install()`. Its
    `make_core` returns a named tuple of arrays, and what it does is in that tuple's cases of
    `curb_wrappers.rules`. It runs compiled once it is listed in `registry.REMEDIES`. So a subclass
    with cases may override no member of `IN_PLAY`.

    Remedies that wrap one another directly form a *stack*, which the outermost steps as one. All of
    them then see the rewards as the environment paid them, whatever their order. The arrays that
    a step hands to `check_period`, `judge` and `end_step` are overwritten by the next.

    Attributes:
        key: The remedy's name in the registry, experiment files and checkpoints; or its class's.
        presets: Sets of arguments by name, for experiment files and seats.
        warm_up: The steps after a seeded reset until it is fully in force.
        injected_at: The latest step after which it had synthetic transitions due.
        asked: Where the stack changes actions, those that agents asked for in the latest step.
    """

    key: ClassVar[str]
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {}
    needs = Needs("rewards", payoffs=False)
    warm_up = injected_at = 0
    core: Any = None
    asked: dict[Any, int] = {}  # noqa: RUF012 (only ever replaced)
    agents: Any = _InnerAgents()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.key = getattr(cls, "key", cls.__name__)

    def __init__(self, env: ParallelEnv) -> None:
        self.spaces = _discrete_spaces(type(self), env)
        super().__init__(env)
        joins = isinstance(env, Remedy) and not overridden(env, "step", "reset")
        self._inner: list[Remedy] = env.stack if joins else []
        self.base: ParallelEnv = env.base if joins else env
        self._market = env.unwrapped if isinstance(env.unwrapped, MarketEnv) else None
        self._number = {agent: firm for firm, agent in enumerate(self.spaces)}
        self._judge, self._read_period = direct(_judge), direct(_read_period)
        self._allow = direct(_allow)
        self._started, self._steps, self._by_rules = False, 0, False
        self._allows: list[Remedy] = []  # Those that change an action, in the order that they do.
        self.delivery = Delivery(type(self).__name__, self.base)
        self._injectors: list[Remedy] = []  # Those of the stack.
        self.seeded_resets = SeededResets(type(self).__name__, times=3)
        n_firms = len(self.spaces)
        self._before = self._after = [0.0] * n_firms
        actions, moves, states, synthetic = np.zeros((4, n_firms), np.int64)
        self._arrays = actions, moves, np.zeros(n_firms)
        self._effects = StepEffects(np.zeros(n_firms), states, synthetic)

    def install(self) -> None:
        """Make the first core, and check that it fits where it is."""
        self.core = self.make_core()
        name, core, stack = type(self).__name__, self.core, self.stack
        if self.own_methods and has_cases(type(core)):
            raise ValueError(
                f"{name} has compiled cases, for {type(core).__name__}, and also overrides "
                f"{' and '.join(self.own_methods)}, which no compiled engine would call: write "
                "that part as a case of curb_wrappers.rules, or as a wrapper of its own, from "
                "PettingZoo's BaseParallelWrapper."
            )
        if rules.show.has_case(core) or (self.injecting and self.delivery.needs_market):
            self._require_market()
        for remedy in stack:
            remedy.check_stack(stack)
        if not (overridden(self, *IN_PLAY, "begin_episode", "infos") or has_cases(type(core))):
            raise ValueError(
                f"{name} would do nothing, as {type(core).__name__} has no case of any rule, that "
                "is, no function is registered to say what it does to rewards, actions or "
                "observations: write them, or run them again if that class was defined again (as "
                "in a notebook)."
            )
        if (self.injecting or rules.shape.has_case(core)) and remedies_of(self.base).injecting:
            raise checks.NotApplicable(
                f"{type(self.base).__name__} stands between {name} and the injection, so the "
                f"rewards of synthetic transitions would not pass through {name}: move that "
                "wrapper, and wrap the one remedy directly round the other."
            )
        if stack.injecting:
            asked = stack if self.injecting else [self]
            unsaid = [each for each in asked if not rules.shape_synthetic.has_case(each.core)]
            other_way = " (or rules.shape_synthetic, to charge by the period before)"
            Remedies(unsaid).require_known_charges("synthetic rewards", other_way)

    @classmethod
    def from_settings(cls, env: ParallelEnv, settings: Mapping[str, Any]) -> Self:
        """The remedy with the arguments of a table in an experiment file, or of a seat."""
        settings, known = cls.with_preset(settings), [*inspect.signature(cls).parameters][1:]
        for name in settings:
            checks.choice(f"{cls.__name__} argument", name, known)
        return cls(env, **settings)

    @classmethod
    def with_preset(cls, settings: Mapping[str, Any]) -> dict[str, Any]:
        """The same settings, with a `preset` among them replaced by the arguments that it names."""
        if not (cls.presets and "preset" in settings):
            return dict(settings)
        preset = cls.presets[checks.choice(f"{cls.key}.preset", settings["preset"], cls.presets)]
        return {**preset, **{key: settings[key] for key in settings if key != "preset"}}

    def make_core(self) -> Any:
        """The remedy's state before any play."""
        raise NotImplementedError

    def check_stack(self, stack: Remedies) -> None:
        """Refuse a stack, just formed, in which this remedy would be wrong."""

    def begin_episode(self, seed: int | None) -> None:
        """Called after each reset. After one with a `seed`, the core is new.

        What a reset does to the core belongs in its case of `begin`, which compiled code can run.
        """

    def infos(self, firm: int) -> dict[str, float]:
        """What to add to a firm's info after the latest step."""
        return {}

    def figures(self, core: Any) -> Arrays:
        """`infos` as arrays over firms, of a core whose arrays may have a first axis of copies."""
        return {}

    def deducted(self, firm: int) -> float:
        """What the latest step took off a firm's reward."""
        return self._before[firm] - self._after[firm]

    def arrays(self) -> Arrays:
        """The live arrays that a checkpoint holds."""
        return arrays_in(self.core)

    def restored(self) -> None:
        """Called after `arrays` were overwritten, to rebuild what follows from them."""

    @property
    def own_parts(self) -> list[str]:
        """The parts that the user wrote in Python, which a compiled engine cannot run."""
        return self.own_methods + ["callback"] * bool(self.delivery.callbacks)

    @property
    def own_methods(self) -> list[str]:
        """The members of `IN_PLAY` that are the user's. With any, it is in plain Python."""
        return overridden(self, *IN_PLAY)

    @property
    def injecting(self) -> bool:
        return rules.synthetic_due.has_case(self.core)

    @property
    def stack(self) -> Remedies:
        """This remedy and those directly inside it, innermost first."""
        return Remedies([*self._inner, self])

    def reset(self, seed: int | None = None, options: Options = None) -> Start:
        """With a seed, forget everything. Without, keep what was seen: learners reset often."""
        if overridden(self, "make_core"):
            refresh()
        if self.core is None:
            self.install()
        if seed is not None:
            self.seeded_resets.note(self._steps, self.warm_up)
        observations, infos = self.env.reset(seed=seed, options=options)
        if seed is not None:
            self.core, self._steps, self.injected_at = self.make_core(), 0, 0
        if rules.begin.has_case(self.core):
            market = self._market
            state, actions = (market.state_index, market.last_actions) if market else (0, ())
            begin = in_python(rules.begin.of(type(self.core)))
            begin(self.core, state, np.array(actions, np.int64))
        if rules.show.has_case(self.core):
            self.base.late = None
        self.delivery.begin_episode(seed)
        self.begin_episode(seed)
        stack, self._started = self.stack, True
        self._by_rules = type(self.base) is MarketEnv and not any(r.own_methods for r in stack)
        # These are looked up at each reset, as a case may have been added since the last.
        self._shows = bool(stack.having(rules.show))
        self._allows = stack.having(rules.allow)[::-1]
        self._injectors = stack.injecting
        self._deliveries = self._find_deliveries()
        if self._shows:
            observations = self.base.show(stack.states_shown(self.base))
        # The latest figures, as some vector environments lay these infos over the last step's.
        fresh = {a: {**infos.get(a, {}), **self.infos(self._number[a])} for a in self.env.agents}
        return observations, {**infos, **fresh}

    def step(self, actions: dict[Any, Any]) -> Step:
        """Play a period, have each remedy `judge` it, and return the step as they have left it."""
        stack, effects = self.stack, self._effects
        step, period = self._play_period(actions, effects)
        for remedy in stack:
            remedy._before = effects.rewards.tolist()
            remedy.judge(period, effects)
            remedy._after = effects.rewards.tolist()
            remedy._steps += 1
        self._write_effects(stack, effects, step)
        for remedy in stack:
            remedy.end_step(stack, period, effects, step)
        for remedy in self._injectors:
            remedy.delivery.clear()
        if any(effects.synthetic.tolist()):
            self._inject(stack, period, effects, step)
        return step

    def allow_real(self, firm: int, action: float) -> float:
        """`rules.allow` for an action between two whole ones. By default both must be allowed.

        For NaN, or an action far from the whole one that is allowed, the latter is played.
        """
        ends = math.floor(action), math.ceil(action)
        allowed = all(self._allow(self.core, firm, each) == each for each in ends)
        return action if allowed else math.nan

    def check_period(self, period: Period) -> None:
        """Refuse a period before any remedy of the stack has taken it in."""

    def judge(self, period: Period, effects: StepEffects) -> None:
        """Take a period in, and update its `effects` by the core's rules."""
        self._judge(self.core, period, effects)

    def end_step(self, stack: Remedies, period: Period, effects: StepEffects, step: Step) -> None:
        """Called with what `step` is about to return, once the whole stack has judged."""

    def _play_period(self, actions: dict[Any, Any], effects: StepEffects) -> tuple[Step, Period]:
        """Step what the stack wraps. The effects are then those of no remedy."""
        base, arrays = self.base, self._arrays
        if self._allows:
            actions = self._allowed(actions)
        if self._by_rules and "step" not in vars(base):
            # The quick way: a bare market checks the actions, and knows the rest.
            step = base.step(actions)
            period = Period._make(arrays + self._read_period(base.game, arrays, effects))
            if base.real is not None:
                period.rewards[:] = effects.rewards[:] = base.latest()[0]
            return step, period
        step, period = self._step_any(actions)
        for remedy in self.stack:
            remedy.check_period(period)
        return step, period

    def _write_effects(self, stack: Remedies, effects: StepEffects, step: Step) -> None:
        """Put into a step what the remedies pay, tell and show."""
        observations, rewards, _, _, infos = step
        paid, market = self._after, self._market
        for agent, firm in self._number.items():
            if agent in rewards:
                rewards[agent] = paid[firm]
                for remedy in stack:
                    infos[agent] |= remedy.infos(firm)
        if self._shows or not self._by_rules:
            states = effects.states.tolist()
            if self._shows or set(states) != {market.state_index if market else 0}:
                self._require_market()
                observations |= self.base.show(states)

    def _inject(self, stack: Remedies, period: Period, effects: StepEffects, step: Step) -> None:
        """Make the synthetic transitions that are due to the agents who move next."""
        (observations, rewards, terminations, *_), market = step, self._market
        moves_next = market.to_move & market.game.injects[0] if market else period.actions != ABSENT
        seen = {
            agent: (firm, observations[agent], effects.states.item(firm))
            for agent, firm in self._number.items()
            if moves_next[firm] and period.actions[firm] != ABSENT and not terminations[agent]
        }
        real = {}
        for agent, firm in self._number.items():
            move = self.asked.get(agent, period.moves.item(firm))
            action = None if move == ABSENT else move + self.spaces[agent].start
            real[agent] = action, rewards.get(agent, 0.0)
        for remedy in self._injectors:
            remedy.delivery.real = real
            if remedy.delivery.make(remedy.core, stack, period, seen):
                remedy.injected_at = remedy._steps
        for remedy in self._injectors:
            remedy.delivery.announce(remedy.warn_unread)

    def _checked(self, given: dict[Any, Any]) -> tuple[dict[Any, Any], dict[Any, int]]:
        """An action for each live agent: as the environment takes it, and counted from 0."""
        live, market = list(self.base.agents) if self._started else [], self._market
        checks.in_play(live, self._started)
        if market and market.market.movers is not None and isinstance(given, Mapping):
            # A firm that may not move need not pass an action.
            idle = [a for a, moves in zip(live, market.to_move, strict=True) if not moves]
            given = {**given, **{a: self.spaces[a].start for a in idle if given.get(a) is None}}
        return given, dict(zip(live, checks.joint_action(given, live, self.spaces), strict=True))

    def _allowed(self, given: dict[Any, Any]) -> dict[Any, Any]:
        """The actions that the stack allows. Those that were asked for are kept in `asked`."""
        self.asked, allowed, market = self._checked(given)[1], {}, self._market
        for agent, action in self.asked.items():
            firm, space = self._number[agent], self.spaces[agent]
            for remedy in self._allows if not market or market.to_move[firm] else ():
                action = remedy._allow(remedy.core, firm, action)
                if market and not math.isnan(market.asked.get(firm, math.nan)):
                    real = remedy.allow_real(firm, market.asked[firm])
                    market.asked = {**market.asked, firm: real}
            if not 0 <= action < space.n:
                raise ValueError(NOT_AN_ACTION)
            allowed[agent] = action + int(space.start)
        return allowed

    def _step_any(self, given: dict[Any, Any]) -> tuple[Step, Period]:
        """Step any environment. The step's dicts are copies, which are free to change."""
        base, market, effects = self.base, self._market, self._effects
        given, joint = self._checked(given)
        regime = market.game.position.item()[1] if market else 0
        observations, rewards, terminations, truncations, infos = base.step(given)

        state, _, outcome, _ = market.game.position.item() if market else (0, 0, 0, 0)
        (actions, moves, paid), infos = self._arrays, dict(infos)
        for agent, firm in self._number.items():
            actions[firm] = moves[firm] = joint.get(agent, ABSENT)
            paid[firm] = effects.rewards[firm] = rewards.get(agent, 0.0)
            effects.states[firm], effects.synthetic[firm] = state, 0
            if agent in rewards:
                infos[agent] = {**infos.get(agent, {})}
        if market and market.market.movers is not None:
            stood = ~market.moved
            actions[stood], moves[stood] = np.array(market.last_actions)[stood], ABSENT
        observations = dict(observations) if market else observations
        step = observations, dict(rewards), terminations, truncations, infos
        return step, Period(actions, moves, paid, outcome, regime)

    def _require_market(self) -> None:
        if not isinstance(self.base, MarketEnv):
            raise checks.NotApplicable(
                f"{type(self).__name__} works with the states of a market, but "
                f"{type(self.base).__name__} stands between it and the market: wrap the market in "
                "the remedy first, and put other wrappers outside it."
            )


def remedies_of(env: Any, kind: type[Remedy] = Remedy) -> Remedies:
    """The remedies of a kind among an environment's wrappers."""
    return Remedies([layer for layer in layers(env) if isinstance(layer, kind)][::-1])


def _discrete_spaces(kind: type[Remedy], env: ParallelEnv) -> dict[Any, Discrete]:
    name = kind.__name__
    if not isinstance(env, ParallelEnv):
        raise ValueError(
            f"{name} wraps a PettingZoo ParallelEnv, not {type(env).__name__}: use parallel_env(), "
            "pettingzoo.utils.aec_to_parallel, or for Gymnasium a seat such as "
            "'curb_agents:curb/BertrandCURB-v1'."
        )
    if any(remedy.key == kind.key for remedy in remedies_of(env)):
        raise ValueError(
            f"{env} is under {name} already, and the same remedy cannot be applied twice: to "
            "change its settings, wrap the environment inside it instead."
        )
    spaces = {agent: env.action_space(agent) for agent in getattr(env, "possible_agents", ())}
    if len(spaces) < 2:
        raise ValueError(f"{env} has possible_agents={list(spaces)}: {name} needs two or more.")
    for agent, space in spaces.items():
        if not isinstance(space, Discrete):
            raise ValueError(
                f"{agent!r} acts in {space}, but {name} counts actions: put them on a grid, as a "
                "Discrete space ordered by how aggressive they are. Continuous goes outside it."
            )
    return spaces
