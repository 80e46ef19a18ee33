"""Injection recipes: which unpunished defection a firm is made to remember.

`"paper"` is what the program of CURB's authors does. The others are ours.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from curb_envs.play.game import strides_of
from curb_envs.support import checks
from curb_envs.support.jit import jit, records
from curb_wrappers.payoffs import Payoffs, joint_number
from curb_wrappers.penalty.window import Window, flip, median_rank
from curb_wrappers.rules import SKIP

NO_RECIPE, PAPER, NASH, MEDIAN, LITERAL, ADAPTIVE, OWN_RECIPE = range(7)
RECIPES = {
    "paper": PAPER,
    "nash": NASH,
    "median": MEDIAN,
    "literal": LITERAL,
    "adaptive": ADAPTIVE,
    "observed": ADAPTIVE,
}
MAX_ROUNDS = 30
"""Best responses may cycle, so their iteration stops here."""
HORIZON = 100
"""Where rewards can be negative, having no future means this many periods of the worst."""


class Situation(NamedTuple):
    """What a recipe of your own is shown. Actions count from 0.

    Attributes:
        firm: The number of the firm that will receive the transition.
        medians: Each firm's median action in the window, rounded to the less aggressive side.
        last: The latest joint action.
        rewards: Stage rewards as `[a_0, ..., a_n-1, firm]`, or None if they are not known.
        rng: The wrapper's seeded generator.
    """

    firm: int
    medians: tuple[int, ...]
    last: tuple[int, ...]
    rewards: np.ndarray | None
    rng: np.random.Generator


class Defection(NamedTuple):
    """What a recipe of your own returns, or None to inject nothing.

    Attributes:
        actions: The synthetic joint action, counted from 0.
        advance: Whether the next state follows from those actions, or stays as it is.
        reward: The firm's reward, if not the stage reward of those actions.
        terminated: Whether the firm is to expect nothing after that reward.
        source: The state that it starts from, if not the current one: a state's number, or a joint
            action that was played for as long as firms remember.
    """

    actions: Sequence[int]
    advance: bool = False
    reward: float | None = None
    terminated: bool = False
    source: int | Sequence[int] | None = None


Recipe = Callable[[Situation], Defection | None]


class Injector(NamedTuple):
    """A built-in recipe as arrays.

    Attributes:
        rewards: Stage rewards by joint action and firm; NaN where `learns` and not yet seen.
        visits: How often each joint action was seen, where `learns`.
        actions: Room for a joint action.
        lessons: Per firm, the adaptive recipe's lesson in progress: the `next` action to teach,
            the `competitive` one, the `worst` loss in sight, the number of the `rivals`' part
            of the joint action, and the `state` that it is taught in.
    """

    kind: int
    learns: bool
    rewards: np.ndarray
    visits: np.ndarray
    strides: np.ndarray
    nash: np.ndarray
    monopoly: np.ndarray
    actions: np.ndarray
    lessons: np.ndarray


class Proposal(NamedTuple):
    """A built-in recipe's transition. Its `action` is `SKIP` if there is none.

    Attributes:
        from_here: Whether it starts from the current state, or from that of the one before.
            The paper's recipe draws a state instead.
    """

    action: int
    joint: int
    reward: float
    from_here: bool
    terminated: bool


def make_injector(injection: Any, payoffs: Payoffs) -> Injector:
    """Set a recipe up, with no more knowledge of the game than it is allowed."""
    n_firms = len(payoffs.shape)
    rewards, learns = np.zeros((0, n_firms)), False
    strides, nash, monopoly, actions = np.zeros((4, n_firms), np.int64)
    if injection is None or callable(injection):
        kind = NO_RECIPE if injection is None else OWN_RECIPE
    else:
        kind = RECIPES[checks.choice("injection", injection, RECIPES)]
        learns = injection == "observed" or (kind == ADAPTIVE and not payoffs.known)
        if learns:
            rewards = payoffs.unseen("Use injection=None, or fewer agents or actions.")
        else:
            rewards = payoffs.rewards(f"injection={injection!r}").reshape(-1, n_firms).copy()
        strides = strides_of(payoffs.shape)
    if kind in (PAPER, NASH):
        market = payoffs.market(f"injection={injection!r}")
        nash[:], monopoly[:] = market.nearest(market.nash), market.nearest(market.monopoly)
    visits = np.zeros(len(rewards) * learns, np.int64)
    whole = np.int64
    lessons = records(
        n_firms, next=whole, competitive=whole, worst=float, rivals=whole, state=whole
    )
    return Injector(kind, learns, rewards, visits, strides, nash, monopoly, actions, lessons)


def ask_recipe(
    recipe: Recipe,
    firm: int,
    window: Window,
    last: np.ndarray,
    payoffs: Payoffs,
    rng: np.random.Generator,
) -> Defection | None:
    """A user's recipe's defection, with its reward filled in."""
    shape = payoffs.shape
    medians = tuple(flip(window, i, median_rank(window, i)) for i in range(len(shape)))
    table = payoffs.rewards("A recipe") if payoffs.known else None
    defection = recipe(Situation(firm, medians, tuple(last.tolist()), table, rng))
    if defection is None:
        return None
    if not isinstance(defection, Defection):
        raise ValueError(f"Your recipe gave {defection!r}: return a Defection or None.")
    actions = checked_actions("action", defection.actions, shape)
    reward = defection.reward
    if reward is None:
        reward = payoffs.rewards("A Defection without a reward")[(*actions, firm)]
    return defection._replace(actions=actions, reward=checks.number("your recipe's reward", reward))


def checked_actions(what: str, actions: Any, shape: Sequence[int]) -> tuple[int, ...]:
    """A joint action that a user's recipe gave."""
    return tuple(
        checks.integer(f"firm {i}'s {what} in your recipe", action, at_most=shape[i] - 1)
        for i, action in enumerate(checks.one_each(f"{what}s", actions, len(shape)))
    )


