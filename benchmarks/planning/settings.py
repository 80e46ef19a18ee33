"""A condition's settings: plain data that names a market, a learner and remedies."""

import inspect
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from curb_agents import language_model
from curb_agents.learners.registry import LANGUAGE_MODEL, learner_choices, learner_class
from curb_benchmarks.planning.own import is_own
from curb_envs import MarketEnv, checks
from curb_envs.registry import MARKETS
from curb_envs.seats.rivals import STRATEGIES
from curb_wrappers.registry import REMEDIES

Settings = dict[str, Any]

SWITCHING = "switching"
"""The name of a market that switches between those that its table lists."""
CONTROLS = ("none", "constant", "yoked")
ALWAYS: Settings = {
    "steps": 3_000_000,
    "until_converged": False,
    "control": "none",
    "market": {"name": "bertrand"},
    "learner": {"name": "q"},
    "curb": False,
    "score_in": False,
}
"""The keys that all stored settings have. The others are kept only where they are switched on."""
_OPTIONAL = ("remedy", "learners", "continuous", "measure", "max_periods")
UNLESS_GIVEN = ("observation", "payoffs")
"""Arguments that are stored only where a file gives them."""
NOT_DATA = ("render_mode", "callbacks", "warn_unread")
SOME_FIRMS = "some firms only"
"""The `injection` of stored runs in which only some learners took it. No run can go on with it."""


def defaults() -> Settings:
    return {**ALWAYS, **dict.fromkeys([*REMEDIES, *_OPTIONAL], False)}


def merge(*layers: Mapping[str, Any]) -> Settings:
    """Lay settings over one another. Tables are merged key by key; `false` switches one off."""
    merged = defaults()
    optional = [*REMEDIES, "remedy", "score_in"]
    named: set[str] = set()  # The remedies that have only been given a preset's name.
    for layer in layers:
        _check_new_learner(layer, merged["learners"])
        for key, given in layer.items():
            checks.choice("key", key, merged)
            key = "learners" if key == "learner" and isinstance(given, list) else key
            value = as_table(key, given)
            earlier = {} if key in named and given is True else merged[key]
            if key in REMEDIES and given is True and earlier:
                raise ValueError(
                    f"{key} = true means its defaults, but an earlier table sets "
                    f"{', '.join(earlier)}: write {key} = {{}} to keep that, or move the table to "
                    "the conditions that it is meant for."
                )
            named = named | {key} if isinstance(given, str) and not earlier else named - {key}
            if key in ("market", "learner") or (key in optional and value is not False):
                if not isinstance(value, dict):
                    raise checks.invalid(key, value, f"use a table, [{key}]")
                value = {**(earlier or {}), **value}
            merged[key] = value
    return merged


def as_table(key: str, value: Any) -> Any:
    """A remedy's value as its arguments, so that a preset wins over earlier ones. Others stay."""
    if key not in REMEDIES:
        return value
    if isinstance(value, str) and REMEDIES[key].presets:
        value = {"preset": value}
    if isinstance(value, dict):
        return REMEDIES[key].with_preset(value)
    return {} if value is True else value


def _check_new_learner(layer: Mapping[str, Any], listed: Any) -> None:
    """Refuse to name a learner that an earlier list leaves no firm for."""
    table = layer.get("learner")
    if isinstance(listed, list) and "learners" not in layer and isinstance(table, dict):
        named = all(not isinstance(each, dict) or "name" in each for each in listed)
        if named and "name" in table:
            raise ValueError(
                f"learner.name = {table['name']!r} cannot change learners = {listed}: add "
                "learners = false, or write {} in the list for each firm that is to take it."
            )


