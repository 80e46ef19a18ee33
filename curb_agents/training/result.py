"""What training gives back."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from curb_agents.training.freezing import BeforeInjection, Standing
from curb_agents.training.tape import Tape, last_tenth
from curb_envs import Market


class Curves(NamedTuple):
    """Means over consecutive stretches of a run, each ending at `steps`.

    `profits`, `actions`, `tv` and `penalty` have a column per firm. `actions` are prices or
    quantities in a market, and action numbers elsewhere. What is not defined is NaN.
    """

    steps: np.ndarray
    collusion_index: np.ndarray
    profits: np.ndarray
    actions: np.ndarray
    consumer_surplus: np.ndarray
    tv: np.ndarray
    penalty: np.ndarray

    def overall(self, curve: np.ndarray) -> np.ndarray:
        """The mean of one of these curves over the whole run."""
        return np.average(curve, axis=0, weights=np.diff(self.steps, prepend=0))


@dataclass(frozen=True, eq=False)
class Result:
    """A finished run. Its figures are means over the last tenth of its steps, unshaped.

    Attributes:
        converged_at: The first step at which no greedy policy had changed for `patience` steps.
        engine: The path that ran: `"compiled"` or `"python"`.
        state: The state in which a market's play ended.
        learners: The trained learners, by agent.
        position: That state with what firms do not see of it, as `position_of` gives it.
        displays: The remedies that changed what the firms were shown.
        before_injection: Where a run ended just after an injection, how it stood before that.
    """

    collusion_index: float
    profits: np.ndarray
    actions: np.ndarray
    consumer_surplus: float
    tv: np.ndarray
    penalty: np.ndarray
    steps: int
    converged_at: int | None
    seed: int
    engine: str
    state: int | None
    curves: Curves = field(repr=False)
    learners: dict[Any, Any] = field(repr=False)
    position: dict[str, Any] | None = field(default=None, repr=False)
    displays: tuple[str, ...] = field(default=(), repr=False)
    before_injection: BeforeInjection | None = field(default=None, repr=False)

    @property
    def converged(self) -> bool:
        return self.converged_at is not None

    def standing(self) -> Standing:
        """The policies by which the run is judged: those that no injection has just bent."""
        kept = self.before_injection and self.before_injection.standing(self.learners)
        return kept or Standing(self.learners, self.position or self.state)


def read_tape(tape: Tape, market: Market | None, measures_tv: bool) -> tuple[Curves, Curves]:
    """The curves of a run so far, and the single point that is the mean of its last tenth."""
    steps = int(tape.clock["steps"][0])
    edges = np.append(tape.edges[tape.edges < steps], steps)
    sums = tape.sums[: len(edges) - 1]
    first = int(np.abs(edges[:-1] - last_tenth(steps)).argmin())

    def curves(ends: np.ndarray, means: np.ndarray) -> Curves:
        n = means.shape[1] // 4
        profits, actions, surplus, tv, penalty = np.hsplit(means, [n, 2 * n, 2 * n + 1, 3 * n + 1])
        index = market.collusion_index(profits) if market else np.full(len(means), np.nan)
        tv = tv if measures_tv else np.full(tv.shape, np.nan)
        return Curves(ends, index, profits, actions, surplus[:, 0], tv, penalty)

    return (
        curves(edges[1:], sums / np.diff(edges)[:, None]),
        curves(edges[-1:], sums[first:].sum(axis=0, keepdims=True) / (steps - edges[first])),
    )
