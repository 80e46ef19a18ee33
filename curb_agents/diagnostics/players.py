"""Any table, rule, function, learner or model as a player in a simulation."""

import inspect
from functools import partial
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, Space
from pettingzoo import ParallelEnv

from curb_agents.diagnostics import policies
from curb_agents.learners.language.firm import is_language_model
from curb_agents.learners.protocol import Frozen, Role, is_learner, is_sb3
from curb_agents.learners.rivals import RuleRival, is_rule
from curb_envs import MarketEnv, Strategy
from curb_envs.seats.rivals import observation_kind
from curb_envs.seats.trained import Policy, frozen_policy, model_of
from curb_wrappers import Continuous
from curb_wrappers.continuous import boxes_of

MODEL_STEPS = 10_000
"""How long a copy of a model plans to learn: more than it plays before it is copied again."""


class _Table:
    def __init__(self, actions: np.ndarray) -> None:
        self.actions = actions.tolist()

    def __call__(self, state: int) -> int:
        return self.actions[state]

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Table":
        return self


def require_playable(env: ParallelEnv, players: list[Any], trained: list[Any]) -> None:
    """Refuse players that no copy would part from what they watch, or from `trained` models."""
    own = list(map(model_of, players))
    if held := [each for each in trained if each not in own]:
        raise ValueError(
            f"A player holds a {type(held[0]).__name__}, which all its copies would train: pass "
            "the model itself as the player, or leave out learn=True."
        )
    for policy in (getattr(each, "greedy", each) for each in players):
        if isinstance(policy, Strategy) and policy.env is not env.unwrapped:
            raise ValueError(
                f"This {type(policy).__name__} watches another market than the one given: pass its "
                "class."
            )


def seated(player: Any, env: ParallelEnv, agent: Any, learn: bool) -> Any:
    """A learner that is to go on learning, a `RuleRival`, or else a function of the observation.

    A market under known wrappers is set to show each player the observations that it asks for.
    """
    if is_rule(player):
        return RuleRival(player, env, agent)
    found = _playing(player, env, agent, learn)
    box = next(iter(boxes_of(env)), None)
    if box and not is_learner(found) and policies.plays_the_grid(player):
        return partial(_in_box, box, agent, found)
    return found


def takes_transitions(player: Any, learn: bool) -> bool:
    """A language model always does. It cannot be frozen, as its history is all that it goes by."""
    return (learn and hasattr(player, "learn")) or is_language_model(player)


def reset(player: Any) -> None:
    """Tell a `seated` player that an episode begins, if it has a `reset` without arguments."""
    method = getattr(getattr(player, "__self__", player), "reset", None)
    if inspect.ismethod(method) and not isinstance(method.__self__, ParallelEnv):
        parameters = inspect.signature(method).parameters.values()
        if all(each.default is not each.empty for each in parameters):
            method()


def _playing(player: Any, env: ParallelEnv, agent: Any, learn: bool) -> Any:
    if policies.is_table(player):
        return _table(player, env, agent)
    _fit(player, env, agent)
    if is_learner(player) and hasattr(player, "watch"):
        player.watch(env, agent)
    if learn and is_sb3(model := model_of(player)) and not isinstance(player, Frozen):
        from curb_agents.adapters.sb3.bridge import learner_like  # It needs torch.

        learner = learner_like(model, Role.of(env, agent, 0, MODEL_STEPS))
        learner.model.tensorboard_log, learner.model.verbose = None, 0
        return learner
    if is_learner(player) and takes_transitions(player, learn):
        return player
    acts = hasattr(player, "act") and not (
        callable(getattr(player, "greedy", None)) or isinstance(player, type)
    )
    if not (policy := player.act if acts else frozen_policy(player, in_sequence=True)):
        raise ValueError(
            f"The player of {agent!r} is {player!r:.80}: give a table, a function of the "
            "observation, or an object with act(observation)."
        )
    return policy


def _in_box(box: Continuous, agent: Any, policy: Policy, observation: Any) -> Any:
    return box.unquote(agent, policy(observation))


def _table(table: Any, env: ParallelEnv, agent: Any) -> _Table:
    base = env.unwrapped
    if isinstance(base, MarketEnv):
        states = base.observation_options()["index"]
        if known := not policies.unknown_layers(env):
            base.observation_spaces[agent] = states
        if known or env.observation_space(agent) == states:
            return _Table(policies.table_of(env, env.possible_agents.index(agent), table))
    elif np.ndim(table) == 1 and env.observation_space(agent) == Discrete(len(table)):
        return _Table(np.asarray(table))
    raise ValueError(
        f"{agent} observes {env.observation_space(agent)}, which are not the rows of its table: "
        "give a function of the observation."
    )


def _fit(player: Any, env: ParallelEnv, agent: Any) -> None:
    base, space = env.unwrapped, getattr(player, "observation_space", None)
    policies.require_actions(player, env, agent)
    if not policies.unknown_layers(env):
        if kind := observation_kind(base, player):
            base.observation_spaces[agent] = base.observation_options()[kind]
    elif isinstance(space, Space) and space != env.observation_space(agent):
        raise ValueError(
            f"The player of {agent!r} observes {space}, but the firm sees "
            f"{env.observation_space(agent)}: wrap the environment as it was in training."
        )
