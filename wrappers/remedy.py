"""The wrapper that every remedy shares. It plays a step through the remedy's compiled rules."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from gymnasium.spaces import Discrete
from pettingzoo import ParallelEnv
from pettingzoo.utils import BaseParallelWrapper

from curb_envs import MarketEnv
from curb_envs.support import checks
from curb_envs.support.arrays import Arrays, arrays_in
from curb_envs.support.jit import direct, in_python, jit
from curb_wrappers.layers import layers, runs_own
from curb_wrappers.rules import ABSENT, Period, begin, lessons_due, observe, shape, show


class Needs(NamedTuple):
    """What it takes to impose a remedy.

    Attributes:
        control: Of the firms' `"learning"`, of their `"rewards"`, or only of the `"display"`.
        payoffs: Whether the stage payoffs must be known.
    """

    control: str
    payoffs: bool


class Verdicts(NamedTuple):
    """Each firm's reward and state, as the remedies so far have left them, and its lessons due."""

    rewards: np.ndarray
    states: np.ndarray
    lessons: np.ndarray


@jit
def conclude(core: Any, verdicts: Verdicts) -> None:
    """Apply a core that has observed the period."""
    for firm in range(len(verdicts.rewards)):
        verdicts.rewards[firm] = shape(core, firm, verdicts.rewards[firm])
        verdicts.states[firm] = show(core, firm, verdicts.states[firm])
        verdicts.lessons[firm] += lessons_due(core, firm)


@jit
def _settle(core: Any, period: Period, verdicts: Verdicts) -> None:
    observe(core, period, len(period.actions))
    conclude(core, verdicts)


