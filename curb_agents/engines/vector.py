"""The compiled loop for many copies: rivals choose, the market plays, and rivals learn."""

from typing import Any, NamedTuple

import numpy as np

from curb_agents.engines import period
from curb_agents.engines.period import Choices, make_choices
from curb_agents.learners.rivals import NO_MODE, UNKNOWN
from curb_agents.learners.rules import act, greedy, inject
from curb_agents.training.transitions import Alternatives
from curb_envs.play.game import Game, make_history, outcome_seen, split_joint
from curb_jit import index, jit, records, rule
from curb_jit.copies import one_of
from curb_jit.generators import generator_at
from curb_wrappers import rules
from curb_wrappers.rules import SKIP

STEP, RESTART, WAIT = range(3)
"""A copy's order."""
MARKET, REMEDY, FIRMS = range(3)
"""A copy's generators. Each firm has one, from `FIRMS` on."""


class Latest(NamedTuple):
    """What a copy's latest step showed, by firm.

    Attributes:
        modes: Where each firm stands in its automaton, which answers the outcome last `seen`.
        ledger: The row of `Game.ledger` that the infos tell of.
        synthetic: `[firm, row]`: synthetic transitions.
        counts: How many of those are `due` now; and how many more, made in an episode's last step,
            are `held` for the next episode's first. This step's begin at `fresh`.
        steps: One number: those taken since seeding.
    """

    choices: Choices
    modes: np.ndarray
    seen: np.ndarray
    states: np.ndarray
    rewards: np.ndarray
    ledger: np.ndarray
    synthetic: np.ndarray
    counts: np.ndarray
    steps: np.ndarray


def make_latest(game: Game, rows: int) -> Latest:
    n = len(game.strides)
    modes, seen, states = np.zeros((3, n), np.int64)
    made = records((n, rows), state=int, action=int, reward=float, following=int, terminated=bool)
    counts = records(n, due=np.int32, held=np.int32, fresh=np.int32)
    rewards, ledger, steps = np.zeros(n), np.zeros(game.ledger.shape[1]), np.zeros(1, np.int64)
    return Latest(make_choices(n), modes, seen, states, rewards, ledger, made, counts, steps)


class TableRival(NamedTuple):
    """A tabular rival, which `learns` or is frozen, and then the `others`, as a chain."""

    firm: int
    learns: bool
    core: Any
    room: Alternatives | None
    others: Any


class Copy(NamedTuple):
    game: Game
    remedy: Any
    tables: TableRival | None
    latest: Latest


class Plan(NamedTuple):
    """What holds for all copies.

    Attributes:
        firms: Those that are played from outside, with their actions `given[copy, place]`.
        ended: For each copy, 1 after its episode's last step and otherwise 0: its next order.
        limit: The periods of an episode.
    """

    firms: np.ndarray
    given: np.ndarray
    openings: np.ndarray
    ended: np.ndarray
    limit: int
    in_turns: bool


@rule
def _choose(rival: Any, latest: Latest, rngs: np.ndarray) -> None:
    """Let a chain of rivals choose."""


@_choose.case(TableRival)
def _rival_chooses(rival: TableRival, latest: Latest, rngs: np.ndarray) -> None:
    firm, state = rival.firm, latest.states[rival.firm]
    if rival.learns:
        draw = generator_at(rngs[FIRMS + firm]).random()
        latest.choices.chosen[firm] = act(rival.core, state, draw)
    else:
        latest.choices.chosen[firm] = greedy(rival.core, state)
    _choose(rival.others, latest, rngs)


@rule
def _learn(rival: Any, game: Game, remedy: Any, latest: Latest) -> None:
    """Give a chain of rivals the step just played, and then its synthetic ones."""


@_learn.case(TableRival)
def _rival_learns(rival: TableRival, game: Game, remedy: Any, latest: Latest) -> None:
    firm, learns, core, room, others = rival
    if learns:
        state, action = latest.states[firm], latest.choices.chosen[firm]
        period.learn_period(game, remedy, core, room, firm, state, action)
        counts = latest.counts[firm]
        for made in latest.synthetic[firm, counts.fresh : counts.due + counts.held]:
            inject(core, made.state, made.action, made.reward, made.following, made.terminated)
    _learn(others, game, remedy, latest)


@jit
def _drop_delivered(latest: Latest, firm: int) -> None:
    counts = latest.counts[firm]
    for row in range(counts.held):
        latest.synthetic[firm, row] = latest.synthetic[firm, counts.due + row]
    counts.due = 0


