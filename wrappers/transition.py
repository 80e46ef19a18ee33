"""One step of one agent's experience."""

from typing import Any, NamedTuple


class Transition(NamedTuple):
    """What a learner learns from, whether real or synthetic.

    `terminated` is false at a time limit: the game would have gone on, and its value counts.
    """

    agent: Any
    observation: Any
    action: int
    reward: float
    next_observation: Any
    terminated: bool = False
    truncated: bool = False
