"""A condition's settings: plain data that names a market, a learner and a form of CURB."""

import inspect
import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import curb_agents
from curb_agents import Role
from curb_agents.diagnostics.diagnosis import diagnosable
from curb_agents.training.state import Run
from curb_envs import MarketEnv
from curb_envs.registry import MARKETS, make_env
from curb_envs.support import checks
from curb_wrappers import CURB, OffPath, Recorded, RewardPercentile

Settings = dict[str, Any]

LEARNERS = {"q": "QLearner", "dqn": "DQNLearner"}
CRITERIA: dict[str, Callable[..., Any]] = {"path": OffPath, "percentile": RewardPercentile}
CONTROLS = ("none", "constant", "yoked")
DEFAULTS: Settings = {
    "steps": 3_000_000,
    "until_converged": False,
    "control": "none",
    "market": {},
    "learner": {},
    "curb": False,
    "score_in": False,
}
TABLES = ("market", "learner", "curb", "score_in")
MAX_POLICY_STATES = 1_000_000


def merge(*layers: Mapping[str, Any]) -> Settings:
    """Lay settings over one another. Tables are merged key by key; `false` switches one off."""
    merged = dict(DEFAULTS)
    for layer in layers:
        for key, value in layer.items():
            checks.choice("key", key, DEFAULTS)
            if key in TABLES and not (value is False and DEFAULTS[key] is False):
                if not (isinstance(value, dict) or (value is True and key == "curb")):
                    raise ValueError(f"{key}={value!r} is not valid: use a table, [{key}].")
                value = {**(merged[key] or {}), **({} if value is True else value)}
            merged[key] = value
    return merged


def resolve(settings: Settings) -> Settings:
    """The same settings with every key checked and every default written out."""
    full = merge(settings)
    for key in ("market", "score_in"):
        if full[key] is not False:
            name = checks.choice(f"{key}.name", full[key].get("name", "bertrand"), MARKETS)
            known = _defaults(MARKETS[name]) | _defaults(MarketEnv, "observation", "render_mode")
            full[key] = _filled(key, full[key], {"name": name, **known})
    name = checks.choice("learner.name", full["learner"].get("name", "q"), LEARNERS)
    known = _defaults(getattr(curb_agents, LEARNERS[name]))
    full["learner"] = _filled("learner", full["learner"], {"name": name, **known})
    if full["curb"] is not False:
        full["curb"] = _filled("curb", full["curb"], _defaults(CURB, "callbacks", "payoffs"))
    if checks.choice("control", full["control"], CONTROLS) != "none" and full["curb"] is False:
        raise ValueError(f"control={full['control']!r} replaces CURB's TV: add a [curb] table.")
    full["steps"] = checks.integer("steps", full["steps"], at_least=1)
    return json.loads(json.dumps(full, default=str))


def check(settings: Settings) -> None:
    """Build everything once, so that a bad value is found before any training."""
    start(settings, seed=0).close()
    if settings["score_in"]:
        trained, scored = market_env(settings["market"]), market_env(settings["score_in"])
        roles = [Role.of(env, "firm_0") for env in (trained, scored)]
        spaces = [(role.observation_space, role.action_space) for role in roles]
        if spaces[0] != spaces[1] or not diagnosable(scored):
            raise ValueError(
                f"score_in is {scored.market.name} with the spaces {spaces[1]}: use a market "
                f"without chance that has the spaces of training, {spaces[0]}."
            )
        if not policies_fit(trained):
            raise ValueError(
                f"score_in needs the policies of {trained.game.memory.n_states:,} states, which "
                "are too many to store: use less memory, fewer firms or fewer actions."
            )


def policies_fit(env: MarketEnv) -> bool:
    """Whether a run's policies are few enough to be stored and diagnosed."""
    states = env.game.memory.n_states
    return states <= MAX_POLICY_STATES and states * max(env.market.shape) <= checks.MAX_CELLS


def market_env(market: Mapping[str, Any]) -> MarketEnv:
    return make_env(market["name"], **_options(market))


def start(settings: Settings, seed: int, tv: Recorded | None = None, **options: Any) -> Run:
    """A run at its first step. A control is given the `tv` that replaces its own."""
    env: Any = market_env(settings["market"])
    if settings["curb"]:
        curb = dict(settings["curb"])
        if curb["injection"] is False or curb["injection"] == "none":
            curb["injection"] = None
        if isinstance(criterion := curb["criterion"], dict):
            make = CRITERIA[checks.choice("curb.criterion.name", criterion.get("name"), CRITERIA)]
            curb["criterion"] = make(
                **_filled("curb.criterion", _options(criterion), _defaults(make))
            )
        if tv is not None:
            curb["divergence"] = tv
        env = CURB(env, **curb)
    learner = getattr(curb_agents, LEARNERS[settings["learner"]["name"]])
    return Run(
        env,
        partial(learner, **_options(settings["learner"])),
        settings["steps"],
        seed,
        until_converged=settings["until_converged"],
        **options,
    )


def _options(table: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key != "name"}


def _defaults(function: Callable[..., Any], *hidden: str) -> dict[str, Any]:
    return {
        name: parameter.default
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.default is not parameter.empty and name not in hidden
    }


def _filled(table: str, given: Mapping[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    for key in given:
        checks.choice(f"key in [{table}]", key, defaults)
    return {**defaults, **given}


def injects(settings: Settings) -> bool:
    """Whether CURB sends synthetic transitions."""
    curb = settings["curb"]
    return bool(curb and curb["injection"] not in (False, "none") and curb["inject_count"])
