"""What training gives back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from curb_agents.training.curves import Curves
from curb_agents.training.freezing import BeforeInjection, Standing


@dataclass(frozen=True, eq=False)
class Result:
    """A finished run. Its figures are means over the last tenth of its steps, unshaped.

    Attributes:
        tv: CURB's measure for each firm, and its `penalty`. Other remedies' charges are not in it.
        converged_at: The first step at which no greedy policy had changed for `patience` steps.
        engine: The path that ran: `"compiled"` or `"python"`.
        state: The state in which a market's play ended.
        learners: The trained learners, by agent.
        position: That state with what firms do not see of it, as `position_of` gives it.
        displays: The remedies that changed what the firms were shown, or what they played.
        before_injection: Only in a result that release 0.2 or 0.3 pickled.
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
        """The policies by which the run is judged, and where its play ended."""
        kept = self.before_injection and self.before_injection.standing(self.learners)
        return kept or Standing(self.learners, self.position or self.state)
