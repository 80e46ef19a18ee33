"""Learners, training, and diagnosis of what was learned. Importing this registers the CURB seats.

`DQNLearner`, `sb3` and `InjectionCallback` need the `deep` extra, and import it on first use.
"""

import importlib
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from curb_agents.comparison import Comparison, compare
from curb_agents.diagnostics.deviation import Deviation
from curb_agents.diagnostics.diagnosis import diagnose
from curb_agents.diagnostics.partners import CrossPlay, cross_play
from curb_agents.diagnostics.penal_codes import Play, SimpleProfile
from curb_agents.diagnostics.report import Diagnosis, Verdict
from curb_agents.learners.actor_critic import ActorCriticLearner
from curb_agents.learners.exp3 import Exp3Learner
from curb_agents.learners.klein import KleinLearner
from curb_agents.learners.language.making import language_model
from curb_agents.learners.protocol import Frozen, Learner, Role
from curb_agents.learners.q import QLearner
from curb_agents.learners.sarsa import SarsaLearner
from curb_agents.learners.synchronous import SynchronousLearner
from curb_agents.learners.tabular import TabularLearner
from curb_agents.learners.ucb import UCBLearner
from curb_agents.logs import price_log
from curb_agents.seats import registry as _seats
from curb_agents.seats.infos import injected_in
from curb_agents.seats.learning import LearningSeat
from curb_agents.trainer import train, train_many
from curb_agents.training.curves import Curves
from curb_agents.training.freezing import position_of
from curb_agents.training.result import Result
from curb_agents.vector.making import vector_markets

if TYPE_CHECKING:
    from curb_agents.adapters.sb3.bridge import sb3 as sb3
    from curb_agents.adapters.sb3.injection import InjectionCallback as InjectionCallback
    from curb_agents.adapters.sb3.vector import sb3_vec_env as sb3_vec_env
    from curb_agents.learners.dqn.learner import DQNLearner as DQNLearner

__version__ = version("curb-marl")
__all__ = [
    "ActorCriticLearner",
    "Comparison",
    "CrossPlay",
    "Curves",
    "Deviation",
    "Diagnosis",
    "Exp3Learner",
    "Frozen",
    "KleinLearner",
    "Learner",
    "LearningSeat",
    "Play",
    "QLearner",
    "Result",
    "Role",
    "SarsaLearner",
    "SimpleProfile",
    "SynchronousLearner",
    "TabularLearner",
    "UCBLearner",
    "Verdict",
    "compare",
    "cross_play",
    "diagnose",
    "injected_in",
    "language_model",
    "position_of",
    "price_log",
    "train",
    "train_many",
    "vector_markets",
]

_DEEP = {
    "DQNLearner": "learners.dqn.learner",
    "InjectionCallback": "adapters.sb3.injection",
    "sb3": "adapters.sb3.bridge",
    "sb3_vec_env": "adapters.sb3.vector",
}


def __getattr__(name: str) -> Any:
    if name in _DEEP:
        return getattr(importlib.import_module(f"curb_agents.{_DEEP[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


_seats.register()
