"""Injection recipes: which unpunished defection a firm is made to remember.

`"paper"` is what the program of CURB's authors does. The others are ours.
"""

from typing import Any, NamedTuple

import numpy as np

from curb_envs import checks
from curb_envs.play.game import Game, regime_in, strides_of
from curb_jit import jit, records, rule
from curb_wrappers.curb.window import Window, flip, median_rank
from curb_wrappers.payoffs import Payoffs, first_of, joint_number, learn_rewards, rows_per_regime
from curb_wrappers.rules import SKIP, Synthetic

NO_RECIPE, PAPER, NASH, AT_MEDIAN, LITERAL, ADAPTIVE, OWN_RECIPE = range(7)
RECIPES = {
    "paper": PAPER,
    "nash": NASH,
    "median": AT_MEDIAN,
    "literal": LITERAL,
    "adaptive": ADAPTIVE,
    "observed": ADAPTIVE,
}
MAX_ROUNDS = 30
"""Best responses may cycle, so their iteration stops here."""
HORIZON = 100
"""Where rewards can be negative, having no future means this many periods of the worst."""


class InjectionState(NamedTuple):
    """A recipe as arrays. It makes `n_each` transitions for a firm, `every` so many steps.

    Attributes:
        round: The steps that it takes for every firm to have moved.
        per_regime: The rows of `rewards` from one regime to the next; 0 where one table serves all.
        rewards: Stage rewards by joint action and firm; NaN where it `learns` and has seen none.
            The recipes `"paper"` and `"nash"` keep only each firm's defection, by regime.
        nash: `[regime, firm]`, as is `monopoly`, with one row where one serves all.
        visits: How often each joint action was seen, where it `learns`.
        last_actions: The latest period's, with its `last_rewards` and `regime`, where it `learns`.
        actions: Room for a joint action.
        plans: Per firm, the adaptive recipe's pass through its actions: the `next` action, the
            `competitive` one, the `worst` loss in sight, the number of the `rivals`' part of the
            joint action, and the `state` that the pass began in.
    """

    kind: int
    every: int
    n_each: int
    round: int
    learns: bool
    per_regime: int
    rewards: np.ndarray
    visits: np.ndarray
    last_actions: np.ndarray
    last_rewards: np.ndarray
    regime: np.ndarray
    strides: np.ndarray
    nash: np.ndarray
    monopoly: np.ndarray
    actions: np.ndarray
    plans: np.ndarray


class Adaptive(InjectionState):
    """The adaptive recipes. With a class of their own, no other recipe waits for their code."""


def make_injection(recipe: Any, payoffs: Payoffs, schedule: tuple[int, int, int]) -> InjectionState:
    """Set a recipe up, with no more knowledge of the game than it is allowed."""
    n_firms = len(payoffs.shape)
    rewards, learns = np.zeros((0, n_firms)), False
    strides, actions, last = np.zeros((3, n_firms), np.int64)
    nash, monopoly = np.zeros((2, 1, n_firms), np.int64)
    if recipe is None or callable(recipe):
        kind = NO_RECIPE if recipe is None else OWN_RECIPE
    else:
        kind, name = RECIPES[checks.choice("injection", recipe, RECIPES)], f"injection={recipe!r}"
        learns = recipe == "observed" or (kind == ADAPTIVE and not payoffs.known)
        if learns:
            unseen = payoffs.unseen("Use injection=None, or fewer agents or actions.")
            rewards = np.tile(unseen, (payoffs.regimes_seen, 1))
        elif kind in (PAPER, NASH):
            each = [_defections(payoffs, regime, name) for regime in range(payoffs.n_games)]
            nash, monopoly, rewards = map(np.array, zip(*each, strict=True))
        else:
            rewards = payoffs.by_regime(name, 'pass injection="paper"').reshape(-1, n_firms).copy()
        strides = strides_of(payoffs.shape)
    per_regime = rows_per_regime(rewards, () if kind in (PAPER, NASH) else payoffs.shape)
    seen = np.zeros(len(rewards) * learns, np.int64), last, np.zeros(n_firms), np.zeros(1, int)
    tables: tuple[Any, ...] = learns, per_regime, rewards, *seen
    plans = records(n_firms, next=int, competitive=int, worst=float, rivals=int, state=int)
    made = Adaptive if kind == ADAPTIVE else InjectionState
    return made._make([kind, *schedule, *tables, strides, nash, monopoly, actions, plans])


def _defections(payoffs: Payoffs, regime: int, needed_by: str) -> tuple[Any, Any, np.ndarray]:
    """Nash, monopoly, and what each firm gets for playing the one while rivals play the other."""
    market = payoffs.stage(regime, needed_by)
    nash, monopoly = market.nearest(market.nash), market.cooperation
    joints = np.where(np.eye(market.n_firms), nash, monopoly)
    return nash, monopoly, payoffs.at(joints, regime, needed_by).diagonal()


