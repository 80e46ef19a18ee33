"""Noticing synthetic transitions that nothing reads, which leave CURB half on."""

import uuid
from collections.abc import Iterable, Iterator
from typing import Any, Self

from curb_envs import checks
from curb_wrappers.transition import Transition

PATIENCE = 3
"""How many injections may be lost before the warning."""
NOBODY_LEARNS = r".*\.env_checker:|.*\.common\.evaluation:|pettingzoo\.test|torchrl\.envs\.utils"
"""Libraries' modules that step an environment only to check it, or to score a policy."""


class UnreadCheck:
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
        self.read = checks.warn(
            "Nothing reads the transitions that CURB injects, so the learner gets the penalty "
            f"only, which leaves most collusion in place. {self.how} Or use RegretTax, which "
            "needs no injection, or pass injection=None if the penalty is all that you want.",
            unless_at=NOBODY_LEARNS,
        )


class _Token:
    """Shared by watched transitions and their copies, which are lost when the last one is."""

    def __init__(self, unread: UnreadCheck) -> None:
        self.unread = unread

    def __del__(self) -> None:
        self.unread.lost += 1


class WatchedTransitions(tuple[Transition, ...]):
    """A tuple of transitions that notes whether it is read, in whatever process it ends up."""

    _token: _Token

    @classmethod
    def of(cls, transitions: Iterable[Transition], unread: UnreadCheck) -> Self:
        unread.check()
        watched = cls(transitions)
        watched._token = _Token(unread)
        return watched

    def __iter__(self) -> Iterator[Transition]:
        self._token.unread.read = True
        return super().__iter__()

    def __getitem__(self, place: Any) -> Any:
        self._token.unread.read = True
        return super().__getitem__(place)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        unread = self._token.unread
        return _arrive, (tuple(self), unread.name, unread.how)


_FROM_ELSEWHERE: dict[str, UnreadCheck] = {}


def _arrive(transitions: tuple[Transition, ...], name: str, how: str) -> WatchedTransitions:
    """Transitions from another process, as from a vector environment's worker."""
    if name not in _FROM_ELSEWHERE:
        _FROM_ELSEWHERE[name] = UnreadCheck(how)
    return WatchedTransitions.of(transitions, _FROM_ELSEWHERE[name])
