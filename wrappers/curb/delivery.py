"""Putting synthetic transitions into an environment's own terms, and handing them to learners."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from curb_envs import checks
from curb_envs.play.game import regime_in, state_reached
from curb_envs.seats.frames import Change, explain, shown
from curb_jit import direct
from curb_wrappers import rules
from curb_wrappers.curb.core import CurbState
from curb_wrappers.curb.own_parts import ask_recipe
from curb_wrappers.curb.unread import UnreadCheck
from curb_wrappers.delay import Delay
from curb_wrappers.layers import observation_changes
from curb_wrappers.payoffs import Payoffs
from curb_wrappers.remedy import as_transition, remedies_of
from curb_wrappers.rules import SKIP, Period, Synthetic
from curb_wrappers.stack import Remedies, as_paid, make_synthetic
from curb_wrappers.transition import Transition

Callback = Callable[[Transition], object]
MAKES_UP_STATES = ("paper", "literal")


@dataclass
class _Origin:
    """A state that a firm was in, as CURB saw it and as a learner `outside` did."""

    observation: Any
    outside: Any = None


class Delivery:
    """A recipe, and the synthetic transitions that it made after the latest step.

    Args:
        env: What the remedies wrap.

    Attributes:
        skipped: Whether a step of this episode has replaced transitions that were never read.
    """

    def __init__(self, recipe: Any, env: ParallelEnv, payoffs: Payoffs) -> None:
        self.recipe, self._env, self._spaces, self._payoffs = recipe, env, payoffs.spaces, payoffs
        self._market = env.unwrapped if payoffs.plays_market else None
        self.rng = self._unseeded = np.random.default_rng()
        self._unread = UnreadCheck(
            "Pass env.injected to your learner after each step, or use env.on_injection, "
            "curb_agents.train or one of curb_agents.adapters."
        )
        self._make_synthetic, self._as_paid = direct(make_synthetic), direct(as_paid)
        self._ever_read = self._step_read = self._was_reset = self.skipped = False
        self._waiting: set[Any] = set()  # The agents whose transitions have not been read.
        self._latest: dict[Any, _Origin] = {}
        self._here: dict[Any, _Origin] = {}
        # With no origin, a transition has a state that was made up, and that no learner was shown.
        self._made: list[tuple[Transition, _Origin | None]] = []
        self.check_stack(Remedies())  # At once, or the recipe would first ask for payoffs in vain.

    def check_stack(self, stack: Remedies) -> None:
        """Refuse a built-in recipe whose states cannot be made under these remedies."""
        if self.recipe in MAKES_UP_STATES:
            self._require_states(stack)

    def begin_episode(self, seed: int | None) -> None:
        # A wrapper that resets within its `step` gives nobody the time to read the last ones.
        self._made = [each for each in self._made if each[0].agent in self._waiting]
        self._was_reset, self.skipped = True, False
        if seed is not None:
            self._made, self._waiting = [], set()
            # A stream of its own, apart from the environment's and the learners'.
            self.rng = np.random.default_rng(np.random.SeedSequence(int(seed), spawn_key=[0]))
            self._latest = {}
        elif self.rng is self._unseeded:
            # Copies of a wrapper that was never seeded must not draw alike.
            self.rng = self._unseeded = np.random.default_rng()

    def clear(self) -> None:
        """Drop the transitions of the step before."""
        if self._made:
            self.skipped |= not (self._was_reset or self._step_read)
            self._made, self._waiting = [], set()
        self._was_reset = self._step_read = False

    def make(
        self, core: CurbState, stack: Remedies, period: Period, seen: Mapping[Any, Any]
    ) -> None:
        """Make the transitions of the agents in `seen`.

        Args:
            stack: All its remedies have their say on a synthetic reward.
            seen: Each agent's observation of the current state, and a market's number for it.
        """
        for agent, (observation, state) in seen.items():
            self._here[agent] = _Origin(copy.deepcopy(observation))
            self._make_for(agent, state, core, stack, period)

    def announce(self, callbacks: Sequence[Callback], warn_unread: bool) -> None:
        """Call each callback with each transition."""
        if self._made:
            self._unread.note(self._ever_read or bool(callbacks) or not warn_unread)
        self._waiting = {transition.agent for transition, _ in self._made}
        for transition, _ in self._made:
            for callback in callbacks:
                callback(transition)

    def read(self) -> list[Transition]:
        self._ever_read = self._step_read = True
        self._waiting.clear()
        return [transition for transition, _ in self._made]

    def as_seen(self, agent: Any, observation: Any, changes: Sequence[Change]) -> list[Transition]:
        """See `CURB.injected_for`. `changes` are those of the wrappers outside CURB."""
        if self._was_reset and agent in self._waiting:
            raise ValueError(
                "The episode was reset before its last synthetic transitions were read, so this "
                "observation is not theirs: put InjectedInfos inside the wrapper that resets."
            )
        self._ever_read = self._step_read = True
        self._waiting.discard(agent)
        found = []
        own = [(made, origin) for made, origin in self._made if made.agent == agent]
        if any(origin is None for _, origin in own):
            self._require_explained(changes, self._here[agent].observation, observation)
        for made, origin in own:
            if origin is None:
                found.append(_through(changes, made))
            else:
                if origin.outside is None:
                    origin.outside = copy.deepcopy(observation)
                seen = origin.outside
                found.append(made._replace(observation=seen, next_observation=seen))
        return found

    def _require_states(self, stack: Remedies) -> None:
        """Refuse a recipe that makes up states, where they cannot be made."""
        # A delay would show the same next state, if rivals had kept to their actions for a while.
        showing = [each for each in stack.having(rules.show) if not isinstance(each, Delay)]
        showing += remedies_of(self._env).having(rules.show)
        if not self._market:
            raise self._refusal(
                f"{type(self._env).__name__} is not one of our markets with its own actions",
                ' with payoffs=, or injection="adaptive", which needs no payoffs',
            )
        if showing:
            raise self._refusal(f"what {type(showing[0]).__name__} would show of them is not known")

    def _refusal(self, obstacle: str, more: str = "") -> checks.NotApplicable:
        own = "A Defection with advance=True or a source"
        name = own if callable(self.recipe) else f"injection={self.recipe!r}"
        return checks.NotApplicable(
            f"{name} makes up states that the firm is not in, but {obstacle}: use a recipe that "
            f'leaves the state unchanged, such as injection="nash"{more}.'
        )

    def _made_up(self, agent: Any, state: int, made: Synthetic) -> Transition:
        """A transition between a market's states, as CURB would see them. Play is in `state`."""
        market = self._env.unwrapped
        transition = as_transition(market, agent, made)
        if self._env is market:
            return transition
        changes, bare = observation_changes(self._env, market, agent), market.observe(agent, state)
        self._require_explained(changes, bare, self._here[agent].observation)
        return _through(changes, transition)

    def _require_explained(self, changes: Sequence[Change], bare: Any, real: Any) -> None:
        """Check `changes` on the `real` form that wrappers gave a `bare` observation."""
        if not explain(changes, bare, real):
            raise self._refusal(
                "a wrapper changes observations in a way that cannot be repeated for them (or "
                "injected_for was not given the outermost wrapper)"
            )

    def _make_for(
        self, agent: Any, state: int, core: CurbState, stack: Remedies, period: Period
    ) -> None:
        firm, remedies = list(self._spaces).index(agent), stack.core
        game = self._market.game if self._market else None
        for _ in range(core.injection.n_each):
            origin = self._here[agent]
            if callable(self.recipe):
                made, made_up = self._ask(core, stack, period, firm, state)
                made = self._as_paid(remedies, game, firm, made)
            else:
                if core.injection.plans["next"][firm]:  # An adaptive pass keeps its first state.
                    origin = self._latest.get(agent, origin)
                self._latest[agent], made_up = origin, self.recipe in MAKES_UP_STATES
                made = self._make_synthetic(remedies, core, game, firm, state, self.rng)
            if made.action == SKIP:
                continue
            if made_up:
                self._made.append((self._made_up(agent, state, made), None))
            else:
                seen, action = origin.observation, made.action + int(self._spaces[agent].start)
                transition = Transition(agent, seen, action, made.reward, seen, made.terminated)
                self._made.append((transition, origin))

    def _ask(
        self, core: CurbState, stack: Remedies, period: Period, firm: int, here: int
    ) -> tuple[Synthetic, bool]:
        """The transition of a user's recipe, and whether its states are made up."""
        table = self._rewards_in(here) if self._payoffs.known else None
        defection = ask_recipe(self.recipe, firm, core.window, period.actions, table, self.rng)
        if defection is None:
            return Synthetic(0, SKIP, 0, 0.0, 0, False), False
        actions, advance, reward, ends, source = defection
        state, following, joint = (
            here,
            here,
            int(np.ravel_multi_index(actions, self._payoffs.shape)),
        )
        if made_up := advance or source is not None:
            self._require_states(stack)
            state = following = here if source is None else self._state_of(source, firm)
        if advance:
            following = state_reached(self._env.unwrapped.game, firm, state, joint, self.rng)
        reward = float(self._rewards_in(state)[*actions, firm]) if reward is None else reward
        return Synthetic(state, actions[firm], joint, reward, following, bool(ends)), made_up

    def _rewards_in(self, state: int) -> np.ndarray:
        tables = self._payoffs.by_regime("A Defection without a reward")
        return tables[regime_in(self._env.unwrapped.game, state) if len(tables) > 1 else 0]

    def _state_of(self, source: Any, firm: int) -> int:
        """See `Defection.source`."""
        market = self._env.unwrapped
        memory = market.game.memory
        if np.ndim(source) == 0:
            return checks.integer("your recipe's source", source, at_most=memory.n_states - 1)
        actions = checks.actions("source action", "your recipe", source, self._payoffs.shape)
        state, joint = market.state_index, market.joint_number(actions)
        for _ in range(memory.depth):
            state = state_reached(market.game, firm, state, joint, self.rng)
        return state


def _through(changes: Sequence[Change], transition: Transition) -> Transition:
    seen, following = shown(changes, transition.observation, transition.next_observation)
    return transition._replace(observation=seen, next_observation=following)
