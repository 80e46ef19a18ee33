"""Learners, training, and diagnosis of what was learned. Importing this registers the CURB seats.

`DQNLearner`, `sb3` and `InjectionCallback` need the `deep` extra, and import it on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from curb_agents import seat
from curb_agents.diagnostics import Deviation, Diagnosis, Play, SimpleProfile, Verdict, diagnose
from curb_agents.protocol import Frozen, Learner, Role
from curb_agents.qlearner import QLearner
from curb_agents.result import Curves, Result
from curb_agents.seat import LearningSeat
from curb_agents.training import train, train_many

if TYPE_CHECKING:
    from curb_agents.deep.bridge import sb3 as sb3
    from curb_agents.deep.dqn import DQNLearner as DQNLearner
    from curb_agents.deep.injection import InjectionCallback as InjectionCallback

__all__ = [
    "Curves",
    "Deviation",
    "Diagnosis",
    "Frozen",
    "Learner",
    "LearningSeat",
    "Play",
    "QLearner",
    "Result",
    "Role",
    "SimpleProfile",
    "Verdict",
    "diagnose",
    "train",
    "train_many",
]

_DEEP = {"DQNLearner": "dqn", "InjectionCallback": "injection", "sb3": "bridge"}


def __getattr__(name: str) -> Any:
    if name in _DEEP:
        return getattr(importlib.import_module(f"curb_agents.deep.{_DEEP[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


seat.register()
