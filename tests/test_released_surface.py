"""Every name, argument, id and flag in `stored/surface.json` was released, and must stay."""

import inspect
import json
import pkgutil
from pathlib import Path

import gymnasium
import pettingzoo
import typer

import curb_agents  # noqa: F401 (registers the ids)
import curb_benchmarks
from curb_cli import app

SURFACE = json.loads((Path(__file__).parent / "stored" / "surface.json").read_text())


def faults(name, released):
    found = pkgutil.resolve_name(name)
    if released is None:
        return
    parameters = {n: p for n, p in inspect.signature(found).parameters.items() if n != "self"}
    for place, text in enumerate(released):
        argument, _, default = text.lstrip("*, ").partition("=")
        now = parameters.pop(argument, None)
        if now is None:
            yield f"{name} lost {argument}"
        elif default not in ("", "...", repr(now.default)):
            yield f"{name}: {text} is now {now.default!r}"
        elif not text.startswith("*") and (
            now.kind == now.KEYWORD_ONLY or place_of(found, now) != place
        ):
            yield f"{name}: {argument} moved"
    for now in parameters.values():
        if now.default is now.empty and now.kind not in (now.VAR_KEYWORD, now.VAR_POSITIONAL):
            yield f"{name} now needs {now.name}"


def place_of(function, parameter):
    return [n for n in inspect.signature(function).parameters if n != "self"].index(parameter.name)


def test_names_and_arguments():
    assert [fault for item in SURFACE["names"].items() for fault in faults(*item)] == []


def test_ids():
    for name in SURFACE["ids"]:
        gymnasium.make(name).reset(seed=0)
        if "CURB" not in name:
            for form in ("parallel", "aec"):
                pettingzoo.make(form, name).reset(seed=0)


def test_flags():
    commands = typer.main.get_command(app).commands
    for name, flags in SURFACE["flags"].items():
        options = commands[name].params
        assert set(flags) <= {flag for each in options for flag in each.opts + each.secondary_opts}


def test_names_in_registries_and_of_experiments():
    for registry, names in SURFACE["registries"].items():
        assert set(names) <= pkgutil.resolve_name(registry).keys()
    assert set(SURFACE["experiments"]) <= set(curb_benchmarks.built_in())
