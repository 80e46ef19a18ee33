"""Markov chains in which each state leads to a few others, one for each shock.

`chances` are those of the shocks, which are the same in every state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from curb_envs import checks

NEGLIGIBLE = 1e-18
"""A discount weight below which the future is lost in a double's rounding."""
MAX_MOVES = 1_000_000
"""The most steps between positions that one analysis may follow."""
MAX_SOLVED = 20_000
"""The most positions of a random chain whose long run is solved for."""
_DIRECT = 3_000


class Chain(NamedTuple):
    """Numbered `rows`, with the numbers of each row's `successors` and of the `starts`."""

    rows: np.ndarray
    successors: np.ndarray
    starts: np.ndarray


class BestResponse(NamedTuple):
    """A firm's optimal `policy` against its rivals', and its `gains` over its own, by state."""

    policy: np.ndarray
    gains: np.ndarray


def require_room(moves: int, limit: int | None = None) -> None:
    if moves > (limit := limit or MAX_MOVES):
        raise checks.NotApplicable(
            f"Exact diagnosis would follow more than {limit:,} cases: use less memory, a shorter "
            'delay, fewer firms or actions, or method="simulation".'
        )


def numbered(rows: np.ndarray, known: dict[bytes, int]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's number in `known`, to which new ones are added, and those new rows."""
    rows, before = np.ascontiguousarray(rows, np.int64), len(known)
    keys = rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel().tolist()
    numbers = np.array([known.setdefault(key, len(known)) for key in keys], np.int64)
    new = np.empty((len(known) - before, rows.shape[1]), np.int64)
    fresh = numbers >= before
    new[numbers[fresh] - before] = rows[fresh]
    return numbers, new


def explore(starts: np.ndarray, step: Callable[..., np.ndarray], branches: int) -> Chain:
    """All that `step`, which takes each row to `branches` others, reaches from `starts`."""
    known: dict[bytes, int] = {}
    first, frontier = numbered(starts, known)
    rows, successors = [], []
    while len(frontier):
        require_room(len(known) * branches)
        rows.append(frontier)
        numbers, frontier = numbered(step(frontier).reshape(-1, starts.shape[1]), known)
        successors.append(numbers.reshape(-1, branches))
    return Chain(np.concatenate(rows), np.concatenate(successors), first)


def is_certain(successors: np.ndarray) -> bool:
    """Whether no shock changes where a state leads."""
    return bool((successors == successors[:, :1]).all())


def transitions(successors: np.ndarray, chances: np.ndarray) -> Any:
    """The sparse matrix of the chances of each step."""
    from scipy import sparse  # Slow to import, and training never needs it.

    count, branches = successors.shape
    places = np.arange(count).repeat(branches), successors.ravel()
    return sparse.csr_array((np.tile(chances, count), places), (count, count))


def discounted(rewards: np.ndarray, successor: np.ndarray, discount: float) -> np.ndarray:
    """The value of each state, by doubling the horizon until the rest is negligible."""
    values, weight = rewards, discount
    while weight > NEGLIGIBLE:
        values = values + weight * values[successor]
        successor, weight = successor[successor], weight * weight
    return values


def expected(
    rewards: np.ndarray, successors: np.ndarray, chances: np.ndarray, discount: float
) -> np.ndarray:
    """Each state's expected discounted sum of `rewards[state, ...]`."""
    if is_certain(successors):
        return discounted(rewards, successors[:, 0], discount)
    moves = discount * transitions(successors, chances)
    if len(rewards) <= _DIRECT:
        return _solve(moves, rewards)
    # Factoring a large chain fills its matrix in, so sum until the rest is lost in rounding.
    values, weight = rewards, discount
    while weight > NEGLIGIBLE:
        values, weight = rewards + moves @ values, weight * discount
    return values


def optimal(
    profits: np.ndarray,
    following: np.ndarray,
    chances: np.ndarray,
    policy: np.ndarray,
    discount: float,
    tolerance: float,
) -> tuple[BestResponse, np.ndarray]:
    """The best response to be had by improving `policy`, and each action's worth with it.

    `following[state, action, shock]` is the next state.
    """
    states, policy, own = np.arange(len(profits)), policy.copy(), None
    while True:
        values = expected(profits[states, policy], following[states, policy], chances, discount)
        own = values if own is None else own
        worth = profits + discount * values[following] @ chances
        better = worth.max(axis=1) > worth[states, policy] + tolerance
        if not better.any():
            return BestResponse(policy, values - own), worth
        policy[better] = worth[better].argmax(axis=1)


def long_run(successors: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, int]:
    """Each state's expected share of all time from state 0, and how many ways play can end up.

    Where chance decides which closed set of states play falls into, each counts by that chance.
    """
    if is_certain(successors):  # States are numbered as play meets them, so the last ends a cycle.
        on_cycle = np.arange(len(successors)) >= successors[-1, 0]
        return on_cycle / on_cycle.sum(), 1
    require_room(len(successors), MAX_SOLVED)
    from scipy.sparse.csgraph import connected_components

    moves = transitions(successors, chances)
    labels = connected_components(moves, connection="strong")[1]
    leaky = labels[(labels[successors] != labels[:, None]).any(axis=1)]
    passing = np.isin(labels, leaky)
    closed = np.unique(labels[~passing])
    arrivals = np.ones(len(labels))
    if len(closed) > 1:
        first = np.eye(1, passing.sum())[0]
        arrivals = moves[passing].T @ _solve(moves[passing][:, passing].T, first)
    shares = np.zeros(len(labels))
    for label in closed:
        inside = np.flatnonzero(labels == label)
        # The visits to each other state between two visits to the first.
        visits, rest = np.ones(len(inside)), inside[1:]
        if len(rest) and not is_certain(successors[inside]):
            visits[1:] = _solve(moves[rest][:, rest].T, moves[inside[:1]][:, rest].toarray()[0])
        shares[inside] = visits / visits.sum() * arrivals[inside].sum()
    return shares / shares.sum(), len(closed)


def _solve(moves: Any, given: np.ndarray) -> np.ndarray:
    """The x for which x = given + moves · x."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    matrix = sparse.eye_array(len(given), format="csc") - moves.tocsc()
    return spsolve(matrix, given).reshape(given.shape)
