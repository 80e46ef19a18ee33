"""How Sphinx builds the manual. The site loads nothing from the network."""

from functools import partial
from importlib import metadata
from typing import Any

project = "CURB"
release = version = metadata.version("curb-marl")
html_title = f"CURB {release}"
html_theme = "furo"
html_show_copyright = html_copy_source = False

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "code"  # Docstrings mark code as Markdown does.
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
autodoc_mock_imports = ["ray"]  # RLlib needs an environment of its own.
autodoc_inherit_docstrings = False


def _skip_bare_fields(app: Any, what: str, name: str, member: Any, *_: Any) -> bool | None:
    """A named tuple describes its fields under "Attributes"."""
    return str(member.__doc__).startswith("Alias for field") or None


def _swap(old: str, new: str, app: Any, what: str, *rest: Any) -> None:
    if what in ("property", "attribute"):
        rest[-1][:] = [line.replace(old, new) for line in rest[-1]]


def setup(app: Any) -> None:
    # Napoleon would take all that comes before a property's first colon for its type.
    app.connect("autodoc-process-docstring", partial(_swap, ":", "\N{RATIO}"), priority=400)
    app.connect("autodoc-process-docstring", partial(_swap, "\N{RATIO}", ":"), priority=600)
    app.connect("autodoc-skip-member", _skip_bare_fields)
