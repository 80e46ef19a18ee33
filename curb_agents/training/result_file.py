"""The file of a `Result`: its figures and its learners, as arrays and JSON."""

from dataclasses import fields
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from curb_agents import archives
from curb_agents.learners.protocol import Frozen
from curb_agents.learners.registry import learner_class, name_as_shipped
from curb_agents.learners.rivals import RuleRival, is_automaton
from curb_agents.training.curves import Curves
from curb_envs.seats.rivals import STRATEGIES
from curb_jit import Arrays, arrays_in, prefixed, under

KIND, VERSION = "Result", 1
_WITHOUT = "pass learners=False to keep the figures and curves alone"


def save(path: Path, result: Any, with_learners: bool) -> None:
    """Nothing is written unless all of it can be."""
    apart = "learners", "curves", "before_injection"
    parts = {f.name: getattr(result, f.name) for f in fields(result) if f.name not in apart}
    learners, curves = result.learners if with_learners else {}, result.curves
    if learners and result.standing().policies is not learners:
        raise ValueError(
            f"This result is judged by policies that release 0.3 or earlier kept aside: {_WITHOUT}."
        )
    # JSON has no NaN, so real numbers are arrays too.
    arrays = {k: np.asarray(v) for k, v in parts.items() if isinstance(v, float | np.ndarray)}
    header = {name: value for name, value in parts.items() if name not in arrays}
    header["learners"] = []
    for place, (agent, learner) in enumerate(learners.items()):
        entry, own = _stored(agent, learner)
        header["learners"].append(entry | {"agent": agent})
        arrays |= prefixed(f"learner_{place}", own)
    _require_apart(learners)
    path.parent.mkdir(parents=True, exist_ok=True)
    archives.save(path, KIND, header, arrays | prefixed("curves", arrays_in(curves)), VERSION)


def load(path: Path | str, make: Any) -> Any:
    """What `make`, the class of results, gives for the stored fields."""
    header, arrays = archives.load(path, KIND, VERSION)
    try:
        learners = {
            entry["agent"]: _learner(entry, under(f"learner_{place}", arrays))
            for place, entry in enumerate(header.pop("learners"))
        }
        parts: dict[str, Any] = {
            k: v if v.ndim else float(v) for k, v in arrays.items() if "." not in k
        }
        parts |= {name: tuple(v) if isinstance(v, list) else v for name, v in header.items()}
        del parts["kind"], parts["format_version"]
        return make(**parts, curves=Curves(**under("curves", arrays)), learners=learners)
    except (KeyError, TypeError, archives.DamagedFileError) as error:
        raise archives.DamagedFileError(f"{path} is damaged: save it again.") from error


def _stored(agent: Any, player: Any) -> tuple[dict[str, Any], Arrays]:
    if not isinstance(agent, str | int):
        raise ValueError(
            f"The agent {agent!r} cannot be stored, as its name is no text: {_WITHOUT}."
        )
    rule = player.rule if type(player) is RuleRival else player
    if is_automaton(rule):
        named = [name for name, kind in STRATEGIES.items() if rule is kind]
        return {"rule": named[0] if named else np.asarray(rule).item()}, {}
    learner = _inside(player)
    if not (name := name_as_shipped(learner)):
        what = rule if isinstance(rule, type) else type(getattr(player, "model", rule))
        raise ValueError(
            f"The {what.__name__} of {agent!r} cannot be stored, as it is not a built-in learner "
            f"or rule, unchanged: {_WITHOUT}, and save it by its own means."
        )
    header, arrays = learner.stored()
    return {"learner": name, "frozen": learner is not player, **header}, arrays


def _inside(player: Any) -> Any:
    """The learner whose `greedy` a `Frozen` player plays, or else the player."""
    policy = player.greedy if type(player) is Frozen else None
    owner = getattr(policy, "__self__", player)
    return owner if policy == getattr(owner, "greedy", None) else player


def _learner(entry: dict[str, Any], arrays: Arrays) -> Any:
    if "rule" in entry:
        return entry["rule"]
    learner = learner_class(entry["learner"]).from_stored(entry, arrays)
    return Frozen(learner) if entry["frozen"] else learner


def _require_apart(players: dict[Any, Any]) -> None:
    """Refuse learners that share what they learn or draw from, as loaded ones would not."""
    learners = {a: _inside(p) for a, p in players.items() if name_as_shipped(_inside(p))}
    for (one, first), (other, second) in combinations(learners.items(), 2):
        if first is not players[one] and second is not players[other]:
            continue  # Both are frozen.
        arrays = [(a, b) for a in first.arrays().values() for b in second.arrays().values()]
        if first.rng is second.rng or any(np.may_share_memory(*pair) for pair in arrays):
            raise ValueError(
                f"The learners of {one!r} and {other!r} share a table or a random generator, which "
                f"cannot be stored: {_WITHOUT}."
            )
