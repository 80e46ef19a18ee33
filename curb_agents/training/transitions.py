"""Handing a step to the learners, and saying what they cannot take."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from pettingzoo import ParallelEnv

from curb_agents.learners.rules import learn_alternatives
from curb_agents.learners.tabular import TabularLearner
from curb_envs import MarketEnv, checks
from curb_envs.play.env import Step, layers
from curb_envs.play.game import Game, n_actions, remember
from curb_jit import jit, signed
from curb_wrappers import Remedy, Transition, find_curb, rules
from curb_wrappers.continuous import find_injector, injected_into
from curb_wrappers.own_rules import has_own_injection, require_known_charges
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
        if hasattr(learner, "learn_alternatives"):
            paid, reached = _alternatives(env, agent, seen[agent])
            if abs(rest := rewards[agent] - paid[actions[agent]]) > 1e-9:
                paid += rest  # What a remedy charges in Python falls on all alike.
            learner.learn_alternatives(seen[agent], paid, reached)
        else:
            ends = terminations[agent], truncations[agent]
            move = seen[agent], actions[agent], rewards[agent], following[agent]
            learner.learn(Transition(agent, *move, *ends))
    if (curb := find_injector(env)) and (curb.injected or curb.skipped):
        for agent, learner in acted:
            real = actions[agent], rewards[agent], following[agent]
            inject_all(learner, injected_after(env, agent, *real))
    # Only the outermost wrapper's are in the terms in which the learners see and play.
    if isinstance(synthetic := vars(env).get("synthetic"), dict) and synthetic:
        for agent, learner in acted:
            made = synthetic.pop(agent)
            if not isinstance(env.unwrapped, MarketEnv) or env.unwrapped.game.injects[0]:
                inject_all(learner, made)


def inject_all(learner: Any, synthetic: list[Transition]) -> None:
    if synthetic and not hasattr(learner, "inject"):  # A user's remedy gives no notice of these.
        raise _cannot_inject(learner)
    for transition in synthetic:
        learner.inject(transition)


def require_alternatives(env: ParallelEnv, learners: Iterable[Any]) -> None:
    """Refuse a learner that asks what its other actions would have led to, if that is unknown."""
    base, stack = (env.base, env.stack) if isinstance(env, Remedy) else (env, Remedies())
    for kind in {type(each).__name__ for each in learners if hasattr(each, "learn_alternatives")}:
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
        require_known_charges(stack, f"what {kind} learns")


def require_injection(env: ParallelEnv, learners: Mapping[Any, Any]) -> None:
    """Refuse a learner that cannot take the synthetic transitions that CURB will send it."""
    curb = find_curb(env)
    for agent, learner in learners.items():
        if curb and curb.injects(agent) and not hasattr(learner, "inject"):
            raise _cannot_inject(learner)
    for inner in list(layers(env))[1:] if learners else ():
        in_stack = isinstance(env, Remedy) and inner in env.stack
        if injects_itself(inner) and not in_stack:
            raise checks.NotApplicable(
                f"The synthetic transitions of {type(inner).__name__} cannot pass through "
                f"{type(env).__name__}, so no learner would get them: remove that wrapper."
            )


def injects_itself(layer: Any) -> bool:
    """Whether a wrapper makes transitions that are no business of CURB's, in `synthetic`."""
    if isinstance(layer, Remedy):
        return has_own_injection(layer.core)
    return isinstance(vars(layer).get("synthetic"), dict)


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
        return []
    made = injected_into(env, agent, observation, source)
    if source.skipped:
        raise ValueError(
            "A wrapper outside CURB plays several periods in one step, and so loses synthetic "
            "transitions: put it inside CURB, with payoffs= in its terms, or pass injection=None."
        )
    if made and source is not env and not source.agrees_on(agent, action, reward):
        raise ValueError(
            "A wrapper outside CURB changes rewards or actions, and synthetic transitions cannot "
            "pass through it: put it inside CURB, with payoffs= in its terms, or pass "
            "injection=None."
        )
    return made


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
    charge = rules.shape(remedy, firm, earned) - rules.shape_imagined(remedy, firm, joint, earned)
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
