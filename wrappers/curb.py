"""The CURB wrapper."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from pettingzoo import ParallelEnv
from pettingzoo.utils import BaseParallelWrapper

from curb_envs.markets.market import SIDES
from curb_envs.play.env import market_of
from curb_envs.support import checks
from curb_envs.support.jit import direct, records
from curb_wrappers.injection.delivery import Supply
from curb_wrappers.injection.receipts import Offer, Receipts
from curb_wrappers.injection.recipes import Recipe, make_injector
from curb_wrappers.payoffs import PayoffModel, Payoffs
from curb_wrappers.penalty.criteria import ActionCriterion, StepCriterion, make_judge
from curb_wrappers.penalty.divergences import (
    DIVERGENCES,
    OWN_DIVERGENCE,
    RECORDED,
    Divergence,
    Recorded,
)
from curb_wrappers.penalty.meter import Core, Settings, penalise, watch
from curb_wrappers.penalty.user_parts import (
    ask_action_criterion,
    ask_divergence,
    ask_step_criterion,
)
from curb_wrappers.penalty.window import ABSENT, end_episode, make_window
from curb_wrappers.transition import Transition

Callback = Callable[[Transition], object]
MAX_WINDOW = 1_000_000
MAX_INJECTED = 10_000
NEVER = 2**62

_watch, _penalise = direct(watch), direct(penalise)


class CURB(BaseParallelWrapper):
    """Penalise retaliation, and show each firm defections that went unpunished.

    Agent j receives `reward − penalty · max over i of TV(i, j)`, where TV(i, j) is the distance
    between j's answers to i's defections and to i's cooperation. Infos gain `tv` and `penalty`.
    After each step, `injected` lists its synthetic transitions, and each callback has had them.

    Args:
        env: Any parallel environment with discrete actions.
        penalty: The weight λ; one for all agents, or one each.
        window: How many steps W the distance is measured over.
        injection: `"nash"`, `"median"`, `"literal"`, `"adaptive"`, `"observed"`, a function from a
            `Situation` to a `Defection`, or None for the penalty alone.
        inject_every: The steps k between injections.
        inject_count: The transitions m that each agent gets each time.
        criterion: `"median"`, `"path"`, `"nash"`, `"percentile"`, or a criterion object.
        divergence: `"tv"`, `"js"`, `"js_normalized"`, a `Recorded` series, or a function.
        direction_filter: Count only answers that are harsher after a defection.
        aggressive: Whether `"low"` or `"high"` actions are aggressive; one for all, or one each.
            Built-in markets know their own.
        payoffs: The stage game, for injection on an environment that is not a built-in market.
        penalty_units: Whether λ is in units of `"reward"` or of a market's raw `"profit"`.
        firms: The agents, by name or number, to which CURB applies. All by default.
        start: CURB only watches for this many steps.
        stop: CURB only watches after this many steps.
        callbacks: Functions to call with each synthetic `Transition`.

    Example:
        >>> from curb_envs import bertrand_v0
        >>> env = CURB(bertrand_v0.parallel_env())
        >>> _ = env.reset(seed=0)
        >>> for a, b in zip([5, 5, 2, 5, 5, 2, 5, 5], [5, 5, 5, 1, 5, 5, 5, 5]):
        ...     *_, infos = env.step({"firm_0": a, "firm_1": b})
        >>> infos["firm_0"]["tv"], infos["firm_1"]["tv"]
        (0.0, 0.5)
    """

    def __init__(
        self,
        env: ParallelEnv,
        penalty: float | Sequence[float] = 0.5,
        window: int = 500,
        injection: str | Recipe | None = "nash",
        *,
        inject_every: int = 100,
        inject_count: int = 5,
        criterion: Any = "median",
        divergence: str | Recorded | Divergence = "tv",
        direction_filter: bool = True,
        aggressive: str | Sequence[str] | None = None,
        payoffs: PayoffModel | None = None,
        penalty_units: str = "reward",
        firms: Sequence[Any] | None = None,
        start: int = 0,
        stop: int | None = None,
        callbacks: Sequence[Callback] = (),
    ) -> None:
        self._spaces = _discrete_spaces(env)
        super().__init__(env)
        self._number = {agent: firm for firm, agent in enumerate(self._spaces)}
        market = market_of(env)
        if aggressive is None and market is None:
            raise ValueError(
                f"CURB cannot tell which actions of {env} are aggressive: pass aggressive='low' "
                "(as for prices) or aggressive='high' (as for quantities)."
            )
        sides = market.aggressive if market and aggressive is None else aggressive
        self.aggressive = {
            agent: checks.choice("aggressive side", side, SIDES)
            for agent, side in zip(
                self._spaces, checks.one_each("aggressive", sides, len(self._spaces)), strict=True
            )
        }
        # A wrapper inside may have changed the actions, and then the market's table is no guide.
        fits = market and list(self._spaces.values()) == list(env.unwrapped.action_spaces.values())
        self._payoffs = Payoffs(market if payoffs is None and fits else payoffs, self._spaces)
        self._length = checks.integer("window", window, at_least=2, at_most=MAX_WINDOW)
        self._injection, self._criterion, self._divergence = injection, criterion, divergence
        self._adopts = self._adopters(firms)
        self._weights = self._adopts * checks.numbers(
            "penalty", penalty, len(self._spaces), at_least=0
        )
        if checks.choice("penalty_units", penalty_units, ("reward", "profit")) == "profit":
            if market is None:
                raise ValueError("penalty_units='profit' needs a built-in market: use 'reward'.")
            self._weights /= market.reward_scale
        start = checks.integer("start", start, at_most=NEVER)
        self._settings = Settings(
            divergence=_divergence_kind(divergence),
            direction_filter=checks.flag("direction_filter", direction_filter),
            hold=divergence.hold if isinstance(divergence, Recorded) else 1,
            inject_every=checks.integer("inject_every", inject_every, at_least=1, at_most=NEVER),
            inject_count=checks.integer("inject_count", inject_count, at_most=MAX_INJECTED),
            start=start,
            stop=NEVER
            if stop is None
            else checks.integer("stop", stop, at_least=start, at_most=NEVER),
        )
        self.core = self._empty_core()
        self._supply = Supply(
            env, self._spaces, injection, self._payoffs, trusted=payoffs is not None
        )
        self.callbacks: list[Callback] = []
        for callback in callbacks:
            self.on_injection(callback)
        self.rng = np.random.default_rng()
        self._started = self._seeded = False
        self._receipts = Receipts(
            "Pass env.injected to your learner after each step, or use env.on_injection, "
            "curb_agents.train or one of curb_agents.adapters."
        )
        self._offers = Receipts(
            "Pass callback=curb_agents.InjectionCallback() to Stable-Baselines3, or give "
            "info['injected'] to your learner."
        )
        self._cut_short: list[int] = []

    def on_injection(self, callback: Callback) -> Callback:
        """Call `callback` with each synthetic transition. Works as a decorator."""
        if not callable(callback):
            raise ValueError(f"callback={callback!r} is not valid: pass a function.")
        self.callbacks.append(callback)
        return callback

    @property
    def penalty(self) -> np.ndarray:
        """Each agent's λ, in reward units. Like the other settings, it is fixed at wrapping."""
        return self._weights.copy()

    @property
    def window(self) -> int:
        return self._length

    @property
    def injection(self) -> str | Recipe | None:
        return self._injection

    @property
    def injected(self) -> list[Transition]:
        """The synthetic transitions that follow the latest step."""
        self._receipts.read = True
        return self._supply.transitions

    def injected_for(self, agent: Any, observation: Any) -> list[Transition]:
        """One agent's share of `injected`, given its latest observation as it sees it.

        Use this where a wrapper outside CURB changes observations.
        """
        self._receipts.read = True
        return self._supply.as_seen(agent, observation)

    def offer(self, agent: Any, observation: Any) -> tuple[Transition, ...]:
        """`injected_for`, to be passed on: there is a warning if the receiver never reads it."""
        transitions = self.injected_for(agent, observation)
        return Offer.of(transitions, self._offers) if transitions else ()

    def injects(self, agent: Any) -> bool:
        """Whether `agent` will be sent synthetic transitions."""
        return self._injection is not None and bool(self._adopts[self._number[agent]])

    @property
    def own_parts(self) -> list[str]:
        """The parts that the user wrote in Python, which a compiled engine cannot run."""
        own = {
            "callback": bool(self.callbacks),
            "criterion": isinstance(self._criterion, ActionCriterion | StepCriterion),
            "divergence": self._settings.divergence == OWN_DIVERGENCE,
            "recipe": callable(self._injection),
        }
        return [part for part, present in own.items() if present]

    @property
    def max_cycles(self) -> int | None:
        return self.env.max_cycles

    @max_cycles.setter
    def max_cycles(self, value: int | None) -> None:
        self.env.max_cycles = value

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[Any, Any], dict[Any, dict[str, Any]]]:
        """With a seed, forget everything. Without, keep the window: learners reset often."""
        observations, infos = self.env.reset(seed=seed, options=options)
        if seed is None and not self._seeded:
            self.rng = np.random.default_rng()  # Copies of one wrapper must not share chance.
        if seed is not None:
            self._warn_if_always_cut_short()
            self.core, self._seeded = self._empty_core(), True
            # A stream of its own, apart from the environment's and the learners'.
            self.rng = np.random.default_rng(np.random.SeedSequence(int(seed), spawn_key=[0]))
        end_episode(self.core.window)
        self.core.clock["period"] = 0
        self._supply.clear(forget=seed is not None)
        self._started = True
        # The latest figures, as some vector environments lay these infos over the last step's.
        latest = dict(zip(self._spaces, self.core.firms[["tv", "penalty"]].tolist(), strict=True))
        fresh = {
            a: {**infos.get(a, {}), "tv": latest[a][0], "penalty": latest[a][1]}
            for a in self.env.agents
        }
        return observations, {**infos, **fresh}

    def step(self, actions: dict[Any, Any]) -> tuple[dict[Any, Any], ...]:
        live = list(self.env.agents) if self._started else []
        checks.in_play(live, self._started)
        joint = checks.joint_action(actions, live, self._spaces)
        observations, rewards, terminations, truncations, infos = self.env.step(actions)

        core = self.core
        core.actions.fill(ABSENT)
        for agent, action in zip(live, joint, strict=True):
            core.actions[self._number[agent]] = action
            core.rewards[self._number[agent]] = rewards[agent]
        inject = self._measure()
        shaped, infos = dict(rewards), dict(infos)
        measured = core.firms.tolist()
        for agent in rewards.keys() & self._number.keys():
            *_, tv, penalty = measured[self._number[agent]]
            shaped[agent] = rewards[agent] - penalty
            infos[agent] = {**infos.get(agent, {}), "tv": tv, "penalty": penalty}

        self._supply.clear()
        if inject:
            for agent in live:
                if self.injects(agent) and not terminations[agent]:
                    self._supply.make(core, agent, observations[agent], self.rng)
            self._receipts.read |= bool(self.callbacks)
            self._receipts.check()
            self._receipts.lost += bool(self._supply.transitions)
            for transition in self._supply.transitions:
                for callback in self.callbacks:
                    callback(transition)
        return observations, shaped, terminations, truncations, infos

    def _warn_if_always_cut_short(self) -> None:
        settings, steps = self._settings, int(self.core.clock["steps"][0])
        every = settings.inject_every if self._injection is not None else 1
        needed = (settings.start // every + 1) * every
        self._cut_short = [*self._cut_short, steps] if steps < needed else []
        if len(self._cut_short) >= 10 and sum(self._cut_short) >= 3 * needed:
            self._cut_short = []
            warnings.warn(
                f"reset(seed=...) makes CURB forget everything, and it needs {needed:,} steps to "
                "come fully into force, so it never does: seed the first reset only.",
                stacklevel=3,
            )

    def _empty_core(self) -> Core:
        n_firms = len(self._spaces)
        window = make_window(self._length, self._payoffs.shape, list(self.aggressive.values()))
        firms = records(n_firms, adopts=np.bool_, weight=float, tv=float, penalty=float)
        firms["adopts"], firms["weight"] = self._adopts, self._weights
        series = self._divergence if isinstance(self._divergence, Recorded) else Recorded(0.0)
        return Core(
            self._settings,
            window,
            make_judge(self._criterion, window, self._payoffs),
            make_injector(self._injection, self._payoffs),
            series.table(n_firms),
            np.zeros(n_firms, np.int64),
            np.zeros(n_firms),
            firms,
            records(1, steps=np.int64, period=np.int64, since_injection=np.int64),
        )

    def _adopters(self, firms: Sequence[Any] | None) -> np.ndarray:
        adopts = np.full(len(self._spaces), firms is None)
        if firms is not None and (isinstance(firms, str) or not isinstance(firms, Sequence)):
            raise ValueError(f"firms={firms!r} is not valid: list agents by name or number.")
        for firm in firms or ():
            if firm in list(self._number):
                adopts[self._number[firm]] = True
            elif isinstance(firm, str):
                checks.choice("firm", firm, map(str, self._number))
            else:
                adopts[checks.integer("firms", firm, at_most=len(adopts) - 1)] = True
        return adopts

    def _measure(self) -> bool:
        core, n_firms = self.core, len(self._spaces)
        if isinstance(self._criterion, StepCriterion):
            ask_step_criterion(core, self._criterion)
        _watch(core, n_firms)
        if isinstance(self._criterion, ActionCriterion):
            ask_action_criterion(core, self._criterion)
        if callable(self._divergence):
            ask_divergence(core, self._divergence)
        return _penalise(core, n_firms)


def find_curb(env: Any) -> CURB | None:
    """The CURB wrapper in a stack of PettingZoo or SuperSuit wrappers, if there is one."""
    while env is not None and not isinstance(env, CURB):
        inner = getattr(env, "__dict__", {})
        env = inner.get("env", inner.get("aec_env"))
    return env


def _discrete_spaces(env: ParallelEnv) -> dict[Any, Discrete]:
    if not isinstance(env, ParallelEnv):
        raise ValueError(
            f"CURB wraps a PettingZoo ParallelEnv, not {type(env).__name__}: use parallel_env(), "
            "pettingzoo.utils.aec_to_parallel, or for Gymnasium a seat such as "
            "'curb_agents:curb/BertrandCURB-v0'."
        )
    if find_curb(env) is not None:
        raise ValueError(f"{env} is under CURB already: wrap the environment inside it instead.")
    spaces = {agent: env.action_space(agent) for agent in getattr(env, "possible_agents", ())}
    if len(spaces) < 2:
        raise ValueError(f"{env} has possible_agents={list(spaces)}: CURB needs two or more.")
    for agent, space in spaces.items():
        if not isinstance(space, Discrete):
            raise ValueError(
                f"{agent!r} acts in {space}, but CURB counts actions: put them on a grid, as a "
                "Discrete space ordered by how aggressive they are."
            )
    return spaces


def _divergence_kind(divergence: Any) -> int:
    if isinstance(divergence, Recorded):
        return RECORDED
    if callable(divergence):
        return OWN_DIVERGENCE
    return DIVERGENCES[checks.choice("divergence", divergence, DIVERGENCES)]