@jit
def _keep_synthetic(copy: Copy, firm: int, last: bool, rngs: np.ndarray) -> None:
    game, remedy, _, latest = copy
    _drop_delivered(latest, firm)
    counts = latest.counts[firm]
    row = counts.fresh = counts.held
    for _ in range(min(period.synthetic_for(game, remedy, firm), latest.synthetic.shape[1] - row)):
        made = period.next_synthetic(game, remedy, firm, generator_at(rngs[REMEDY]))
        if made.action != SKIP:
            kept = latest.synthetic[firm, row]
            kept.state, kept.action, kept.reward = made.state, made.action, made.reward
            kept.following, kept.terminated = made.following, made.terminated
            row += 1
    counts.due = counts.fresh if last else row
    counts.held = row - counts.due


@jit
def _step(copy: Copy, n_firms: int, automata: np.ndarray, limit: int, rngs: np.ndarray) -> bool:
    """Play a period, in which those outside have chosen. Returns whether it was the last."""
    game, remedy, tables, latest = copy
    for firm in range(n_firms):
        if latest.modes[firm] != NO_MODE:
            entry = automata[index(latest.modes[firm]), index(latest.seen[firm])]
            assert entry.action != UNKNOWN, "The last step was interrupted: call reset()."
            latest.choices.chosen[firm], latest.modes[firm] = entry.action, entry.next
    _choose(tables, latest, rngs)
    outcome = period.play_choices(game, remedy, n_firms, latest.choices, generator_at(rngs[MARKET]))
    last = game.position[0].periods >= limit
    latest.steps[0] += 1
    for column in range(len(latest.ledger)):
        latest.ledger[column] = game.ledger[outcome, column]
    for firm in range(n_firms):
        latest.rewards[firm] = period.shaped_reward(remedy, game, outcome, firm)
        _keep_synthetic(copy, firm, last, rngs)
    _learn(tables, game, remedy, latest)
    return last


@jit
def _restart(copy: Copy, plan: Plan, start: int, rngs: np.ndarray) -> None:
    """What a reset without a seed does."""
    game, remedy, _, latest = copy
    if game.position[0].periods == 0:
        latest.ledger[:] = 0.0
    make_history(game, plan.in_turns, start, latest.choices.actions, generator_at(rngs[MARKET]))
    split_joint(game, game.position[0].outcome % game.n_joint, latest.choices.actions)
    rules.begin(remedy, game.position[0].state, latest.choices.actions)
    for firm in range(len(latest.modes)):
        latest.modes[firm], latest.rewards[firm] = plan.openings[firm], 0.0
        _drop_delivered(latest, firm)


@jit
def _show(copy: Copy, n_firms: int, automata: np.ndarray) -> bool:
    """Show each firm its state. Returns whether the `automata` lack an answer to it."""
    game, remedy, _, latest = copy
    lacking = False
    for firm in range(n_firms):
        latest.states[firm] = state = period.state_seen(game, remedy, firm)
        if latest.modes[firm] != NO_MODE:
            latest.seen[firm] = seen = outcome_seen(game, state)
            lacking |= automata[index(latest.modes[firm]), index(seen)].action == UNKNOWN
    return lacking


@jit
def _assert_usual(copy: Copy) -> None:
    """What is asserted here, the compiler may take as constant in all that follows."""
    game, remedy, _, latest = copy
    assert len(latest.choices.chosen) == len(latest.modes) == len(latest.states) == 2
    assert game.rewards.shape[1] == game.movers.shape[1] == 2
    assert len(latest.ledger) == game.ledger.shape[1] == 5 and rules.is_usual(remedy)
    rules.assert_shapes(remedy, 2)


@jit
def advance(
    copies: Copy,
    rngs: np.ndarray,
    plan: Plan,
    automata: np.ndarray,
    orders: np.ndarray,
    start: int,
    usual: bool | None,
) -> tuple[bool, bool, bool]:
    """Carry out each copy's order.

    `usual` is True for two firms under usual remedies, and otherwise None. numba compiles a kernel
    for each.

    Returns:
        Whether an episode ended, whether transitions are due to a firm outside, and whether the
        `automata` lack an entry that the next step needs.
    """
    any_ended = any_due = lacking = False
    n_firms = len(plan.openings)
    if usual is not None:
        n_firms = 2  # As a constant, it takes a seventh off this kernel's time under CURB.
        _assert_usual(one_of(copies, 0))
    for number in range(len(orders)):
        copy, order, ended = one_of(copies, number), orders[number], False
        latest = copy.latest
        if order == WAIT:
            continue
        if order == STEP:
            for place, firm in enumerate(plan.firms):
                latest.choices.chosen[firm] = plan.given[number, place]
            ended = _step(copy, n_firms, automata, plan.limit, rngs[number])
        else:
            _restart(copy, plan, start, rngs[number])
        lacking |= _show(copy, n_firms, automata)
        for firm in plan.firms:
            any_due |= latest.counts[firm].due > 0
        plan.ended[number] = ended
        any_ended |= ended
    return any_ended, any_due, lacking
