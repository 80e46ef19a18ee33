"""A condition's settings: plain data that names a market, a learner and a form of CURB."""

import inspect
import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import curb_agents
from curb_agents import Role, engines
from curb_agents.diagnostics.diagnosis import diagnosable
from curb_agents.run import Run
from curb_envs import MarketEnv, checks
from curb_envs.registry import MARKETS, make_env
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
DONOR_SEEDS = 1_000_000
"""A yoked run takes its TV from the seed this much higher."""
YOKED_POINTS = 150_000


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
    start({**settings, "control": "none"}, seed=0)
    if settings["score_in"]:
        trained, scored = market_env(settings["market"]), market_env(settings["score_in"])
        roles = [Role.of(env, "firm_0") for env in (trained, scored)]
        spaces = [(role.observation_space, role.action_space) for role in roles]
        if spaces[0] != spaces[1] or not diagnosable(scored):
            raise ValueError(
                f"score_in is {scored.market.name} with the spaces {spaces[1]}: use a market "
                f"without chance that has the spaces of training, {spaces[0]}."
            )


def market_env(market: Mapping[str, Any]) -> MarketEnv:
    return make_env(market["name"], **_options(market))


def start(settings: Settings, seed: int, **options: Any) -> Run:
    """A run at its first step. For a control, this first trains the run that lends its TV."""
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
        if settings["control"] != "none":
            curb["divergence"] = _borrowed_tv(settings, seed)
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


def _borrowed_tv(settings: Settings, seed: int) -> Recorded:
    real, steps = {**settings, "control": "none", "until_converged": False}, settings["steps"]
    hold = -(-steps // YOKED_POINTS)
    if settings["control"] == "constant":
        donor = start(real, seed)
    else:
        donor = start(real, seed + DONOR_SEEDS, points=max(steps // hold, 1))
    (engine,) = engines.advance([donor])
    curves = donor.result(engine).curves
    if settings["control"] == "constant":
        return Recorded(curves.overall(curves.tv))
    return Recorded(curves.tv, hold)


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
