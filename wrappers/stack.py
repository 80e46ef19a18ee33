"""Any number of remedies as one core, so that an engine only ever deals with one."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from curb_envs import MarketEnv, checks
from curb_envs.play.game import Game, n_actions, regime_in
from curb_jit import in_python, jit, read_only, rule
from curb_wrappers import rules
from curb_wrappers.rules import NEVER, SKIP, Period, Synthetic

NOT_AN_ACTION = "A remedy allows an action that the firm lacks: check its case of `allow`."


class Bare(NamedTuple):
    """No remedy. numba needs a named tuple to have a field."""

    unused: int = 0


class Stack(NamedTuple):
    """Two cores, of which the `inner` acts first."""

    inner: Any
    outer: Any


class Remedies(list[Any]):
    """Wrappers that are remedies, innermost first."""

    @property
    def core(self) -> Any:
        """One core for them all."""
        return reduce(Stack, [remedy.core for remedy in self]) if self else Bare()

    @property
    def injecting(self) -> list[Any]:
        """Those that make synthetic transitions."""
        return [remedy for remedy in self if remedy.injecting]

    @property
    def are_usual(self) -> bool:
        """`rules.is_usual`, asked in the interpreter so that nothing is compiled for it."""
        return all(in_python(rules.is_usual.of(type(each.core)))(each.core) for each in self)

    def having(self, *asked: rule) -> list[Any]:
        """Those that have a case of any of these rules."""
        return [remedy for remedy in self if any(each.has_case(remedy.core) for each in asked)]

    def states_shown(self, market: MarketEnv) -> list[int]:
        """What each firm is shown of a market as it stands."""
        states = [market.state_index] * market.market.n_firms
        for remedy in self.having(rules.show):
            core = read_only(remedy.core)
            states = [rules.show(core, firm, state) for firm, state in enumerate(states)]
        return states

    def require_known_charges(self, where: str, other_way: str = "") -> None:
        """Refuse a remedy that may charge by the actions, and does not say how for others."""
        for remedy in self:
            core = remedy.core
            by_period = rules.shape.has_case(core) and rules.observe.has_case(core)
            if remedy.own_methods or (by_period and not rules.shape_imagined.has_case(core)):
                rewrite = "write it as compiled rules, and " * bool(remedy.own_methods)
                raise checks.NotApplicable(
                    f"{type(remedy).__name__} does not say what it pays for actions that were not "
                    f"played, which {where} must include: {rewrite}give {type(core).__name__} a "
                    f"case of rules.shape_imagined{other_way}. If it charges nothing, return the "
                    "reward."
                )


@jit
def finite(reward: float) -> float:
    if not abs(reward) < np.inf:
        raise ValueError("A remedy's rule gave a reward of NaN or infinity: use finite rewards.")
    return reward


@jit
def as_paid(remedies: Any, game: Game | None, firm: int, synthetic: Synthetic) -> Synthetic:
    """A synthetic transition with the reward that all `remedies` would pay, checked in a `game`."""
    state, action, joint, reward, following, terminated = synthetic
    if action != SKIP:
        if game is not None:
            inside = 0 <= min(state, following) <= max(state, following) < game.memory.n_states
            if not (inside and 0 <= action < n_actions(game, firm) and 0 <= joint < game.n_joint):
                raise ValueError(
                    "A case of `synthesise` gave a state or an action that the market lacks."
                )
            rules.imagine(remedies, regime_in(game, state))
        reward = finite(rules.shape_synthetic(remedies, firm, synthetic))
    return Synthetic(state, action, joint, reward, following, terminated)


@jit
def make_synthetic(
    remedies: Any, core: Any, game: Any, firm: int, state: int, rng: Generator
) -> Synthetic:
    """What `core` makes for a firm that sees `state`, `as_paid` by all `remedies`."""
    return as_paid(remedies, game, firm, rules.synthesise(core, game, firm, state, rng))


@rules.steps_to_event.case(Bare)
def no_event(core: Any) -> int:
    return NEVER


@rules.repeatable_steps.case(Bare)
def always_repeatable(core: Any, n_firms: int, limit: int) -> int:
    return limit


@rules.begin.case(Stack)
def _begin(stack: Stack, state: int, actions: np.ndarray) -> None:
    rules.begin(stack.inner, state, actions)
    rules.begin(stack.outer, state, actions)


@rules.allow.case(Stack)
def _allow(stack: Stack, firm: int, action: int) -> int:
    return rules.allow(stack.inner, firm, rules.allow(stack.outer, firm, action))


@rules.observe.case(Stack)
def _observe(stack: Stack, period: Period, n_firms: int) -> None:
    rules.observe(stack.inner, period, n_firms)
    rules.observe(stack.outer, period, n_firms)


@rules.shape.case(Stack)
def _shape(stack: Stack, firm: int, reward: float) -> float:
    return rules.shape(stack.outer, firm, rules.shape(stack.inner, firm, reward))


@rules.imagine.case(Stack)
def _imagine(stack: Stack, regime: int) -> None:
    rules.imagine(stack.inner, regime)
    rules.imagine(stack.outer, regime)


@rules.shape_imagined.case(Stack)
def _shape_imagined(stack: Stack, firm: int, joint: int, reward: float) -> float:
    reward = rules.shape_imagined(stack.inner, firm, joint, reward)
    return rules.shape_imagined(stack.outer, firm, joint, reward)


@rules.shape_synthetic.case(Stack)
def _shape_synthetic(stack: Stack, firm: int, made: Synthetic) -> float:
    reward = rules.shape_synthetic(stack.inner, firm, made)
    made = Synthetic(made.state, made.action, made.joint, reward, made.following, made.terminated)
    return rules.shape_synthetic(stack.outer, firm, made)


@rules.show.case(Stack)
def _show(stack: Stack, firm: int, state: int) -> int:
    return rules.show(stack.outer, firm, rules.show(stack.inner, firm, state))


@rules.add_measures.case(Stack)
def _add_measures(stack: Stack, n_firms: int, row: np.ndarray) -> None:
    rules.add_measures(stack.inner, n_firms, row)
    rules.add_measures(stack.outer, n_firms, row)


@rules.synthetic_due.case(Stack)
def _synthetic_due(stack: Stack, firm: int) -> int:
    return rules.synthetic_due(stack.inner, firm) or rules.synthetic_due(stack.outer, firm)


@rules.synthesise.case(Stack)
def _synthesise(stack: Stack, game: Game, firm: int, state: int, rng: Generator) -> Synthetic:
    if rules.synthetic_due(stack.inner, firm):
        return rules.synthesise(stack.inner, game, firm, state, rng)
    return rules.synthesise(stack.outer, game, firm, state, rng)


@rules.steps_to_event.case(Stack)
def _steps_to_event(stack: Stack) -> int:
    return min(rules.steps_to_event(stack.inner), rules.steps_to_event(stack.outer))


@rules.repeatable_steps.case(Stack)
def _repeatable_steps(stack: Stack, n_firms: int, limit: int) -> int:
    limit = rules.repeatable_steps(stack.inner, n_firms, limit)
    return rules.repeatable_steps(stack.outer, n_firms, limit)


@rules.observe_repeats.case(Stack)
def _observe_repeats(stack: Stack, steps: int) -> None:
    rules.observe_repeats(stack.inner, steps)
    rules.observe_repeats(stack.outer, steps)


@rules.is_usual.case(Stack)
def _is_usual(stack: Stack) -> bool:
    return rules.is_usual(stack.inner) and rules.is_usual(stack.outer)


@rules.assert_shapes.case(Stack)
def _assert_shapes(stack: Stack, n_firms: int) -> None:
    rules.assert_shapes(stack.inner, n_firms)
    rules.assert_shapes(stack.outer, n_firms)
