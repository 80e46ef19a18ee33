"""Handing a step to the learners, and saying what they cannot take."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from pettingzoo import ParallelEnv

from curb_agents.learners.rules import learn_alternatives
from curb_agents.learners.tabular import TabularLearner
from curb_envs import MarketEnv, checks
from curb_envs.play.env import Step, layers
from curb_envs.play.game import Game, n_actions
from curb_envs.play.memory import remember
from curb_jit import jit, read_only, signed
from curb_wrappers import CURB, Remedy, Transition, find_curb, rules
from curb_wrappers.continuous import find_injector
from curb_wrappers.remedy import remedies_of
from curb_wrappers.stack import Remedies, finite


class Alternatives(NamedTuple):
    """What each of a firm's actions would have paid, and the state that would have followed."""

    rewards: np.ndarray
    following: np.ndarray


def copied(observations: Mapping[Any, Any]) -> dict[Any, Any]:
    """Observations that outlast a step. SuperSuit's frame stacks write the next ones over them."""
    return {a: o.copy() if type(o) is np.ndarray else o for a, o in observations.items()}


def deliver_step(
    env: ParallelEnv, learners: Mapping[Any, Any], seen: Any, actions: Any, step: Step
) -> None:
    """Give every learner its real transition, and then each its synthetic ones."""
    following, rewards, terminations, truncations, _ = step
    acted = [(agent, learner) for agent, learner in learners.items() if agent in actions]
    for agent, learner in acted:
        if getattr(learner, "learn_alternatives", None):
            learner.learn_alternatives(seen[agent], *_alternatives(env, agent, seen[agent]))
        else:
            ends = terminations[agent], truncations[agent]
            move = seen[agent], actions[agent], rewards[agent], following[agent]
            learner.learn(Transition(agent, *move, *ends))
    source = find_injector(env)
    if (source.injected or source.skipped) if source else getattr(env, "injected", None):
        for agent, learner in acted:
            real = actions[agent], rewards[agent], following[agent]
            inject_all(learner, injected_after(env, agent, *real))


def inject_all(learner: Any, synthetic: list[Transition]) -> None:
    if synthetic and not hasattr(learner, "inject"):  # A user's remedy gives no notice of these.
        raise _cannot_inject(learner)
    for transition in synthetic:
        learner.inject(transition)


def require_alternatives(env: ParallelEnv, learners: Iterable[Any]) -> None:
    """Refuse a learner that asks what its other actions would have led to, if that is unknown."""
    base, stack = (env.base, env.stack) if isinstance(env, Remedy) else (env, Remedies())
    for kind in {type(e).__name__ for e in learners if getattr(e, "learn_alternatives", None)}:
        for remedy in stack:
            if remedy.core is None:  # Its subclass has left this to the first reset.
                remedy.install()
        if (
            not isinstance(base, MarketEnv)
            or base.market.movers is not None
            or stack.having(rules.allow, rules.show)
        ):
            raise checks.NotApplicable(
                f"{kind} learns from the actions that it did not take, which needs a market in "
                "which all firms move, play what they ask for and see its state, under no wrapper "
                "but remedies: use such a market, or QLearner."
            )
        base.market.table(kind)
        stack.require_known_charges(f"what {kind} learns")


def require_injection(env: ParallelEnv, learners: Mapping[Any, Any]) -> None:
    """Refuse a set-up in which synthetic transitions would not reach their learners."""
    curb = find_curb(env)
    for agent, learner in learners.items():
        if curb and curb.injects(agent) and not hasattr(learner, "inject"):
            raise _cannot_inject(learner)
    for layer in layers(env):
        name = type(layer).__name__
        if isinstance(vars(layer).get("synthetic"), dict):
            raise ValueError(
                f"No learner reads {name}.synthetic: after each step, set `injected` to one list "
                "of the transitions of all agents."
            )
        if _lists_transitions(layer) and (layer is not env or find_injector(env)):
            raise checks.NotApplicable(
                f"The transitions in {name}.injected reach learners only if it is the outermost "
                "wrapper, and no other injects: remove the others, or write it as a Remedy."
            )


