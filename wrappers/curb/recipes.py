"""Making CURB's synthetic transitions in Python, by any recipe and in any environment's terms."""

from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from curb_envs import checks
from curb_envs.play.game import regime_in, state_reached
from curb_jit import direct
from curb_wrappers import rules
from curb_wrappers.curb.core import CurbState
from curb_wrappers.curb.own_parts import ask_recipe
from curb_wrappers.delay import Delay
from curb_wrappers.delivery import Delivery, Made, Origin, as_transition, through
from curb_wrappers.layers import observation_changes
from curb_wrappers.payoffs import Payoffs
from curb_wrappers.remedy import remedies_of
from curb_wrappers.rules import SKIP, Period, Synthetic
from curb_wrappers.stack import Remedies, as_paid
from curb_wrappers.transition import Transition

MAKES_UP_STATES = ("paper", "literal")


class RecipeDelivery(Delivery):
    """CURB's `Delivery`, whose transitions come from a `recipe` and a generator of its own."""

    needs_market = False

    def __init__(self, recipe: Any, env: ParallelEnv, payoffs: Payoffs) -> None:
        super().__init__("CURB", env)
        self.recipe, self._spaces, self._payoffs = recipe, payoffs.spaces, payoffs
        self._market = env.unwrapped if payoffs.plays_market else None
        self.rng = self._unseeded = np.random.default_rng()
        self._as_paid = direct(as_paid)
        self._latest: dict[Any, Origin] = {}
        self.check_stack(Remedies())  # At once, or the recipe would first ask for payoffs in vain.

    def check_stack(self, stack: Remedies) -> None:
        """Refuse a built-in recipe whose states cannot be made under these remedies."""
        if self.recipe in MAKES_UP_STATES:
            self._require_states(stack)

    def begin_episode(self, seed: int | None) -> None:
        super().begin_episode(seed)
        if seed is not None:
            # A stream of its own, apart from the environment's and the learners'.
            self.rng = np.random.default_rng(np.random.SeedSequence(int(seed), spawn_key=[0]))
            self._latest = {}
        elif self.rng is self._unseeded:
            # Copies of a wrapper that was never seeded must not draw alike.
            self.rng = self._unseeded = np.random.default_rng()

    def _make_one(
        self, agent: Any, firm: int, state: int, core: CurbState, stack: Remedies, period: Period
    ) -> Made | None:
        origin, game = self._here[agent], self._market.game if self._market else None
        if callable(self.recipe):
            made, made_up = self._ask(core, stack, period, firm, state)
            made = self._as_paid(stack.core, game, firm, made)
        else:
            if core.injection.plans["next"][firm]:  # An adaptive pass keeps its first state.
                origin = self._latest.get(agent, origin)
            self._latest[agent], made_up = origin, self.recipe in MAKES_UP_STATES
            made = self._make_synthetic(stack.core, core, game, firm, state, self.rng)
        if made.action == SKIP:
            return None
        if made_up:
            return self._made_up(agent, made), None
        seen, action = origin.observation, made.action + int(self._spaces[agent].start)
        return Transition(agent, seen, action, made.reward, seen, made.terminated), origin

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

    def _made_up(self, agent: Any, made: Synthetic) -> Transition:
        """A transition between a market's states, as CURB would see them."""
        market = self._env.unwrapped
        transition = as_transition(market, agent, made)
        if self._env is market:
            return transition
        changes, bare = observation_changes(self._env, market, agent), market.seen_by(agent)
        self._require_explained(changes, bare, self._here[agent].observation)
        return through(changes, transition)

    def _ask(
        self, core: CurbState, stack: Remedies, period: Period, firm: int, here: int
    ) -> tuple[Synthetic, bool]:
        """The transition of a user's recipe, and whether its states are made up."""
        payoffs, regime, table = self._payoffs, self._regime_in(here), None
        if payoffs.tabulated:
            table = payoffs.by_regime("A recipe")[regime if payoffs.n_games > 1 else 0]
        shown = core.window, period.actions, regime, table
        defection = ask_recipe(self.recipe, firm, *shown, self.rng)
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
        if reward is None:
            needed_by = "A Defection without a reward"
            reward = float(payoffs.at(actions, self._regime_in(state), needed_by)[firm])
        return Synthetic(state, actions[firm], joint, reward, following, bool(ends)), made_up

    def _regime_in(self, state: int) -> int:
        return regime_in(self._market.game, state) if self._market else 0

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
