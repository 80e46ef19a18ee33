"""What a learner is, and what it is told about its place in a game."""

import math
import random
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from gymnasium.spaces import Discrete, Space
from pettingzoo import ParallelEnv

from curb_agents.learners.rivals import RuleRival, is_rule
from curb_envs import MarketEnv, checks
from curb_envs.play.env import layers
from curb_envs.play.memory import Memory
from curb_envs.seats.trained import ModelPolicy, frozen_policy, require_as_trained
from curb_wrappers import Transition, find_curb
from curb_wrappers.layers import overridden


@runtime_checkable
class Learner(Protocol):
    """Anything that acts and learns. These members are used too where a learner has them:

    - `inject(transition)` takes a synthetic transition. CURB needs it, unless `injection=None`.
    - `learn_alternatives(observation, rewards, next_observations)` is called in place of `learn`,
      with what each action would have led to in a market.
    - `greedy(observation)` acts without exploring, for diagnosis and as a frozen rival.
    - `policy_changes` counts changes of the greedy policy, for convergence.
    - `observation_space` and `action_space` are checked against the environment's.
    - `reseed(seed)` gives a copy its own random generator, from a `SeedSequence`.
    - `watch(env, agent)` is called before play, for a learner that reads more than its observation.
    - `close()` is called when training ends, for whatever reason.
    """

    def act(self, observation: Any) -> int: ...

    def learn(self, transition: Transition) -> None: ...


@dataclass(frozen=True, eq=False)
class Role:
    """One agent's place in an environment: all that is needed to build a learner for it.

    Attributes:
        seed: The source of this learner's own random stream.
        aggressive: The end of the action space to which ties go.
        steps: How long training is planned to be, if that is known.
        mean_rewards: Each action's mean reward against uniformly random rivals, in a market.
        memory: How to read a market's state index as scaled actions.
        injected: Whether CURB will send this agent synthetic transitions.
        reward_scale: What a market divides the agent's profit by to give its reward.
        on_move: Where firms take turns, whether the agent moves after each of `memory`'s signals.
        endless: Whether training is known to be one episode without an end.
        by_formula: Whether the market is too large for a table, so that `mean_rewards` are unknown.
    """

    agent: Any
    observation_space: Space
    action_space: Space
    seed: np.random.SeedSequence = field(default_factory=np.random.SeedSequence)
    aggressive: str = "low"
    steps: int | None = None
    mean_rewards: np.ndarray | None = None
    memory: Memory | None = None
    injected: bool = False
    reward_scale: float | None = None
    on_move: np.ndarray | None = None
    endless: bool = False
    by_formula: bool = False

    @classmethod
    def of(
        cls, env: ParallelEnv, agent: Any, seed: int | None = None, steps: int | None = None
    ) -> Self:
        """The role of `agent` in `env`. Each agent gets a different stream from the same seed."""
        if agent not in env.possible_agents:
            raise ValueError(f"Unknown agent {agent!r}: use one of {env.possible_agents}.")
        firm = env.possible_agents.index(agent)
        observations, actions = env.observation_space(agent), env.action_space(agent)
        base, curb = env.unwrapped, find_curb(env)
        known: dict[str, Any] = {"steps": steps}
        if isinstance(base, MarketEnv):
            known["aggressive"] = base.market.aggressive
            known["endless"] = bool(steps) and _is_plain_market(env) and base.max_cycles is None
            known["reward_scale"] = float(base.market.reward_scale[firm])
            known["by_formula"] = base.market.outcomes is None
            if actions == base.action_space(agent) and base.market.outcomes:
                own = np.moveaxis(base.market.rewards[..., firm], firm, 0)
                known["mean_rewards"] = own.reshape(len(own), -1).mean(axis=1)
            if observations == base.observation_options()["index"]:
                known["memory"] = base.game.memory
                known["on_move"] = None if base.market.movers is None else base.on_move(firm)
        if curb is not None:
            known |= {"aggressive": curb.aggressive[agent], "injected": curb.injects(agent)}
        entropy = None if seed is None else checks.integer("seed", seed)
        stream = np.random.SeedSequence(entropy, spawn_key=[1, firm])
        return cls(agent, observations, actions, stream, **known)

    def per_reward(self, argument: str, units: str) -> float:
        """How many of these `units`, `"reward"` or `"profit"`, make a reward of 1."""
        if checks.choice(argument, units, ("reward", "profit")) == "reward":
            return 1.0
        if self.reward_scale is None:
            raise ValueError(f"{argument}='profit' needs a built-in market: use 'reward'.")
        return self.reward_scale

    def starting_rewards(self, learner: str, other_way: str = "") -> Any:
        """`mean_rewards` for a table to start from, or 0 outside a market."""
        if self.by_formula:
            raise checks.NotApplicable(
                f"{learner} starts from a table of all joint actions, which are too many here, so "
                f"this market is played by formula: use {other_way}fewer firms, or DQNLearner."
            )
        return 0.0 if self.mean_rewards is None else self.mean_rewards

    def misfit(self, learner: str, needs: str, remedy: str) -> ValueError:
        """The error for a learner that cannot take this role."""
        return ValueError(
            f"{learner} needs {needs}, but {self.agent!r} observes {self.observation_space} and "
            f"acts in {self.action_space}: {remedy}"
        )


