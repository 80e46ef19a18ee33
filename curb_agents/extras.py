"""Packages that only an extra installs."""

import importlib


def require(package: str) -> None:
    """Import a package of the extra, or say how to get it."""
    try:
        importlib.import_module(package)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {package}, which is in the `deep` extra: run pip install '.[deep]' in "
            "the curb-marl checkout.",
            name=package,
        ) from error