def own_injectors(env: ParallelEnv) -> list[Any]:
    """The wrappers, other than CURB, that make synthetic transitions."""
    remedies = [each for each in remedies_of(env).injecting if not isinstance(each, CURB)]
    return remedies + [layer for layer in layers(env) if _lists_transitions(layer)]


def _lists_transitions(layer: Any) -> bool:
    """Whether a wrapper in plain Python, such as `ReferenceCURB`, injects."""
    return isinstance(vars(layer).get("injected"), list)


def _cannot_inject(learner: Any) -> checks.NotApplicable:
    tabular = isinstance(learner, TabularLearner)
    how = "its core a case of rules.inject" if tabular else "it a method inject(transition)"
    return checks.NotApplicable(
        f"{type(learner).__name__} cannot learn from synthetic transitions, the made-up experience "
        f"that is half of CURB: give {how}, or pass injection=None for the penalty alone (in an "
        "experiment file, injection = false)."
    )


def injected_after(
    env: ParallelEnv, agent: Any, action: Any, reward: float, observation: Any
) -> list[Transition]:
    """The synthetic transitions after an agent's step, or a refusal if they do not match it."""
    if (source := find_injector(env)) is None:
        made = [each for each in getattr(env, "injected", ()) if each.agent == agent]
        paused = made and isinstance(env.unwrapped, MarketEnv) and not env.unwrapped.game.injects[0]
        return [] if paused else made
    made = source.injected_for(agent, observation, env)
    if source.skipped:
        raise _in_the_way(env, "plays several periods in one step")
    if made and source is not env and not source.agrees_on(agent, action, reward):
        raise _in_the_way(env, "changes rewards or actions")
    return made


def _in_the_way(env: ParallelEnv, fault: str) -> ValueError:
    name, remedy = "CURB", "put it inside CURB, with payoffs= in its terms, or pass injection=None"
    for own in own_injectors(env):
        name, remedy = type(own).__name__, "remove that wrapper"
    return ValueError(
        f"A wrapper outside {name} {fault}, so synthetic transitions cannot pass through it: "
        f"{remedy}."
    )


def room_for(learner: Any, count: int) -> Alternatives | None:
    """Room for `count` alternatives, if a tabular learner's core learns from them."""
    room = Alternatives(np.zeros(count), np.zeros(count, np.int64))
    return room if learn_alternatives.has_case(learner) else None


@jit
def find_alternatives(game: Game, remedy: Any, firm: int, state: int, room: Alternatives) -> None:
    """Fill `room` for the last period, which began in `state`.

    A charge that does not depend on the action falls on all alike.
    """
    outcome, stride, count = game.position[0].outcome, game.strides[firm], n_actions(game, firm)
    joint, earned = outcome % game.n_joint, game.rewards[outcome, firm]
    rules.imagine(remedy, signed(outcome) // (game.n_shocks * game.n_joint))
    charge = rules.shape(read_only(remedy), firm, earned)
    charge -= rules.shape_imagined(remedy, firm, joint, earned)
    for action in range(count):
        shift = (action - joint // stride % count) * stride
        reward = game.rewards[outcome + shift, firm]
        reward = rules.shape_imagined(remedy, firm, joint + shift, reward)
        room.rewards[action] = finite(reward + charge)
        room.following[action] = remember(game.memory, state, int(game.signal[outcome + shift]))


def _alternatives(env: ParallelEnv, agent: Any, state: Any) -> Alternatives:
    market, firm = env.unwrapped, env.possible_agents.index(agent)
    count = market.market.shape[firm]
    room = Alternatives(np.empty(count), np.empty(count, np.int64))
    find_alternatives(market.game, remedies_of(env).core, firm, int(state), room)
    return room