class Remedy(BaseParallelWrapper):
    """A remedy for collusion, round any parallel environment with discrete actions.

    A subclass calls `super().__init__(env)`, checks its options, and calls `self.install()`. Its
    `make_core` returns a named tuple of arrays, and what it does is in that tuple's cases of
    `curb_wrappers.rules`.

    Remedies that wrap one another directly form a *stack*, which the outermost steps as one. All of
    them then see the rewards as the environment paid them, whatever their order.

    Attributes:
        key: The remedy's name in the registry, in experiment files and in checkpoints.
        warm_up: The steps after a seeded reset until it is fully in force.
    """

    key: ClassVar[str]
    needs = Needs("rewards", payoffs=False)
    warm_up = 0
    core: Any = None

    def __init__(self, env: ParallelEnv) -> None:
        self.spaces = _discrete_spaces(type(self), env)
        super().__init__(env)
        joins = isinstance(env, Remedy) and runs_own(env, Remedy, "step", "reset")
        self._inner: list[Remedy] = env.stack if joins else []
        self.base: ParallelEnv = env.base if joins else env
        self._market = env.unwrapped if isinstance(env.unwrapped, MarketEnv) else None
        self._number = {agent: firm for firm, agent in enumerate(self.spaces)}
        self._settle = direct(_settle)
        self._started, self._steps = False, 0
        self._cut_short: list[int] = []
        self._before = self._after = np.zeros(len(self.spaces))

    def install(self) -> None:
        """Make the first core, and check that it fits where it is."""
        self.core = self.make_core()
        if show.has_case(self.core) and not isinstance(self.base, MarketEnv):
            raise checks.NotApplicable(
                f"{type(self).__name__} changes the state that a market shows, but "
                f"{type(self.base).__name__} stands between: put other wrappers outside it."
            )
        for remedy in self.stack:
            remedy.check_stack(self.stack)

    @classmethod
    def from_settings(cls, env: ParallelEnv, settings: Mapping[str, Any]) -> Self:
        """The remedy with the arguments of a table in an experiment file, or of a seat."""
        for name in settings:
            checks.choice(
                f"{cls.__name__} argument", name, [*inspect.signature(cls).parameters][1:]
            )
        return cls(env, **settings)

    def make_core(self) -> Any:
        """The remedy's state before any play."""
        raise NotImplementedError

    def check_stack(self, stack: Sequence["Remedy"]) -> None:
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
        return float(self._before[firm] - self._after[firm])

    def arrays(self) -> Arrays:
        """The live arrays that a checkpoint holds."""
        return arrays_in(self.core)

    def restored(self) -> None:
        """Called after `arrays` were overwritten, to rebuild what follows from them."""

    @property
    def own_parts(self) -> list[str]:
        """The parts that the user wrote in Python, which a compiled engine cannot run."""
        return []

    @property
    def stack(self) -> list["Remedy"]:
        """This remedy and those directly inside it, innermost first."""
        return [*self._inner, self]

    @property
    def max_cycles(self) -> int | None:
        return self.env.max_cycles

    @max_cycles.setter
    def max_cycles(self, value: int | None) -> None:
        self.env.max_cycles = value

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[Any, Any], dict[Any, dict[str, Any]]]:
        """With a seed, forget everything. Without, keep what was seen: learners reset often."""
        observations, infos = self.env.reset(seed=seed, options=options)
        if seed is not None:
            self.warn_if_always_cut_short(self._steps)
            self.core, self._steps = self.make_core(), 0
        if begin.has_case(self.core):
            market = self._market
            state, actions = (market.state_index, market.last_actions) if market else (0, ())
            in_python(begin.of(type(self.core)))(self.core, state, np.array(actions, np.int64))
        self.begin_episode(seed)
        self._started = True
        # The latest figures, as some vector environments lay these infos over the last step's.
        fresh = {a: {**infos.get(a, {}), **self.infos(self._number[a])} for a in self.env.agents}
        return observations, {**infos, **fresh}

    def step(self, actions: dict[Any, Any]) -> tuple[dict[Any, Any], ...]:
        live = list(self.base.agents) if self._started else []
        checks.in_play(live, self._started)
        market, stack = self._market, self.stack
        if market and market.market.movers is not None and isinstance(actions, Mapping):
            # A firm that may not move need not pass an action.
            idle = [a for a, moves in zip(live, market.to_move, strict=True) if not moves]
            actions = {
                **actions,
                **{a: self.spaces[a].start for a in idle if actions.get(a) is None},
            }
        joint = checks.joint_action(actions, live, self.spaces)
        regime = int(market.game.position["regime"][0]) if market else 0
        observations, rewards, terminations, truncations, infos = self.base.step(actions)

        period = self._period(live, joint, rewards, regime)
        for remedy in stack:
            remedy.check_period(period)
        states = np.full(len(self.spaces), market.state_index if market else 0)
        verdicts = Verdicts(period.rewards.copy(), states, np.zeros(len(states), np.int64))
        for remedy in stack:
            remedy._steps += 1
            remedy._before = verdicts.rewards.copy()
            remedy.judge(period, verdicts)
            remedy._after = verdicts.rewards.copy()
        if market and market.market.movers is not None:
            verdicts.lessons[~market.to_move] = 0

        rewards, infos, shaped = dict(rewards), dict(infos), verdicts.rewards.tolist()
        for agent, firm in self._number.items():
            if agent in rewards:
                rewards[agent], infos[agent] = shaped[firm], {**infos.get(agent, {})}
                for remedy in stack:
                    infos[agent] |= remedy.infos(firm)
        if any(show.has_case(remedy.core) for remedy in stack):
            seen = zip(self.spaces, states.tolist(), strict=True)
            observations = {agent: self.base.observe(agent, state) for agent, state in seen}
        step = observations, rewards, terminations, truncations, infos
        for remedy in stack:
            remedy.end_step(stack, period, verdicts, step)
        return step

    def check_period(self, period: Period) -> None:
        """Refuse a period before any remedy of the stack has taken it in."""

    def judge(self, period: Period, verdicts: Verdicts) -> None:
        """Take a period in, and update the verdicts."""
        self._settle(self.core, period, verdicts)

    def end_step(
        self, stack: Sequence["Remedy"], period: Period, verdicts: Verdicts, step: tuple[Any, ...]
    ) -> None:
        """Called with what `step` is about to return, once the whole stack has judged."""

    def _period(
        self, live: list[Any], joint: list[int], rewards: Mapping[Any, Any], regime: int
    ) -> Period:
        actions, paid = np.full(len(self.spaces), ABSENT), np.zeros(len(self.spaces))
        for agent, action in zip(live, joint, strict=True):
            actions[self._number[agent]] = action
        for agent, firm in self._number.items():
            paid[firm] = rewards.get(agent, 0.0)
        market, moves = self._market, actions
        if market is None:
            return Period(actions, moves, paid, 0, 0)
        if market.market.movers is not None:
            moves = np.where(market.moved, actions, ABSENT)
            actions = np.where(market.moved, actions, market.last_actions)
        return Period(actions, moves, paid, int(market.game.position["outcome"][0]), regime)

    def warn_if_always_cut_short(self, steps: int) -> None:
        """Note a seeded reset that comes `steps` after the one before."""
        self._cut_short = [*self._cut_short, steps] if 0 < steps < self.warm_up else []
        if len(self._cut_short) >= 10 and sum(self._cut_short) >= 3 * self.warm_up:
            self._cut_short = []
            warnings.warn(
                f"reset(seed=...) makes {type(self).__name__} forget everything, and it needs "
                f"{self.warm_up:,} steps to come fully into force, so it never does: seed the "
                "first reset only.",
                stacklevel=3,
            )


def _discrete_spaces(kind: type[Remedy], env: ParallelEnv) -> dict[Any, Discrete]:
    name = kind.__name__
    if not isinstance(env, ParallelEnv):
        raise ValueError(
            f"{name} wraps a PettingZoo ParallelEnv, not {type(env).__name__}: use parallel_env(), "
            "pettingzoo.utils.aec_to_parallel, or for Gymnasium a seat such as "
            "'curb_agents:curb/BertrandCURB-v1'."
        )
    if any(isinstance(layer, Remedy) and layer.key == kind.key for layer in layers(env)):
        raise ValueError(f"{env} is under {name} already: wrap the environment inside it instead.")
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
