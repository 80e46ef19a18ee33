"""The learners by name. Experiment files, the command and the engines read this."""

import pkgutil
from typing import Any

from curb_agents.learners.actor_critic import ActorCriticLearner
from curb_agents.learners.exp3 import Exp3Learner
from curb_agents.learners.klein import KleinLearner
from curb_agents.learners.q import QLearner
from curb_agents.learners.sarsa import SarsaLearner
from curb_agents.learners.synchronous import SynchronousLearner
from curb_agents.learners.tabular import IN_LEARNING
from curb_agents.learners.ucb import UCBLearner
from curb_envs import checks
from curb_wrappers.layers import is_unpatched, overridden

LEARNERS: dict[str, type | str] = {
    "q": QLearner,
    "dqn": "curb_agents.learners.dqn.learner:DQNLearner",
    "sarsa": SarsaLearner,
    "actor_critic": ActorCriticLearner,
    "ucb": UCBLearner,
    "exp3": Exp3Learner,
    "synchronous": SynchronousLearner,
    "klein": KleinLearner,
}
"""A learner that needs an extra is named as "module:name", and imported when it is asked for."""
LANGUAGE_MODEL = "language_model"
"""Files and the command name this like a learner, though a function makes it, and not a class."""


def learner_choices() -> list[str]:
    return [*LEARNERS, LANGUAGE_MODEL]


def learner_class(name: str) -> Any:
    found = LEARNERS[checks.choice("learner", name, LEARNERS)]
    return pkgutil.resolve_name(found) if isinstance(found, str) else found


def registered_name(kind: type) -> str | None:
    """The name under which exactly this class is listed, and not only one that it derives from."""
    forms = kind, f"{kind.__module__}:{kind.__qualname__}"
    return next((name for name, listed in LEARNERS.items() if listed in forms), None)


def name_as_shipped(learner: Any) -> str | None:
    """A learner's `registered_name`, unless a user has replaced one of its methods."""
    name = registered_name(type(learner))
    return (
        name if name and is_unpatched(learner) and not overridden(learner, *IN_LEARNING) else None
    )
