"""Points of a grid that is too large to look through, found one firm's move at a time."""

from collections.abc import Callable
from itertools import combinations, product

import numpy as np

from curb_envs.markets.solving import diagonal

Profits = Callable[[np.ndarray], np.ndarray]
"""From joint actions `[k, firm]` to their profits."""
MAX_ROUNDS = 10_000


def alternatives(joint: np.ndarray, firm: int, count: int) -> np.ndarray:
    """`[action, firm]`: a joint action with each of a firm's `count` actions in its place."""
    tried = np.tile(joint, (count, 1))
    tried[:, firm] = np.arange(count)
    return tried


def equilibrium_from(
    start: np.ndarray, shape: tuple[int, ...], profits: Profits
) -> np.ndarray | None:
    """The first equilibrium that firms meet as each in turn steps toward its best response.

    Whole best responses would jump past the nearest. None if they go round in a circle.
    """
    joint, met = np.array(start), set[bytes]()
    while (before := joint.tobytes()) not in met and len(met) < MAX_ROUNDS:
        met.add(before)
        for firm, count in enumerate(shape):
            own = profits(alternatives(joint, firm, count))[:, firm]
            if own.max() > own[joint[firm]] + 1e-12 * np.abs(own).max():
                joint[firm] += np.sign(own.argmax() - joint[firm])
        if joint.tobytes() == before:
            return joint
    return None


def climb(shape: tuple[int, ...], height: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A joint action whose `height` no step of one firm, or of two, would raise.

    It starts from the highest at which all firms stand equally far along their grids.
    """
    tops, unit = np.array(shape) - 1, np.eye(len(shape), dtype=np.int64)
    pairs = [x * a + y * b for a, b in combinations(unit, 2) for x, y in product((-1, 1), repeat=2)]
    steps = np.array([0 * tops, *unit, *-unit, *pairs])
    tried = diagonal([np.arange(count) for count in shape])
    joint = tried[height(tried).argmax()]
    while best := height(tried := np.clip(joint + steps, 0, tops)).argmax():
        joint = tried[best]
    return joint
