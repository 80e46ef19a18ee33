"""A user's own market, learner or remedy, named "module:name".

Importing one runs the user's code, so only training does it. Reading results never does.
"""

import ast
import hashlib
import importlib
import inspect
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from curb_envs import checks
from curb_jit.versions import SHIPPED

_SOURCES: dict[str, tuple[Any, bytes]] = {}


def is_own(name: Any) -> bool:
    return isinstance(name, str) and ":" in name


def names_in(settings: Mapping[str, Any]) -> list[str]:
    listed = [*settings.values(), *(settings.get("learners") or ())]
    tables = [table for table in listed if isinstance(table, Mapping)]
    names = [settings.get("measure"), *(table.get("name") for table in tables)]
    return [str(name) for name in names if is_own(name)]


def search(folder: Path) -> None:
    """Find modules in `folder`, and then in the working directory. Worker processes inherit it."""
    for place in (Path.cwd(), folder.resolve()):
        if sys.path[:1] != [str(place)]:
            sys.path.insert(0, str(place))
    importlib.invalidate_caches()


def find(name: str) -> Any:
    module, _, attribute = name.partition(":")
    if not all(part.isidentifier() for part in f"{module}.{attribute}".split(".")):
        raise checks.invalid("name", name, 'for Cap in mine.py, write "mine:Cap"')
    try:
        imported = importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ValueError(
            f"{name!r} needs the module {error.name!r}, which was not found: put it beside the "
            "experiment file or in the working directory, or install it (on each worker too)."
        ) from None
    found: Any = imported
    for part in attribute.split("."):
        if not hasattr(found, part):
            known = [
                each for each, value in vars(found).items() if callable(value) and each[0] != "_"
            ]
            checks.choice(f"name in {getattr(imported, '__file__', module)}", part, known)
        found = getattr(found, part)
    if not callable(found):
        raise ValueError(f"{name!r} is {found!r:.80}: name a class, or a function that makes one.")
    return found


def require_arguments(name: str, found: Any, leading: int, options: Mapping[str, Any]) -> None:
    """Check a table against a function that gets `leading` arguments before the table's."""
    signature = inspect.signature(found)
    if all(each.kind is not each.VAR_KEYWORD for each in signature.parameters.values()):
        for key in options:
            checks.choice(f"argument of {name}", key, list(signature.parameters)[leading:])
    try:
        signature.bind(*[None] * leading, **options)
    except TypeError as error:
        raise ValueError(
            f"{name}{signature} cannot be called with its table: {error}. The keys that you set "
            "for it are passed as keyword arguments."
        ) from None


def sources(settings: Mapping[str, Any]) -> dict[str, str]:
    """A digest, like a version, of each module that the settings name and that is imported.

    The modules that those import from their own folder count too. The library's own modules do
    not, since its version stands for them.
    """
    found, modules = {}, [name.partition(":")[0] for name in names_in(settings)]
    for module in modules:
        if module.partition(".")[0] in SHIPPED:
            continue
        if (file := _file_of(module)) and (key := f"{module} (source)") not in found:
            text = _source_of(module, file)
            found[key] = hashlib.sha256(text).hexdigest()[:12]
            for name in _imports(text) if file.suffix == ".py" else ():
                if (other := _file_of(name)) and other.parent == file.parent:
                    modules.append(name)
    return found


def _source_of(module: str, file: Path) -> bytes:
    """A module's file as it was when first asked for. Later edits do not reach this process."""
    spec = sys.modules[module].__spec__
    if module not in _SOURCES or _SOURCES[module][0] is not spec:
        _SOURCES[module] = spec, file.read_bytes().replace(b"\r\n", b"\n")
    return _SOURCES[module][1]


def _file_of(module: str) -> Path | None:
    file = getattr(sys.modules.get(module), "__file__", None)
    return Path(file) if file else None


def _imports(source: bytes) -> Iterator[str]:
    """The modules that a file imports at its top level, which every process therefore has."""
    with suppress(SyntaxError):  # It is being edited.
        for node in ast.parse(source).body:
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module:
                yield node.module