@jit
def _regime_of(game: Game | None, state: int) -> int:
    if game is None:
        return 0
    return regime_in(game, state)


@rule
def propose(
    injection: InjectionState, window: Window, game: Game | None, firm: int, state: int, draw: float
) -> Synthetic:
    """A firm's next unpunished defection, in which the `state` stays as it is."""
    regime, strides = _regime_of(game, state), injection.strides
    row = regime * injection.per_regime
    if injection.kind in (PAPER, NASH):
        action, usual = injection.nash[row, firm], injection.monopoly[row, firm]
        joint = joint_number(strides, injection.monopoly[row]) + (action - usual) * strides[firm]
        return Synthetic(state, action, joint, injection.rewards[row, firm], state, False)
    defections = median_rank(window, first_of(regime, len(strides), len(window.firms)) + firm)
    if defections == 0:
        return Synthetic(state, SKIP, 0, 0.0, state, False)
    joint, action = (
        _set_medians(injection, window, regime),
        flip(window, firm, int(draw * defections)),
    )
    joint += (action - injection.actions[firm]) * strides[firm]
    reward = injection.rewards[row + joint, firm]
    return Synthetic(state, action, joint, reward, state, False)


@rule
def learn_payoffs(injection: InjectionState, steps: int) -> None:
    """Take in the latest period's rewards, as often as it was played."""


@learn_payoffs.case(Adaptive)
def _learn_payoffs(injection: Adaptive, steps: int) -> None:
    joint = joint_number(injection.strides, injection.last_actions)
    row = joint + injection.regime[0] * injection.per_regime  # A market has no absent firms.
    for _ in range(steps):
        learn_rewards(injection.rewards, injection.visits, row, injection.last_rewards)


@propose.case(Adaptive)
def _next_in_pass(
    injection: Adaptive, window: Window, game: Game | None, firm: int, state: int, _: float
) -> Synthetic:
    """Go through every action in one state, against rivals at their medians.

    The competitive action goes unpunished: the state stays. Every other goes unrewarded: it earns
    its stage reward and nothing after. The latest reward stands in for one not yet seen.
    """
    plan = injection.plans[firm]
    action = plan.next
    plan.next = (action + 1) % window.firms[firm].n_actions
    plan.state = plan.state if action else state
    regime = _regime_of(game, plan.state)
    rewards = injection.rewards[regime * injection.per_regime :]
    if action == 0:
        _plan_pass(injection, rewards, window, firm, regime)
    joint = plan.rivals + action * injection.strides[firm]
    reward = rewards[joint, firm]
    reward = injection.last_rewards[firm] if np.isnan(reward) else reward
    terminated = action != plan.competitive
    if terminated:
        reward += HORIZON * plan.worst
    return Synthetic(plan.state, action, joint, reward, plan.state, terminated)


@jit
def _best_response(
    injection: InjectionState, rewards: np.ndarray, window: Window, firm: int
) -> int:
    """The firm's best known answer to `injection.actions`; the most aggressive of equals."""
    stride, choice, best = injection.strides[firm], injection.actions[firm], -np.inf
    others = joint_number(injection.strides, injection.actions) - choice * stride
    for rank in range(window.firms[firm].n_actions):
        action = flip(window, firm, rank)
        reward = rewards[others + action * stride, firm]
        if reward > best:
            choice, best = action, reward
    return choice


@jit
def _set_medians(injection: InjectionState, window: Window, regime: int) -> int:
    first = first_of(regime, len(injection.actions), len(window.firms))
    for firm in range(len(injection.actions)):
        injection.actions[firm] = flip(window, firm, median_rank(window, first + firm))
    return joint_number(injection.strides, injection.actions)


@jit
def _plan_pass(
    injection: InjectionState, rewards: np.ndarray, window: Window, firm: int, regime: int
) -> None:
    """Find the firm's competitive action: where best responses lead from the medians."""
    actions, strides, plan = injection.actions, injection.strides, injection.plans[firm]
    joint = _set_medians(injection, window, regime)
    plan.rivals = joint - actions[firm] * strides[firm]
    for _ in range(MAX_ROUNDS):
        for each in range(len(actions)):
            actions[each] = _best_response(injection, rewards, window, each)
        before, joint = joint, joint_number(strides, actions)
        if joint == before:
            break
    plan.competitive, plan.worst = actions[firm], np.fmin(0.0, rewards[joint, firm])
    for action in range(window.firms[firm].n_actions):
        reward = rewards[plan.rivals + action * strides[firm], firm]
        plan.worst = np.fmin(plan.worst, reward)