def resolve(settings: Settings) -> Settings:
    """The same settings with every key checked, and every built-in default written out."""
    full = merge(settings)
    if full["remedy"] is not False and not is_own(name := full["remedy"].get("name")):
        checks.choice("remedy.name", name, [*REMEDIES, "none"])
        named = {} if name == "none" else {name: options(full["remedy"])}
        full = merge(full, {"remedy": False}, named)
    if full["score_in"] is not False and "memory" in full["market"]:
        full["score_in"].setdefault("memory", full["market"]["memory"])
    for key in ("market", "score_in", "learner", *REMEDIES):
        if full[key] is not False:
            full[key] = filled(key, full[key])
    if full["learners"] is not False:
        full["learners"] = _one_for_each_firm(full["learners"], full["learner"])
    if checks.choice("control", full["control"], CONTROLS) != "none" and full["curb"] is False:
        raise ValueError(
            f"control={full['control']!r} replaces CURB's TV (total variation distance, its "
            "measure of how much a firm reacts to defections), but CURB is not in use: add a "
            "[curb] table."
        )
    full["steps"] = checks.integer("steps", full["steps"], at_least=1)
    checks.flag("continuous", full["continuous"])
    if full["max_periods"] is not False:
        full["max_periods"] = checks.integer("max_periods", full["max_periods"])
    if full["measure"] is not False and not is_own(full["measure"]):
        raise ValueError(f'measure={full["measure"]!r} is not valid: write "module:function".')
    kept = {key: value for key, value in full.items() if key in ALWAYS or value is not False}
    return json.loads(json.dumps(kept, default=str))


def _one_for_each_firm(listed: Any, shared: Mapping[str, Any]) -> list[Any]:
    """Tables for learners and rules, or fixed actions. Those that it names get `shared`."""
    if not isinstance(listed, list):
        raise checks.invalid("learners", listed, 'list one for each firm, as ["q", "tit_for_tat"]')
    found = []
    for entry in listed:
        if isinstance(entry, str | dict):
            entry = {"name": entry} if isinstance(entry, str) else {"name": shared["name"], **entry}
            if not is_own(name := entry["name"]):
                checks.choice("learner", name, [*learner_choices(), *STRATEGIES])
            if name not in STRATEGIES:
                entry = filled("learner", {**shared, **entry} if name == shared["name"] else entry)
            elif options(entry):
                raise ValueError(f"The rule {name!r} takes no arguments: remove {options(entry)}.")
        found.append(entry if isinstance(entry, dict) else checks.integer("learners", entry))
    return found


def learner_names(settings: Settings) -> list[str]:
    """One for each firm, or one for all."""
    tables = settings.get("learners") or [settings["learner"]]
    return [each["name"] if isinstance(each, dict) else f"action {each}" for each in tables]


