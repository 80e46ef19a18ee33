"""To whom a remedy applies, and when: the arguments `firms`, `start` and `stop`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from curb_envs import checks
from curb_jit import index, jit
from curb_wrappers.rules import NEVER


class Term(NamedTuple):
    """A remedy acts on the steps after `start`, up to `stop`."""

    start: int
    stop: int


def make_term(start: int, stop: int | None) -> Term:
    start = checks.integer("start", start, at_most=NEVER)
    stop = NEVER if stop is None else stop
    return Term(start, checks.integer("stop", stop, at_least=start, at_most=NEVER))


def adopters(firms: Sequence[Any] | None, agents: Sequence[Any]) -> np.ndarray:
    """Whether each agent is among `firms`, which lists names or numbers. None means all."""
    adopts = np.full(len(agents), firms is None)
    if firms is not None and (isinstance(firms, str) or not isinstance(firms, Sequence)):
        raise checks.invalid("firms", firms, "list agents by name or number")
    for firm in firms or ():
        if firm in agents:
            adopts[agents.index(firm)] = True
        elif isinstance(firm, str):
            checks.choice("firm", firm, map(str, agents))
        else:
            adopts[checks.integer("firms", firm, at_most=len(adopts) - 1)] = True
    return adopts


@jit
def in_force(term: Term, steps: int) -> bool:
    """Whether the step with this number, counted from 1, falls in the term."""
    # start < steps <= stop in one test: as an unsigned number, a step too early is also too late.
    return index(steps - term.start - 1) < index(term.stop - term.start)


@jit
def steps_to_switch(term: Term, steps: int) -> int:
    """The steps that are left after `steps` until the term begins or ends."""
    if term.start > steps:
        return term.start - steps
    return term.stop - steps if term.stop > steps else NEVER


class SeededResets:
    """Refuses a loop that keeps seeding resets, each before `who` could come into force.

    Args:
        times: How many times the steps that it needs may be lost. Conformance tests lose a few.
    """

    def __init__(self, who: str, times: int) -> None:
        self._who, self._times, self._lost = who, times, list[int]()

    def note(self, steps: int, needed: int) -> None:
        """Take in a seeded reset that comes `steps` after the one before."""
        self._lost = [*self._lost, steps] if 0 < steps < needed else []
        if len(self._lost) >= 10 and sum(self._lost) >= self._times * needed:
            self._lost = []
            raise ValueError(
                f"A reset with a seed makes {self._who} forget everything, and ten in a row have "
                f"come in under the {needed:,} steps that it needs: seed the first reset only, or "
                "make a new environment for each seed."
            )
