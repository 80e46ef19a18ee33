"""Noticing synthetic transitions that nothing reads, which leave CURB half on."""

from curb_envs import checks

PATIENCE = 3
"""How many injections may go unread before the warning."""


class UnreadCheck:
    """Warns, once, if the first injections all went unread. In a user's loop, no more is known.

    Args:
        how: The way to read them, for the warning.
    """

    def __init__(self, how: str) -> None:
        self.how, self._injections = how, 0

    def note(self, read: bool) -> None:
        """Count an injection, and whether anything has read those before it."""
        self._injections += 1
        if self._injections == PATIENCE + 1 and not read:
            warn_of_unread(self.how)


def warn_of_unread(how: str) -> None:
    checks.warn(
        "Nothing reads the synthetic transitions. Under CURB the learner then gets the penalty "
        f"only, which leaves most collusion in place. {how} If you read them in another way, or "
        "only evaluate, give CURB the argument warn_unread=False (your own remedy, the attribute)."
    )