def filled(key: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """One table with its defaults. A user's own part has none: that would take importing it."""
    if key in REMEDIES:
        known, given = _defaults(REMEDIES[key]), REMEDIES[key].with_preset(given)
    elif is_own(name := given.get("name", ALWAYS["market"]["name"])):
        return dict(given)
    elif name == SWITCHING and key != "learner":
        return _switching(key, given)
    elif key == "learner" and checks.choice(key, name, learner_choices()) == LANGUAGE_MODEL:
        known = _of_language_model(given)
    elif key == "learner":
        known = {"name": name, **_defaults(learner_class(name))}
    else:
        market = MARKETS[checks.choice(f"{key}.name", name, [*MARKETS, SWITCHING])]
        known = {"name": name, **_defaults(market), **_defaults(MarketEnv)}
    for each in given:
        checks.choice(f"key in [{key}]", each, known)
    return {each: value for each, value in known.items() if each not in UNLESS_GIVEN} | dict(given)


def _of_language_model(given: Mapping[str, Any]) -> dict[str, Any]:
    """Its defaults, the prompt among them, so that a folder never mixes runs of two prompts."""
    if "api_key" in given or {"@", "?"} & {*str(given.get("base_url"))}:
        raise ValueError(
            "An api_key, or a secret in base_url, would be stored with the results: remove it, and "
            "set OPENAI_API_KEY. For another server than OpenAI's, set OPENAI_BASE_URL too."
        )
    known = {"name": LANGUAGE_MODEL, "model": None, **_defaults(language_model)}
    return {name: value for name, value in known.items() if name != "api_key"}


def _switching(key: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """A table that lists `markets` and their `chances`. Its other arguments go to every market."""
    listed = given.get("markets")
    if not (isinstance(listed, list) and all(isinstance(each, dict) for each in listed)):
        remedy = 'list a table for each, as [{ name = "bertrand", quality = 1.8 }, ...]'
        raise checks.invalid(f"{key}.markets", listed, remedy)
    if "chances" not in given:
        raise ValueError(f"{key}.chances is missing: give a row of chances for each market.")
    of_env = _defaults(MarketEnv)
    own = {k: v for k, v in given.items() if k in ("name", "chances", *of_env)}
    shared = {k: v for k, v in given.items() if k not in (*own, "markets")}
    markets = []
    for table in ({**ALWAYS["market"], **shared, **each} for each in listed):
        if is_own(table["name"]) or table["name"] == SWITCHING or table.keys() & of_env:
            raise ValueError(
                f"{key}.markets has {table!r:.80}: list built-in markets with their own arguments. "
                "For others, name a function of yours that returns Market.switching(...)."
            )
        markets.append({k: v for k, v in filled(key, table).items() if k not in of_env})
    return {k: v for k, v in of_env.items() if k not in UNLESS_GIVEN} | own | {"markets": markets}


def options(table: Mapping[str, Any]) -> dict[str, Any]:
    """A table's arguments."""
    return {key: value for key, value in table.items() if key != "name"}


def remedies(settings: Settings) -> dict[str, dict[str, Any]]:
    """The tables of the registered remedies that are on, innermost first."""
    return {name: settings[name] for name in REMEDIES if settings.get(name, False) is not False}


def label(name: str) -> str:
    """A remedy's name in a table or a title."""
    title = REMEDIES[name].__name__ if name in REMEDIES else name.rpartition(":")[2]
    return title if title.isupper() or name not in REMEDIES else name.replace("_", " ")


def injects(settings: Settings) -> bool:
    """Whether CURB sends synthetic transitions."""
    curb = settings.get("curb")
    return bool(curb and _has_recipe(curb) and curb["inject_count"])


def recipe(settings: Settings) -> str | None:
    """The recipe by which CURB injects, if it does."""
    return settings["curb"]["injection"] if injects(settings) else None


def _defaults(function: Callable[..., Any]) -> dict[str, Any]:
    return {
        name: parameter.default
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.default is not parameter.empty and name not in NOT_DATA
    }


_UNUSED: list[tuple[str, str, Callable[[Any], bool], str]] = [
    ("curb", "inject_every", lambda s: not injects(s), "injection is off"),
    ("curb", "inject_count", lambda s: not _has_recipe(s["curb"]), "injection is off"),
    ("score_in", "max_cycles", lambda s: True, "frozen policies are scored on an endless game"),
]
"""A table, its key, when the other settings leave that key without effect, and why."""


def _has_recipe(curb: Mapping[str, Any]) -> bool:
    return curb["injection"] not in (False, "none")


def unused_settings(conditions: Sequence[Settings]) -> list[str]:
    """Notes on keys that take effect in no condition. Files share their tops, so one is enough."""
    found = []
    for table, key, is_unused, reason in _UNUSED:
        changed = [each for each in conditions if _changed(each, table, key)]
        if changed and all(map(is_unused, changed)):
            value = changed[0][table][key]
            found.append(f"{table}.{key} = {value!r} has no effect, since {reason}: remove it.")
    return [*found, *dict.fromkeys(note for each in conditions for note in _not_shared(each))]


def require_effect(conditions: Sequence[Settings]) -> None:
    """Refuse settings without which runs would be other than the file says."""
    for each in conditions:
        for name, table in remedies(each).items():
            if table.get("start", 0) >= each["steps"]:
                raise ValueError(
                    f"{name}.start = {table['start']:,} is not before the last of "
                    f"{each['steps']:,} steps, so the remedy would never act: start it earlier."
                )
    usual = filled("learner", ALWAYS["learner"])
    given = [each for each in conditions if each["learner"] != usual]
    if given and not any(each["learner"]["name"] in learner_names(each) for each in given):
        raise ValueError(
            "[learner] would have no effect, since `learners` lists none of its name: remove it, "
            "or give its settings in `learners`."
        )


def _not_shared(settings: Settings) -> Iterator[str]:
    name, listed = settings["learner"]["name"], learner_names(settings)
    if "learners" in settings and settings["learner"] != filled("learner", ALWAYS["learner"]):
        tables = [each for each in settings["learners"] if isinstance(each, dict)]
        others = sorted({each["name"] for each in tables} - {name, *STRATEGIES})
        if name in listed and others:
            yield f"[learner] applies to {name} alone: give {others} their settings in `learners`."


def _changed(settings: Settings, table: str, key: str) -> bool:
    given = settings.get(table)
    if not given or key not in given:
        return False
    bare = {"name": given["name"]} if "name" in given else {}
    return given[key] != filled(table, bare).get(key)
