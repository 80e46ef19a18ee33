"""CURB as a wrapper, with its arguments."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
from pettingzoo import ParallelEnv

from curb_envs import Market, checks
from curb_envs.markets.market import SIDES
from curb_envs.play.env import layers, market_of
from curb_jit import Arrays, arrays_in, read_only, records
from curb_wrappers.curb import criteria
from curb_wrappers.curb.core import ByRegime, CurbState
from curb_wrappers.curb.injection import make_injection
from curb_wrappers.curb.own_parts import Recipe, observe_with
from curb_wrappers.curb.penalty import Divergence, Recorded, make_penalty
from curb_wrappers.curb.recipes import RecipeDelivery
from curb_wrappers.curb.units import in_rewards
from curb_wrappers.curb.window import COUNTS, make_window, recount
from curb_wrappers.delivery import Callback, checked_callback
from curb_wrappers.payoffs import PayoffModel, Payoffs, regimes_apart
from curb_wrappers.remedy import Needs, Remedy, StepEffects, apply_core
from curb_wrappers.rules import NEVER, Period
from curb_wrappers.scope import adopters, make_term
from curb_wrappers.stack import Remedies

MAX_WINDOW, MAX_INJECTED = 1_000_000, 10_000
_STORED_AS = {
    "criterion.": "judge.",
    "penalty.": "",
    "injection.last_": "",
    "injection.plans": "injector.lessons",
    "injection.": "injector.",
}
"""How the names of the core's arrays begin in a checkpoint."""


