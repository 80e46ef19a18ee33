"""How Sphinx builds the manual. The site loads nothing from the network."""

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


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", _skip_bare_fields)
