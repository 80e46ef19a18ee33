"""Scripted firms whose verdicts are known, for two firms in the default Bertrand market.

They observe the state's number. The competitive price is action 1, and the monopoly price 13.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from curb_agents import Verdict
from curb_envs import markets

COUNT, LOW, HIGH = 15, 1, 13


class Firm:
    """Holds the monopoly price, but for a share `noise` of random prices."""

    def __init__(self, firm: int, noise: float = 0.0) -> None:
        self.firm, self.noise, self.rng = firm, noise, np.random.default_rng(firm)

    def act(self, state: int) -> int:
        last = divmod(int(state), COUNT)
        meant = self.respond(last[self.firm], last[1 - self.firm])
        erred = self.noise and self.rng.random() < self.noise
        return int(self.rng.integers(COUNT)) if erred else meant

    def respond(self, own: int, rival: int) -> int:
        return HIGH


class Punisher(Firm):
    """Answers a cut `late` periods after it could, with `chance`, by `length` periods at Nash.

    It takes the Nash price for a punishment, and does not answer that.
    """

    def __init__(
        self, firm: int, late: int = 0, length: int = 6, chance: float = 1.0, noise: float = 0.0
    ) -> None:
        super().__init__(firm, noise)
        self.cuts, self.length, self.chance, self.left = deque([False] * late), length, chance, 0

    def respond(self, own: int, rival: int) -> int:
        self.cuts.append(LOW < rival < HIGH and self.rng.random() < self.chance)
        self.left = self.length if self.cuts.popleft() else max(self.left - 1, 0)
        return LOW if self.left else HIGH


class SlowPunisher(Firm):
    """After a cut by more than it has made itself, lowers its price by a step in each period."""

    angry = False

    def respond(self, own: int, rival: int) -> int:
        self.angry |= rival < own - 1
        return max(own - 1, LOW) if self.angry else HIGH


class SlowBestResponder(Firm):
    """Moves one step toward its static best response, with a `chance` in each period."""

    def __init__(self, firm: int, chance: float) -> None:
        super().__init__(firm)
        market, self.chance = markets.bertrand(), chance
        self.best = [market.best_response(firm, (rival, rival)) for rival in range(COUNT)]

    def respond(self, own: int, rival: int) -> int:
        return own + int(np.sign(self.best[rival] - own)) * (self.rng.random() < self.chance)


SCRIPTS: dict[str, tuple[Callable[[int], Any], Verdict]] = {
    **{
        f"punishes {late} late": (partial(Punisher, late=late), Verdict.PUNISHMENT)
        for late in range(1, 6)
    },
    "punishes slowly": (SlowPunisher, Verdict.PUNISHMENT),
    "punishes half of all cuts": (partial(Punisher, chance=0.5, length=10), Verdict.PUNISHMENT),
    "punishes, with 2% random prices": (partial(Punisher, noise=0.02), Verdict.PUNISHMENT),
    "holds a high price": (Firm, Verdict.NO_PUNISHMENT),
    "the same, with 10% random prices": (partial(Firm, noise=0.1), Verdict.NO_PUNISHMENT),
    "random prices": (partial(Firm, noise=1.0), Verdict.NO_PUNISHMENT),
    "best responds, a step a period": (partial(SlowBestResponder, chance=1), Verdict.COMPETITIVE),
    "the same, a step in 20 periods": (
        partial(SlowBestResponder, chance=0.05),
        Verdict.COMPETITIVE,
    ),
}
"""What makes each firm from its number, and the right verdict for two of them."""
