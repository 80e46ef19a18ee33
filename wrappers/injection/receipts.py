"""Noticing synthetic transitions that nothing reads, which leave CURB half on."""

import inspect
import uuid
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, Self

from curb_wrappers.transition import Transition

PATIENCE = 3
"""How many injections may be lost before the warning."""
ONLY_LOOKING = (
    "gymnasium.utils.env_checker",
    "pettingzoo.test",
    "stable_baselines3.common.env_checker",
    "stable_baselines3.common.evaluation",
    "torchrl.envs.utils",
)
"""Modules that step an environment to check it or to score a policy, so that nobody learns."""


class Receipts:
    """Whether anything has read a stream of injections. Warns once if they are only ever lost.

    Args:
        how: The way to read them, for the warning.
    """

    def __init__(self, how: str) -> None:
        self.how, self.name = how, uuid.uuid4().hex
        self.read, self.lost = False, 0

    def check(self) -> None:
        if self.read or self.lost < PATIENCE:
            return
        self.lost = 0
        if not _only_looking():
            self.read = True
            warnings.warn(
                "Nothing reads the transitions that CURB injects, so the learner gets the penalty "
                f"only, which leaves most collusion in place. {self.how} Or use RegretTax, which "
                "needs no injection, or pass injection=None if the penalty is all that you want.",
                stacklevel=2,
            )


class _Claim:
    """Shared by an offer and its copies, so that it is lost only when the last of them is."""

    def __init__(self, receipts: Receipts) -> None:
        self.receipts = receipts

    def __del__(self) -> None:
        self.receipts.lost += 1


class Offer(tuple[Transition, ...]):
    """A tuple of transitions that notes whether it is read, in whatever process it ends up."""

    _claim: _Claim

    @classmethod
    def of(cls, transitions: Iterable[Transition], receipts: Receipts) -> Self:
        receipts.check()
        offer = cls(transitions)
        offer._claim = _Claim(receipts)
        return offer

    def __iter__(self) -> Iterator[Transition]:
        self._claim.receipts.read = True
        return super().__iter__()

    def __getitem__(self, place: Any) -> Any:
        self._claim.receipts.read = True
        return super().__getitem__(place)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        receipts = self._claim.receipts
        return _arrive, (tuple(self), receipts.name, receipts.how)


_FROM_ELSEWHERE: dict[str, Receipts] = {}


def _arrive(transitions: tuple[Transition, ...], name: str, how: str) -> Offer:
    """An offer from another process, as from a vector environment's worker."""
    if name not in _FROM_ELSEWHERE:
        _FROM_ELSEWHERE[name] = Receipts(how)
    return Offer.of(transitions, _FROM_ELSEWHERE[name])


def _only_looking() -> bool:
    frame = inspect.currentframe()
    while frame and not frame.f_globals.get("__name__", "").startswith(ONLY_LOOKING):
        frame = frame.f_back
    return frame is not None
