"""Play on the Markov chain with one firm forced to deviate, beside play in which it is not."""

import numpy as np

from curb_agents.diagnostics import markov
from curb_agents.diagnostics.deviation import (
    Deviation,
    Forcing,
    choice_among,
    depth_of,
    deviation_from,
)
from curb_agents.diagnostics.positions import Positions

FOLLOWED = 200
"""The periods over which a punishment's depth and length are read."""


class PairedPlay:
    """Play in which `firm` is forced for `periods` of its moves, and play in which it is not.

    A row is the two positions, the regime that the firm would meet if no rival reacted, and the
    moves that it has made, counted up to one more than are forced.
    """

    def __init__(self, world: Positions, forcing: Forcing) -> None:
        self.world, self.forcing = world, forcing
        self.firm, self.action, self.periods, self.horizon, _ = forcing

    def step(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next rows, and `[row, shock, 3]` outcomes: actual, undisturbed and unanswered."""
        world, firm, count = self.world, self.firm, len(rows)
        both = np.concatenate([rows[:, : world.width], rows[:, world.width : -2]])
        actions, moves = world.actions(both), world.movers(rows)[:, firm]
        if len(forced := np.flatnonzero(moves & (rows[:, -1] < self.periods))):
            actions[forced, firm] = self.forced(both[forced], actions[forced])
        following, outcomes = world.play(both, actions)
        actions[count:, firm] = actions[:count, firm]
        alone = world.outcomes(rows[:, -2], actions[count:])
        made = np.minimum(rows[:, -1] + moves, self.periods + 1)
        made = made[:, None].repeat(world.game.n_shocks, axis=1)
        parts = following[:count], following[count:], world.game.next_regime[alone], made
        return np.dstack(parts), np.dstack([outcomes[:count], outcomes[count:], alone])

    def deviations(
        self, positions: np.ndarray, before: np.ndarray, on_path: np.ndarray, discount: float
    ) -> list[Deviation]:
        """The expected response from each position, given the `figures` of the period `before` it.

        `on_path` lists the joint actions that undisturbed play keeps to.
        """
        world, firm, n, horizon = self.world, self.firm, len(self.world.firms), self.horizon
        no_moves = np.zeros(len(positions), np.int64)
        starts = np.column_stack([positions, positions, positions[:, 0], no_moves])
        chain = markov.explore(starts, lambda rows: self.step(rows)[0], world.game.n_shocks)
        following, outcomes = self.step(chain.rows)
        actual, usual, alone = (world.chances @ world.game.ledger[outcomes, firm]).T
        stands = following[:, 0, -1] <= self.periods
        money = np.column_stack([(alone - usual) * stands, alone - actual, actual - usual])
        sums = markov.expected(money, chain.successors, world.chances, discount)[chain.starts]

        off_path = ~np.isin(outcomes[:, 0, 0] % world.game.n_joint, on_path)
        off_path &= chain.rows[:, -1] >= self.periods
        levels = world.game.ledger[outcomes[:, 0, 1], n:-1]
        ahead = np.column_stack([figures(world, outcomes[..., 0]), levels, off_path])
        paths = _paths(ahead, chain, world.chances, max(horizon, self.periods + FOLLOWED))

        depths = depth_of(world.market, firm, paths[..., n : 2 * n], paths[..., 3 * n : -1])
        returns = paths[:, -FOLLOWED // 4 :, -1].max(axis=1) < 1e-6
        lengths = [
            each.sum() if back else None for each, back in zip(paths[..., -1], returns, strict=True)
        ]
        before = np.hstack([before, before[:, n : 2 * n]])
        shown = np.concatenate([before[:, None], paths[:, :horizon, :-1]], axis=1)
        return [
            deviation_from(firm, sums[k], shown[k], depths[k], length, world.tolerance)
            for k, length in enumerate(lengths)
        ]

    def forced(self, positions: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """What the firm gets for the given action, or else its choice of all that it can get."""
        world, firm = self.world, self.firm
        asked = np.arange(world.market.shape[firm]) if self.action is None else [self.action]
        tried = actions.repeat(len(asked), axis=0)
        tried[:, firm] = np.tile(asked, len(actions))
        options = world.actions(positions.repeat(len(asked), axis=0), tried)[:, firm]
        options, usual = options.reshape(len(actions), -1), actions[:, firm]
        shifts = (options - usual[:, None]) * world.game.strides[firm]
        outcomes = world.outcomes(positions[:, 0], actions)[:, None] + shifts[..., None]
        profits = world.game.ledger[outcomes, firm] @ world.chances
        best = choice_among(world.market, self.forcing, options, profits, usual)
        return np.where(best < 0, usual, options[np.arange(len(options)), best])


def figures(world: Positions, outcomes: np.ndarray) -> np.ndarray:
    """The mean over shocks of each firm's profit, price or quantity, and action, side by side."""
    ledger = world.game.ledger[outcomes, :-1]
    return world.chances @ np.dstack([ledger, world.actions_in(outcomes)])


def changed_answers(
    world: Positions, firm: int, positions: np.ndarray, shares: np.ndarray
) -> list[float]:
    """For each firm, the chance that another action by `firm` changes its first informed answer."""
    count, shocks = world.market.shape[firm], world.game.n_shocks
    markov.require_room(len(positions) * count * shocks)
    usual = positions.repeat(count - 1, axis=0)
    actions, weights = world.asked(usual), shares.repeat(count - 1) / (count - 1)
    actions[:, firm] = (actions[:, firm] + np.tile(np.arange(1, count), len(positions))) % count
    other, waiting = world.step(usual, actions)[0], np.tile(world.firms != firm, (len(usual), 1))
    chances = np.zeros(len(world.firms))
    for period in range(world.delay + len(world.game.movers)):
        pairs = np.dstack([other, world.step(usual)[0], waiting[:, None].repeat(shocks, axis=1)])
        numbers, rows = markov.numbered(pairs.reshape(-1, pairs.shape[2]), {})
        markov.require_room(len(rows) * shocks)
        weights = np.bincount(numbers, np.outer(weights, world.chances).ravel(), len(rows))
        disturbed, usual, flags = np.hsplit(rows, [world.width, 2 * world.width])
        answers = (flags > 0) & world.movers(disturbed) & (period >= world.delay)
        chances += weights @ (answers & (world.actions(disturbed) != world.actions(usual)))
        if not (waiting := (flags > 0) & ~answers).any():
            break
        other = world.step(disturbed)[0]
    return chances.tolist()


def _paths(values: np.ndarray, chain: markov.Chain, chances: np.ndarray, length: int) -> np.ndarray:
    """`[start, period, column]`: what is expected of `values[state, column]` in each period."""
    _, successors, starts = chain
    markov.require_room(len(starts) * length)
    path = []
    if markov.is_certain(successors):
        for _ in range(length):
            path.append(starts)
            starts = successors[starts, 0]
        return values[np.column_stack(path)]
    moves = markov.transitions(successors, chances)
    for _ in range(length):
        path.append(values[starts])
        values = moves @ values
    return np.stack(path, axis=1)