LearnerSpec = Learner | Callable[[Role], Learner]
"""A learner, or what makes one from a `Role`: a class, or a `functools.partial` of one."""
Learners = LearnerSpec | Sequence[Any]
"""One for all firms, or one each. A rule that a seat takes as a rival may stand for a learner."""


class Frozen:
    """A player that does not learn: a trained learner's greedy policy, or any function."""

    policy_changes = 0

    def __init__(self, player: Any) -> None:
        policy = frozen_policy(player, in_sequence=True)
        if policy is None:
            raise ValueError(
                f"Frozen({player!r}) is not valid: pass a learner, or a function such as agent.act."
            )
        self.greedy = policy
        self.observation_space = getattr(player, "observation_space", None)
        self.action_space = getattr(player, "action_space", None)

    def act(self, observation: Any) -> Any:
        action = self.greedy(observation)
        return action if np.ndim(action) and np.asarray(action).dtype.kind == "f" else int(action)

    def learn(self, transition: Transition) -> None:
        if transition.terminated or transition.truncated:
            self.close()

    def inject(self, transition: Transition) -> None:
        """Nothing is learned, from real transitions or synthetic ones."""

    def close(self) -> None:
        """A recurrent model starts its next episode afresh."""
        if isinstance(self.greedy, ModelPolicy):
            self.greedy.reset()


def _is_plain_market(env: ParallelEnv) -> bool:
    """Whether this is a market under no wrappers but this library's."""
    own = any(overridden(layer, "step") for layer in layers(env))
    return isinstance(env.unwrapped, MarketEnv) and not own


def is_learner(candidate: Any) -> bool:
    return isinstance(candidate, Learner) and not isinstance(candidate, type)


def is_sb3(candidate: Any) -> bool:
    """Whether this is an algorithm of Stable-Baselines3 or a model of one, without importing it."""
    kind = candidate if isinstance(candidate, type) else type(candidate)
    return any(base.__module__.startswith("stable_baselines3") for base in kind.__mro__)


def reseed(learner: Any, seed: np.random.SeedSequence) -> None:
    """Give a copy of a learner its own random draws, by its `reseed` or in its generators."""
    if hasattr(learner, "reseed"):
        learner.reseed(seed)
        return
    source = np.random.default_rng(seed)
    for name, held in list(getattr(learner, "__dict__", {}).items()):
        if isinstance(held, np.random.Generator):
            setattr(learner, name, np.random.default_rng(source.integers(2**63)))
        elif isinstance(held, random.Random | np.random.RandomState):
            held.seed(int(source.integers(2**32)))