@jit
def _number(injector: Injector, actions: np.ndarray) -> int:
    return joint_number(injector.strides, actions)


@jit
def _best_response(injector: Injector, window: Window, firm: int) -> int:
    """The best of the firm's known answers to `injector.actions`; the most aggressive of equals."""
    stride, choice, best = injector.strides[firm], injector.actions[firm], -np.inf
    others = _number(injector, injector.actions) - choice * stride
    for rank in range(window.firms[firm].n_actions):
        action = flip(window, firm, rank)
        reward = injector.rewards[others + action * stride, firm]
        if reward > best:
            choice, best = action, reward
    return choice


@jit
def _set_medians(injector: Injector, window: Window) -> int:
    for firm in range(len(injector.actions)):
        injector.actions[firm] = flip(window, firm, median_rank(window, firm))
    return _number(injector, injector.actions)


@jit
def _note_loss(injector: Injector, firm: int, joint: int) -> None:
    if injector.rewards[joint, firm] < injector.lessons[firm].worst:
        injector.lessons[firm].worst = injector.rewards[joint, firm]


@jit
def _plan_lesson(injector: Injector, window: Window, firm: int) -> None:
    """Find the firm's competitive action: where best responses lead from the medians."""
    actions, lesson = injector.actions, injector.lessons[firm]
    lesson.rivals = _set_medians(injector, window) - actions[firm] * injector.strides[firm]
    for _ in range(MAX_ROUNDS):
        before = _number(injector, actions)
        for each in range(len(actions)):
            actions[each] = _best_response(injector, window, each)
        if _number(injector, actions) == before:
            break
    lesson.competitive = actions[firm]
    lesson.worst = 0.0
    _note_loss(injector, firm, _number(injector, actions))
    for action in range(window.firms[firm].n_actions):
        _note_loss(injector, firm, lesson.rivals + action * injector.strides[firm])


@jit
def _teach(injector: Injector, window: Window, firm: int, last_reward: float) -> Proposal:
    """The adaptive recipe: go through every action in one state, against rivals at their medians.

    The competitive action goes unpunished: the state stays. Every other goes unrewarded: it earns
    its stage reward and nothing after.
    """
    lesson = injector.lessons[firm]
    action = lesson.next
    lesson.next = (action + 1) % window.firms[firm].n_actions
    if action == 0:
        _plan_lesson(injector, window, firm)
    joint = lesson.rivals + action * injector.strides[firm]
    reward = injector.rewards[joint, firm]
    reward = last_reward if np.isnan(reward) else reward
    terminated = action != lesson.competitive
    if terminated:
        reward += HORIZON * lesson.worst
    return Proposal(action, joint, reward, action == 0, terminated)


@jit
def propose(
    injector: Injector, window: Window, firm: int, draw: float, last_reward: float
) -> Proposal:
    """A firm's next synthetic transition. `last_reward` stands in for a reward not yet seen."""
    if injector.kind == ADAPTIVE:
        return _teach(injector, window, firm, last_reward)
    if injector.kind in (PAPER, NASH):
        action, usual = injector.nash[firm], injector.monopoly[firm]
        joint = _number(injector, injector.monopoly)
    else:
        defections = median_rank(window, firm)
        if defections == 0:
            return Proposal(SKIP, 0, 0.0, True, False)
        joint = _set_medians(injector, window)
        action, usual = flip(window, firm, int(draw * defections)), injector.actions[firm]
    joint += (action - usual) * injector.strides[firm]
    return Proposal(action, joint, injector.rewards[joint, firm], True, False)
