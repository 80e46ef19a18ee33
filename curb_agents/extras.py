"""Packages that only an extra installs."""

import importlib


def require(package: str, extra: str = "deep") -> None:
    """Import a package of an extra, or say how to get it."""
    try:
        importlib.import_module(package)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {package}, which is in the `{extra}` extra: run pip install '.[{extra}]' "
            "in the curb-marl checkout.",
            name=package,
        ) from error