def make_learner(spec: LearnerSpec, env: ParallelEnv, role: Role) -> Learner:
    """Build a learner if need be, and check that it fits its role in `env`."""
    if is_sb3(spec) and not is_learner(spec):
        raise ValueError(f"{spec!r} is from Stable-Baselines3: pass curb_agents.sb3(...) of it.")
    learner: Any = spec(role) if callable(spec) and not is_learner(spec) else spec
    if not is_learner(learner):
        raise ValueError(
            f"{learner!r} is not a learner: give it act(observation) and learn(transition). "
            "For a function of the observation, such as agent.act, pass Frozen(function)."
        )
    require_fit(learner, role)
    if hasattr(learner, "require_state"):
        learner.require_state()
    if hasattr(learner, "watch"):
        learner.watch(env, role.agent)
    return learner


def require_fit(learner: Any, role: Role) -> None:
    """Refuse a learner that was built for other spaces."""
    for name in ("observation_space", "action_space"):
        own, given = getattr(learner, name, None), getattr(role, name)
        if own is not None and own != given:
            raise ValueError(
                f"{type(learner).__name__} has the {name} {own}, but {role.agent!r} has {given}: "
                "build the learner for this environment."
            )


def make_learners(env: ParallelEnv, specs: Learners, seed: int, steps: int) -> dict[Any, Learner]:
    """One learner per agent, from one spec for all, a list, or a dict by agent."""
    agents = env.possible_agents
    if isinstance(specs, dict):
        if specs.keys() != set(agents):
            why = "" if specs else " (as after saving with learners=False)"
            raise ValueError(
                f"learners has the keys {list(specs)}{why}: give one for each of {agents}."
            )
        specs = [specs[agent] for agent in agents]
    learners: dict[Any, Learner] = {}
    for agent, spec in zip(agents, checks.one_each("learners", specs, len(agents)), strict=True):
        if is_rule(spec):
            learners[agent] = RuleRival(spec, env, agent)
        else:
            if isinstance(spec, Frozen) and _is_plain_market(env):
                require_as_trained(spec, env.unwrapped.game.memory.scaled_signals)
            learners[agent] = make_learner(spec, env, Role.of(env, agent, seed, steps))
    if len({getattr(each, "identity", id(each)) for each in learners.values()}) < len(agents):
        raise ValueError("Two agents were given the same learner: pass a class, or one for each.")
    _draw_apart(env, learners, seed)
    return learners


def _draw_apart(env: ParallelEnv, learners: dict[Any, Any], seed: int) -> None:
    """Reseed a learner that would explore in step with another, as two loads of one file would."""
    streams: dict[str, Any] = {}
    for agent, learner in learners.items():
        held = [] if is_rule(learner) else getattr(learner, "__dict__", {}).values()
        for rng in [each for each in held if isinstance(each, np.random.Generator)]:
            owner, first = streams.setdefault(repr(rng.bit_generator.state), (agent, rng))
            if owner != agent and first is not rng:
                reseed(learner, Role.of(env, agent, seed).seed.spawn(1)[0])
                break


def reseed_all(parts: Iterable[Any], seed: np.random.SeedSequence) -> None:
    """Give each generator among `parts`, and each learner that can `reseed`, a new stream."""
    for part in parts:
        if is_learner(part) and hasattr(part, "reseed"):
            part.reseed(seed.spawn(1)[0])
        elif isinstance(part, np.random.Generator):
            part.bit_generator.state = type(part.bit_generator)(seed.spawn(1)[0]).state
        elif isinstance(part, np.random.RandomState | random.Random):
            part.seed(int(seed.spawn(1)[0].generate_state(1)[0]))


def index_in(space: Discrete, name: str, value: Any) -> int:
    """A member of a discrete space, counted from 0. Compiled code trusts this check."""
    index = int(value) - int(space.start)
    if int(value) != value or not 0 <= index < int(space.n):
        raise ValueError(f"{name}={value!r} is not in {space}: use the learner's own spaces.")
    return index


def finite_reward(transition: Transition) -> float:
    """A transition's reward. One NaN would spread to every value that a learner holds."""
    reward = float(transition.reward)
    if not math.isfinite(reward):
        raise ValueError(f"{transition.agent!r} got reward={reward}: use finite rewards.")
    return reward


def close_all(learners: Iterable[Any]) -> None:
    """Call `close` on each learner that has one."""
    for learner in learners:
        if hasattr(learner, "close"):
            learner.close()