class CURB(Remedy):
    """Penalise retaliation, and show each firm defections that went unpunished.

    Agent j receives `reward − penalty · max over i of TV(i, j)`, where TV(i, j) is the distance
    between j's answers to i's defections and to i's cooperation. Infos gain `tv` and `penalty`.
    After each step, `injected` lists its synthetic transitions, and each callback has had them.

    The defaults are the method of Sivachandran and Paleja, as their program runs it. In a state
    drawn from all states, a firm is shown playing Nash against rivals who play monopoly.

    Args:
        env: A market, under any wrappers. With a recipe of ours, any parallel environment with
            discrete actions.
        penalty: The weight λ; one for all agents, or one each.
        window: How many steps W the distance is measured over.
        injection: The authors' `"paper"`; our `"nash"`, `"median"`, `"literal"`, `"adaptive"` or
            `"observed"`; a function from a `Situation` to a `Defection`; or None for the penalty
            alone.
        inject_every: The steps k between injections.
        inject_count: The transitions m that each agent gets each time.
        criterion: `"median"`, `"path"`, `"nash"`, `"percentile"`, or a criterion object.
        divergence: `"tv"`, `"js"`, `"js_normalized"`, a `Recorded` series, or a function.
        direction_filter: Count only answers that are harsher after a defection.
        aggressive: Whether `"low"` or `"high"` actions are aggressive; one for all, or one each.
            Built-in markets know their own.
        payoffs: The stage game, for injection on an environment that is not a built-in market.
        penalty_units: With `"paper"`, λ is profit in the paper's Bertrand duopoly, and by a rule
            of ours the same share of the gain from collusion in any other market. Outside a market
            it is reward. `"profit"` and `"reward"` mean those everywhere.
        firms: The agents, by name or number, to which CURB applies. All by default.
        start: CURB only watches for this many steps.
        stop: CURB only watches after this many steps.
        callbacks: Functions to call with each synthetic `Transition`.
        warn_unread: Warn if nothing is seen to read the synthetic transitions in your own loop.

    Example:
        >>> from curb_envs import bertrand_v0
        >>> env = CURB(bertrand_v0.parallel_env())
        >>> _ = env.reset(seed=0)
        >>> for a, b in zip([5, 5, 2, 5, 5, 2, 5, 5], [5, 5, 5, 1, 5, 5, 5, 5]):
        ...     *_, infos = env.step({"firm_0": a, "firm_1": b})
        >>> infos["firm_0"]["tv"], infos["firm_1"]["tv"]
        (0.0, 0.5)
    """

    key = "curb"
    presets: ClassVar = {"paper": {"penalty": 0.2}}
    delivery: RecipeDelivery

    def __init__(
        self,
        env: ParallelEnv,
        penalty: float | Sequence[float] = 0.5,
        window: int = 500,
        injection: str | Recipe | None = "paper",
        *,
        inject_every: int = 100,
        inject_count: int = 5,
        criterion: Any = "median",
        divergence: str | Recorded | Divergence = "tv",
        direction_filter: bool = True,
        aggressive: str | Sequence[str] | None = None,
        payoffs: PayoffModel | None = None,
        penalty_units: str = "paper",
        firms: Sequence[Any] | None = None,
        start: int = 0,
        stop: int | None = None,
        callbacks: Sequence[Callback] = (),
        warn_unread: bool = True,
    ) -> None:
        super().__init__(env)
        agents, market = list(self.spaces), market_of(env)
        self._sides = dict(zip(agents, _sides_of(aggressive, len(agents), market), strict=True))
        self._adopts, self._term = adopters(firms, agents), make_term(start, stop)
        self._payoffs = Payoffs(payoffs, self.base, self.spaces)
        weights = self._adopts * checks.numbers("penalty", penalty, len(agents), at_least=0)
        self._weights = in_rewards(weights, penalty_units, market, self._payoffs)
        # What would free it from the market's own rewards, should a wrapper inside change them.
        freed = ["injection='observed'"] * (injection not in (None, "observed"))
        freed += ["penalty_units='reward'"] * bool(penalty_units != "reward" and weights.any())
        self._in_market_units = " and ".join(freed)
        self._window = checks.integer("window", window, at_least=2, at_most=MAX_WINDOW)
        self._criterion, self._divergence = criterion, divergence
        self._filter = checks.flag("direction_filter", direction_filter)
        own_criterion = isinstance(criterion, criteria.ActionCriterion | criteria.StepCriterion)
        self._own_penalty = ["criterion"] * own_criterion + ["divergence"] * callable(divergence)
        self.delivery = RecipeDelivery(injection, self.base, self._payoffs)
        self._schedule = (
            checks.integer("inject_every", inject_every, at_least=1, at_most=NEVER),
            checks.integer("inject_count", inject_count, at_most=MAX_INJECTED),
            len(agents) if market and market.movers is not None else 1,
        )
        self.warn_unread = checks.flag("warn_unread", warn_unread)
        every = 1 if injection is None else self._schedule[0]
        self.warm_up = (self._term.start // every + 1) * every
        self.needs = Needs(
            "rewards" if injection is None else "learning",
            payoffs=(isinstance(injection, str) and injection != "observed") or criterion == "nash",
        )
        self.install()
        self.delivery.callbacks += map(checked_callback, callbacks)

    @classmethod
    def paper(
        cls, env: ParallelEnv, penalty: float | Sequence[float] = 0.2, **options: Any
    ) -> Self:
        """`CURB` at λ = 0.2, the lowest at which the paper reports competition in Bertrand.

        Example:
            >>> from curb_envs import bertrand_v0
            >>> CURB.paper(bertrand_v0.parallel_env()).penalty.round(2)  # 0.2 of profit, as reward
            array([0.59, 0.59])
        """
        return cls(env, penalty=penalty, **options)

    @classmethod
    def from_settings(cls, env: ParallelEnv, settings: Mapping[str, Any]) -> Self:
        settings = dict(settings)
        if settings.get("injection") in (False, "none"):  # TOML has no None.
            settings["injection"] = None
        if isinstance(settings.get("criterion"), Mapping):
            settings["criterion"] = criteria.criterion_from(settings["criterion"])
        return super().from_settings(env, settings)

    @property
    def penalty(self) -> np.ndarray:
        """Each agent's λ, in reward units. Like the other settings, it is fixed at wrapping."""
        return read_only(self._weights)

    @property
    def aggressive(self) -> Mapping[Any, str]:
        return MappingProxyType(self._sides)

    @property
    def window(self) -> int:
        return self._window

    @property
    def injection(self) -> str | Recipe | None:
        return self.delivery.recipe

    @property
    def rng(self) -> np.random.Generator:
        return self.delivery.rng

    @rng.setter
    def rng(self, value: np.random.Generator) -> None:
        self.delivery.rng = value

    @property
    def callbacks(self) -> list[Callback]:
        return self.delivery.callbacks

    def injects(self, agent: Any) -> bool:
        """Whether `agent` will be sent synthetic transitions."""
        _, count, _ = self._schedule
        return self.injecting and count > 0 and bool(self._adopts[self._number[agent]])

    @property
    def own_parts(self) -> list[str]:
        return super().own_parts + ["recipe"] * callable(self.injection) + self._own_penalty

    @property
    def injecting(self) -> bool:
        return self.injection is not None

    def make_core(self) -> CurbState:
        times, sides = regimes_apart(self), list(self.aggressive.values())
        if times > 1:
            cells = (times * len(sides) * max(self._payoffs.shape)) ** 2
            checks.table_fits(f"CURB's counts for {times} regimes", cells, "Use fewer regimes.")
        window = make_window(self._window, self._payoffs.shape * times, sides * times)
        return (ByRegime if times > 1 else CurbState)(
            window,
            criteria.make_criterion(self._criterion, window, self._payoffs),
            make_penalty(self._weights, self._adopts, self._divergence, self._filter),
            make_injection(self.injection, self._payoffs, self._schedule),
            self._term,
            records(1, steps=int, period=int, since_injection=int),
        )

    def check_stack(self, stack: Remedies) -> None:
        self.delivery.check_stack(Remedies(stack))

    def begin_episode(self, seed: int | None) -> None:
        if "criterion" in self._own_penalty:
            self._criterion.begin_episode(seed)

    def check_period(self, period: Period) -> None:
        if self._in_market_units:
            self._payoffs.verify(period.rewards, self._in_market_units)

    def judge(self, period: Period, effects: StepEffects) -> None:
        """The penalty. `core.py` has the rules that this runs."""
        if self._own_penalty:
            observe_with(self._criterion, self._divergence, self.core, period)
            apply_core(self.core, effects)
        else:
            self._judge(self.core, period, effects)

    def infos(self, firm: int) -> dict[str, float]:
        _, _, tv, penalty = self.core.penalty.firms.item(firm)
        return {"tv": tv, "penalty": penalty}

    def figures(self, core: CurbState) -> Arrays:
        return {"tv": core.penalty.firms["tv"], "penalty": core.penalty.firms["penalty"]}

    def deducted(self, firm: int) -> float:
        return self.infos(firm)["penalty"]

    def arrays(self) -> Arrays:
        """All but the window's counts, so that their layout is free to change."""
        arrays = arrays_in(self.core)
        for now, stored in _STORED_AS.items():
            arrays = {name.replace(now, stored): array for name, array in arrays.items()}
        for name in COUNTS:
            del arrays[f"window.{name}"]
        # Each step writes the regime anew, and the others follow from the market.
        for name in ("regime", "nash", "monopoly", *["rewards"] * (not self.core.injection.learns)):
            del arrays[f"injector.{name}"]
        # Without a recipe nothing changes in these, whatever a checkpoint has there.
        return {k: v for k, v in arrays.items() if self.injecting or "injector." not in k}

    def restored(self) -> None:
        recount(self.core.window)


def find_curb(env: Any) -> CURB | None:
    """The CURB wrapper in a pile of PettingZoo or SuperSuit wrappers, if there is one."""
    return next((layer for layer in layers(env) if isinstance(layer, CURB)), None)


def _sides_of(aggressive: Any, count: int, market: Market | None) -> list[str]:
    """Each agent's aggressive end of its actions."""
    if aggressive is None:
        if market is None:
            raise ValueError(
                "CURB cannot tell which actions of this environment are aggressive: pass "
                "aggressive='low' (as for prices) or aggressive='high' (as for quantities)."
            )
        aggressive = market.aggressive
    sides = checks.one_each("aggressive", aggressive, count)
    return [checks.choice("aggressive side", side, SIDES) for side in sides]
